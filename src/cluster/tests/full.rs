//! An etcd that nears or reaches its quota, and counts every put against it.

use super::harness::{TestCall, TestCluster, TestNode, eventually};
use crate::{cluster::etcd::Revision, keys::Purpose};

const QUOTA: u64 = 200_000;

fn start(cluster: &TestCluster, name: &str) -> TestNode {
    let host = cluster.host();
    let host = host.with(|settings| settings.state.checkpoint_ms = 5);
    host.start(name).unwrap()
}

/// When a node last wrote a round of checkpoints.
fn last_checkpoint(cluster: &TestCluster, node: &str) -> Revision {
    let row = cluster.etcd.snapshot().get(&format!("local/{node}/toll"));
    row.map_or(0, |row| row.revision)
}

fn is_paused(node: &TestNode) -> bool {
    node.cluster.space_use().pauses_checkpoints
}

#[test]
fn checkpoints_stop_in_time_to_leave_room_for_revocations_and_takeovers() {
    let cluster = TestCluster::default();
    cluster.etcd.set_quota(QUOTA);
    let [a, b] = ["a", "b"].map(|name| start(&cluster, name));
    let gmk = a.new_key("gmk", Purpose::Gmk);
    let mut call = TestCall::start(&a, "fire", &a.new_key("spk", Purpose::Spk));
    cluster
        .etcd
        .add_history(QUOTA * 3 / 4 - cluster.etcd.snapshot().size());
    eventually("checkpoints have filled etcd to their limit", || {
        call.request_floor();
        is_paused(&a) && is_paused(&b)
    });
    a.await_heartbeat();
    let last = last_checkpoint(&cluster, "a");
    for _ in 0..10 {
        call.request_floor();
        a.await_heartbeat();
    }
    assert_eq!(last_checkpoint(&cluster, "a"), last);
    assert!(!a.is_store_failing());

    a.revoke_key(&gmk).unwrap();
    cluster.fail_over(&a, &b, 1);
    call.connect(&b);
    call.request_floor();

    let last = last_checkpoint(&cluster, "b");
    cluster.etcd.make_room();
    eventually("checkpoints are stored again", || {
        last_checkpoint(&cluster, "b") > last
    });
}

#[test]
fn a_node_that_stops_during_a_pause_writes_its_last_checkpoints() {
    let cluster = TestCluster::default();
    cluster.etcd.set_quota(QUOTA);
    cluster.etcd.add_history(QUOTA * 4 / 5);
    let node = start(&cluster, "a");
    eventually("checkpoints are paused", || is_paused(&node));
    TestCall::start(&node, "fire", &node.new_key("spk", Purpose::Spk)).request_floor();
    node.await_heartbeat();
    let has_marks = || !cluster.etcd.snapshot().get_all("marks/").is_empty();
    assert!(!has_marks());
    drop(node);
    assert!(has_marks());
}

#[test]
fn calls_outlast_an_etcd_that_another_client_has_filled() {
    let cluster = TestCluster::default();
    cluster.etcd.set_quota(QUOTA);
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    let gmk = a.new_key("gmk", Purpose::Gmk);
    let mut call = TestCall::start(&a, "fire", &a.new_key("spk", Purpose::Spk));
    cluster.etcd.add_history(QUOTA);

    let refusal = a.revoke_key(&gmk).unwrap_err();
    assert!(refusal.to_string().contains("etcd is full"), "{refusal}");
    a.drain();
    a.await_heartbeat();
    assert!(a.is_store_failing());
    call.request_floor();

    cluster.etcd.make_room();
    eventually("the call is handed over", || b.call_count() == 1);
    b.catch_up();
    b.revoke_key(&gmk).unwrap();
}
