//! A whole node that prunes the index row of a deleted key, and is then given that key again.

use std::time::Duration;

use serde_json::json;

use super::harness::{TestCall, TestCluster, TestNode, eventually};
use crate::{
    cluster::etcd::{Etcd, Op},
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{ControlEnd, NamedKey},
    net,
};

/// Stores a base that was last raised so many days ago.
fn set_base(node: &TestNode, days: u64) {
    let raised_at = net::now().unix_millis().0 - days * 24 * 3600 * 1000;
    let base = json!({"index": 300_000_000, "raised_at": raised_at, "mask": 0});
    let row = json!({"waited_ms": 0, "counted_at": 0, "base": base}).to_string();
    let put = Op::put("pruning", row.into_bytes());
    node.etcd().transact(&[], &[put]).unwrap();
}

/// The index of a message that the handset gets.
fn next_index(call: &mut TestCall, node: &TestNode) -> u32 {
    call.put(node).unwrap();
    call.connect(node);
    call.server.say(MessageType::Release, &[]).unwrap();
    let (packet, _) = call.handset.expect(MessageType::Release).unwrap();
    call.handset.control.trailer(&packet).unwrap().index.get()
}

#[test]
fn a_node_prunes_a_deleted_key_and_goes_on_above_it() {
    let cluster = TestCluster::default();
    let node = cluster.start("a");
    set_base(&node, 0);
    let spk = node.new_key("spk", Purpose::Spk);
    let mut call = TestCall::prepare(&node, "fire", &spk);
    let csk = NamedKey::generate("fire-csk", Purpose::Csk);
    node.change(|state| state.delete_key("fire-csk")).unwrap();
    node.put_key(&csk).unwrap();
    call.handset.control = ControlEnd::new(&csk.key);
    assert!(next_index(&mut call, &node) >= 300_000_000);
    let reserved = cluster.index_limit(&csk);

    node.change(|state| state.delete_call("fire")).unwrap();
    node.change(|state| {
        state.review_indexes();
        state.delete_key("fire-csk")
    })
    .unwrap();
    set_base(&node, 3);
    eventually("the row is pruned", || {
        cluster.clock.skip(Duration::from_secs(1));
        node.call_count();
        cluster.counter(&csk).is_null()
    });
    assert!(!cluster.counter(&spk).is_null());

    node.put_key(&csk).unwrap();
    assert!(next_index(&mut call, &node) >= reserved);
}
