//! An etcd that is put back to a snapshot without a word to the nodes.

use super::harness::{TestCall, TestCluster, eventually};
use crate::keys::Purpose;

#[test]
fn a_running_node_notices_a_restore_and_puts_its_keys_in_doubt() {
    let cluster = TestCluster::default();
    let node = cluster.start("a");
    let spk = node.new_key("spk", Purpose::Spk);
    let mut call = TestCall::prepare(&node, "fire", &spk);
    let snapshot = cluster.etcd.snapshot();
    call.put(&node).unwrap();
    let reserved = cluster.index_limit(&spk);
    assert!(!cluster.is_in_doubt(&spk));
    node.catch_up();

    // The snapshot has neither the call nor a counter for its key.
    cluster.etcd.restore(snapshot);
    eventually("the key is in doubt", || cluster.is_in_doubt(&spk));
    eventually("the call is given up", || node.call_count() == 0);
    assert!(cluster.has_row("shared/restored"));

    // A node that has seen nothing of this goes on above what was lost.
    let later = cluster.start("b");
    call.put(&later).unwrap();
    call.connect(&later);
    assert!(call.request_floor().index.get() >= reserved);
    let new_key = later.new_key("new-spk", Purpose::Spk);
    TestCall::start(&later, "new", &new_key).request_floor();
    assert!(!cluster.is_in_doubt(&new_key));
}

#[test]
fn a_restore_undoes_a_write_that_the_watch_had_not_yet_brought() {
    let cluster = TestCluster::default();
    let node = cluster.start("a");
    let call = TestCall::prepare(&node, "fire", &node.new_key("spk", Purpose::Spk));
    node.etcd().set_watch_paused(true);
    let snapshot = cluster.etcd.snapshot();
    call.put(&node).unwrap();

    cluster.etcd.restore(snapshot);
    node.etcd().set_watch_paused(false);
    eventually("the call is given up", || node.call_count() == 0);
}

#[test]
fn a_node_that_was_down_notices_a_restore_even_if_the_revision_was_raised() {
    let cluster = TestCluster::default();
    let host = cluster.host();
    let node = host.start("a").unwrap();
    let spk = node.new_key("spk", Purpose::Spk);
    let mut call = TestCall::start(&node, "fire", &spk);
    let first = call.request_floor();
    drop(node);
    let mut snapshot = cluster.etcd.snapshot();

    // An ordinary restart is not taken for a restore.
    let node = host.start("a").unwrap();
    call.connect(&node);
    assert_eq!(call.request_floor().ssrc, first.ssrc);
    assert!(!cluster.is_in_doubt(&spk));
    drop(node);
    let reserved = cluster.index_limit(&spk);

    snapshot.bump_revision(1_000_000);
    cluster.etcd.restore(snapshot);
    let node = host.start("a").unwrap();
    assert!(cluster.is_in_doubt(&spk));
    call.connect(&node);
    let after = call.request_floor();
    assert_ne!(after.ssrc, first.ssrc);
    assert!(after.index.get() >= reserved);
}
