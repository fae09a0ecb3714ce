//! Calls that move to another node.

use super::harness::{TestCall, TestCluster, eventually};
use crate::{
    cluster::etcd::memory::Fault, floor::mcpt::MessageType, keys::Purpose, lab::floor_messages,
};

#[test]
fn a_successor_resumes_the_calls_above_every_index_that_was_reserved() {
    let cluster = TestCluster::default();
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    // The successor has a block of the same key already, and it is the lower one.
    let spk = b.new_key("spk", Purpose::Spk);
    let mut other = TestCall::start(&b, "other", &spk);
    a.catch_up();
    let mut call = TestCall::start(&a, "fire", &spk);
    let before = call.request_floor();
    assert!(other.request_floor().index.get() < before.index.get());
    let reserved = cluster.index_limit(&spk);

    cluster.fail_over(&a, &b, 2);

    // The old node does not know that it has been replaced, and goes on within its block.
    assert!(call.request_floor().index.get() < reserved);
    call.connect(&b);
    let after = call.request_floor();
    assert_eq!(after.ssrc, before.ssrc);
    assert!(after.index.get() >= reserved);
    assert!(after.index.get() < cluster.index_limit(&spk));
}

#[test]
fn a_node_that_has_just_started_gives_the_others_a_lease_time_to_return() {
    let cluster = TestCluster::default();
    let a = cluster.start("a");
    TestCall::start(&a, "fire", &a.new_key("spk", Purpose::Spk));
    cluster.cut_off(&a);

    let b = cluster.start("b");
    b.catch_up();
    b.await_heartbeat();
    assert_eq!(b.call_count(), 0);

    cluster.skip_lease_time(&b);
    eventually("the call is taken over", || b.call_count() == 1);
}

#[test]
fn a_replaced_node_is_fenced_and_gives_its_calls_up() {
    let cluster = TestCluster::default();
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    let spk = a.new_key("spk", Purpose::Spk);
    let mut call = TestCall::start(&a, "fire", &spk);
    a.etcd().inject(Fault::ArriveLate, "legs/fire/alice");
    a.change(|state| state.delete_leg("fire", "alice"))
        .unwrap_err();

    cluster.fail_over(&a, &b, 1);
    assert!(!a.etcd().deliver_late());
    assert_eq!(a.call_count(), 1);

    a.etcd().reconnect();
    eventually("the call is given up", || a.call_count() == 0);
    a.catch_up();
    call.put(&a).unwrap_err();
    assert!(cluster.has_row("legs/fire/alice"));
    assert_eq!(a.cluster.view().holder_of_call("fire"), Some("b"));
    call.connect(&b);
    call.request_floor();
    // It is a full member again.
    TestCall::start(&a, "new", &spk).request_floor();
}

#[test]
fn a_draining_node_hands_over_at_once_with_its_replay_state() {
    let cluster = TestCluster::default();
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    let spk = a.new_key("spk", Purpose::Spk);
    let mut call = TestCall::start(&a, "fire", &spk);
    let before = call.request_floor();
    let recorded = call.handset.say(MessageType::Release, &[]).unwrap();
    call.server.expect(MessageType::Release).unwrap();
    let reserved = cluster.index_limit(&spk);

    // No lease ends, and the clock is not moved.
    a.drain();
    eventually("the call is handed over", || b.call_count() == 1);
    assert_eq!(a.call_count(), 0);

    call.connect(&b);
    call.handset.floor.send(&recorded).unwrap();
    call.handset.say(MessageType::Request, &[]).unwrap();
    let packet = call.server.floor.receive().unwrap();
    let plain = call.server.control.open(&packet).unwrap();
    let first = floor_messages(&plain).next().unwrap();
    assert_eq!(first.kind, MessageType::Request, "a replay has passed");
    let after = call.server.control.trailer(&packet).unwrap();
    assert_eq!(after.ssrc, before.ssrc);
    assert!(after.index.get() >= reserved);
}
