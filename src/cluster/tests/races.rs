//! Two nodes that want the same thing. One is stalled just before its write, and the other passes it.

use std::{thread, time::Duration};

use super::harness::{TestCall, TestCluster, eventually};
use crate::{
    cluster::etcd::memory::{Fault, MemoryClient},
    control::StartError,
    keys::Purpose,
    store,
};

/// Runs `fast` while the write of `slow` to `row` is on its way through `client`.
fn overtake<S: Send, F>(
    client: &MemoryClient,
    row: &str,
    slow: impl FnOnce() -> S + Send,
    fast: impl FnOnce() -> F,
) -> (S, F) {
    client.inject(Fault::Stall, row);
    thread::scope(|scope| {
        let slow = scope.spawn(slow);
        eventually("the write is on its way", || client.is_stalled());
        let fast = fast();
        client.release();
        (slow.join().unwrap(), fast)
    })
}

#[test]
fn only_one_node_gets_the_name_of_a_call() {
    let cluster = TestCluster::default();
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    let call = TestCall::prepare(&a, "fire", &a.new_key("spk", Purpose::Spk));
    b.catch_up();

    let (slow, fast) = overtake(a.etcd(), "calls/fire", || call.put(&a), || call.put(&b));
    slow.unwrap_err();
    fast.unwrap();
    for (node, calls) in [(&a, 0), (&b, 1)] {
        node.catch_up();
        assert_eq!(node.call_count(), calls);
        assert_eq!(node.cluster.view().holder_of_call("fire"), Some("b"));
    }
}

#[test]
fn only_one_process_gets_the_name_of_a_node() {
    let cluster = TestCluster::default();
    let host = cluster.host();
    let start_first = || {
        let node = cluster.start("a");
        // The other tries again for some seconds, in case the name's lease is about to end.
        cluster.clock.skip(Duration::from_secs(30));
        node
    };

    let (slow, fast) = overtake(&host.etcd, "nodes/a", || host.start("a"), start_first);
    assert!(matches!(
        slow,
        Err(StartError::Store(store::Error::NameTaken(_)))
    ));
    fast.new_key("gmk", Purpose::Gmk);
}

#[test]
fn two_nodes_that_read_the_same_counter_get_different_blocks() {
    let cluster = TestCluster::default();
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    let spk = a.new_key("spk", Purpose::Spk);
    b.catch_up();

    let start_on_a = || TestCall::start(&a, "slow", &spk);
    let start_on_b = || (TestCall::start(&b, "fast", &spk), cluster.index_limit(&spk));
    let (mut slow, (mut fast, limit)) = overtake(a.etcd(), "indexes/", start_on_a, start_on_b);
    assert!(fast.request_floor().index.get() < limit);
    assert!(slow.request_floor().index.get() >= limit);
}
