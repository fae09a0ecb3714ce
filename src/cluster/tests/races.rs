//! Two nodes that want the same thing. One is stalled just before its write, and the other passes it.

use std::{thread, time::Duration};

use serde_json::{Map, json};

use super::harness::{TestCall, TestCluster, TestNode, eventually};
use crate::{
    cluster::etcd::memory::{Fault, MemoryClient},
    control::{Error, ErrorKind, StartError},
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

/// Puts the CSKs `csk0` and so on, and returns a change that puts a call with a leg under each.
fn prepare_call_under_keys(
    node: &TestNode,
    keys: usize,
) -> impl Fn(&TestNode) -> Result<(), Error> + use<> {
    let leg = |number| {
        let key = node.new_key(&format!("csk{number}"), Purpose::Csk);
        let peer = json!({"media": format!("127.0.0.2:{}", 1000 + number), "floor_key": key.name});
        (format!("leg{number}"), json!({"peer": peer}))
    };
    let call = json!({"role": "controlling", "legs": Map::from_iter((0..keys).map(leg))});
    move |node| {
        let spec = serde_json::from_value(call.clone()).unwrap();
        node.change(|state| state.put_call("fire", spec))
    }
}

/// Deletes a key as the API does, which first asks the other node.
fn delete_key(node: &TestNode, other: &TestNode, key: &'static str) -> Result<(), Error> {
    node.catch_up();
    let survey = node.cluster.begin_survey();
    assert_eq!(other.read(|state| state.key_user(key)).unwrap(), None);
    node.cluster.note_unused(key.into(), survey);
    node.change(|state| state.delete_key(key))
}

/// One row stands for the keys of the larger call.
const KEY_COUNTS: [usize; 2] = [1, 40];

#[test]
fn a_key_cannot_be_deleted_once_another_node_has_taken_it_up() {
    for keys in KEY_COUNTS {
        let cluster = TestCluster::default();
        let [a, b] = ["a", "b"].map(|name| cluster.start(name));
        let put_call = prepare_call_under_keys(&b, keys);

        let delete = || delete_key(&a, &b, "csk0");
        let (deleted, put) = overtake(a.etcd(), "keys/csk0", delete, || put_call(&b));
        put.unwrap();
        assert_eq!(deleted.unwrap_err().kind, ErrorKind::Contended);
        b.catch_up();
        b.read(|state| state.leg("fire", "leg0")).unwrap();

        b.change(|state| state.delete_call("fire")).unwrap();
        delete_key(&a, &b, "csk0").unwrap();
        assert!(!cluster.has_row("keys/csk0"));
    }
}

#[test]
fn a_key_cannot_be_taken_up_once_another_node_has_deleted_it() {
    for keys in KEY_COUNTS {
        let cluster = TestCluster::default();
        let [a, b] = ["a", "b"].map(|name| cluster.start(name));
        let put_call = prepare_call_under_keys(&b, keys);
        a.catch_up();

        let delete = || a.change(|state| state.delete_key("csk0"));
        let (put, deleted) = overtake(b.etcd(), "calls/fire", || put_call(&b), delete);
        deleted.unwrap();
        assert_eq!(put.unwrap_err().kind, ErrorKind::Contended);
        assert!(!cluster.has_row("calls/fire"));
    }
}

#[test]
fn a_large_call_is_stopped_only_by_the_deletion_of_its_own_keys() {
    for (key, is_put) in [("other", true), ("csk0", false)] {
        let cluster = TestCluster::default();
        let [a, b] = ["a", "b"].map(|name| cluster.start(name));
        b.new_key("other", Purpose::Csk);
        let put_call = prepare_call_under_keys(&b, 40);
        a.catch_up();

        // The watch brings the deletion while the call is being prepared.
        let delete = || {
            a.change(|state| state.delete_key(key)).unwrap();
            let revision = cluster.etcd.snapshot().revision;
            a.new_key("later", Purpose::Csk);
            eventually("the watch has it", || {
                b.cluster.watched_revision() > revision
            });
        };
        let (put, ()) = overtake(b.etcd(), "indexes/", || put_call(&b), delete);
        assert_eq!(put.is_ok(), is_put);
    }
}
