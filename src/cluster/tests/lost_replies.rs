//! Commits whose outcome the node does not learn.

use super::harness::{TestCall, TestCluster};
use crate::{cluster::etcd::memory::Fault, keys::Purpose, lab::NamedKey};

/// Each fault, and whether etcd applies the transaction.
const FAULTS: [(Fault, bool); 2] = [(Fault::LoseRequest, false), (Fault::LoseReply, true)];

#[test]
fn a_call_that_was_refused_is_taken_out_of_etcd() {
    for (fault, is_applied) in FAULTS {
        let cluster = TestCluster::default();
        let node = cluster.start("a");
        let mut call = TestCall::prepare(&node, "fire", &node.new_key("spk", Purpose::Spk));
        let rows = ["owners/fire", "calls/fire", "legs/fire/alice"];
        node.etcd().inject(fault, "calls/fire");
        call.put(&node).unwrap_err();
        assert_eq!(rows.map(|row| cluster.has_row(row)), [is_applied; 3]);

        node.etcd().reconnect();
        node.catch_up();
        assert_eq!(node.call_count(), 0);
        assert_eq!(rows.map(|row| cluster.has_row(row)), [false; 3]);

        call.put(&node).unwrap();
        call.connect(&node);
        call.request_floor();
    }
}

#[test]
fn a_leg_whose_deletion_was_refused_is_put_back_into_etcd() {
    for (fault, is_applied) in FAULTS {
        let cluster = TestCluster::default();
        let [a, b] = ["a", "b"].map(|name| cluster.start(name));
        let mut call = TestCall::start(&a, "fire", &a.new_key("spk", Purpose::Spk));
        a.etcd().inject(fault, "legs/fire/alice");
        a.change(|state| state.delete_leg("fire", "alice"))
            .unwrap_err();
        assert_eq!(cluster.has_row("legs/fire/alice"), !is_applied);
        call.request_floor();

        a.etcd().reconnect();
        a.catch_up();
        // A successor knows only what etcd has.
        cluster.fail_over(&a, &b, 1);
        call.connect(&b);
        call.request_floor();
    }
}

#[test]
fn a_key_follows_etcd_because_other_nodes_may_have_seen_it() {
    for (fault, is_applied) in FAULTS {
        let cluster = TestCluster::default();
        let node = cluster.start("a");
        node.etcd().inject(fault, "keys/gmk");
        node.put_key(&NamedKey::generate("gmk", Purpose::Gmk))
            .unwrap_err();

        node.etcd().reconnect();
        node.catch_up();
        assert_eq!(cluster.has_row("keys/gmk"), is_applied);
        assert_eq!(node.read(|state| state.key("gmk")).is_ok(), is_applied);
    }
}

#[test]
fn a_write_that_arrives_after_the_node_has_recovered_is_refused() {
    let cluster = TestCluster::default();
    let node = cluster.start("a");
    let call = TestCall::prepare(&node, "fire", &node.new_key("spk", Purpose::Spk));
    node.etcd().inject(Fault::ArriveLate, "calls/fire");
    call.put(&node).unwrap_err();

    node.etcd().reconnect();
    node.catch_up();
    assert!(!node.etcd().deliver_late());
    assert!(!cluster.has_row("calls/fire"));
}

#[test]
fn a_block_of_indexes_whose_reply_was_lost_is_never_used() {
    let cluster = TestCluster::default();
    let node = cluster.start("a");
    let spk = node.new_key("spk", Purpose::Spk);
    let mut call = TestCall::prepare(&node, "fire", &spk);
    node.etcd().inject(Fault::LoseReply, "indexes/");
    call.put(&node).unwrap_err();
    let wasted = cluster.index_limit(&spk);

    node.etcd().reconnect();
    node.catch_up();
    call.put(&node).unwrap();
    call.connect(&node);
    assert!(call.request_floor().index.get() >= wasted);
}
