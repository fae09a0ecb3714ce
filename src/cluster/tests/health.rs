//! What a node says of itself when it cannot use etcd.

use std::time::Duration;

use super::harness::{TestCall, TestCluster, eventually};
use crate::{cluster::store::Health, keys::Purpose};

#[test]
fn only_a_refused_node_without_calls_is_unhealthy() {
    let cluster = TestCluster::default();
    let [busy, idle, cut_off] = ["a", "b", "c"].map(|name| cluster.start(name));
    TestCall::start(&busy, "fire", &busy.new_key("spk", Purpose::Spk));
    busy.await_heartbeat();
    assert_eq!(idle.cluster.health(), Health::Sound);

    busy.etcd().set_denied(true);
    idle.etcd().set_denied(true);
    cut_off.etcd().disconnect();
    for node in [&busy, &idle, &cut_off] {
        node.await_heartbeat();
    }
    cluster.clock.skip(Duration::from_secs(3600));
    for node in [&busy, &idle, &cut_off] {
        node.await_heartbeat();
    }
    assert_eq!(idle.cluster.health(), Health::ShutOut);
    for (node, word) in [(&busy, "refuses"), (&cut_off, "out of contact")] {
        assert!(matches!(node.cluster.health(), Health::Degraded(cause) if cause.contains(word)));
    }

    idle.etcd().set_denied(false);
    eventually("the node is back", || {
        idle.cluster.health() == Health::Sound
    });
}
