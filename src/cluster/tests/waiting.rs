//! Calls that their successor cannot serve.

use std::time::Duration;

use super::harness::{Host, TestCall, TestCluster, TestNode, eventually};
use crate::{
    cluster::etcd::memory::Fault,
    control::{ErrorKind, Settings, State, state::waiting},
    keys::Purpose,
    net,
};

/// A host that has ports for one call with two exclusive hops.
fn host_for_one_call(cluster: &TestCluster) -> Host {
    let configure =
        |settings: &mut Settings| settings.network.ports.0 = "19000-19003".parse().unwrap();
    cluster.host().with(configure)
}

fn host_without_ports(cluster: &TestCluster) -> Host {
    host_for_one_call(cluster).occupying(19000..=19003)
}

fn put_call_without_legs(node: &TestNode, name: &'static str) {
    let spec = serde_json::from_str(r#"{"role": "controlling"}"#).unwrap();
    node.change(move |state| state.put_call(name, spec))
        .unwrap();
}

/// A node `b` that has taken over two calls from a dead one. It runs `empty`, and `fire` waits.
fn strand(cluster: &TestCluster, host: &Host) -> (TestNode, TestCall) {
    let a = host_for_one_call(cluster).start("a").unwrap();
    let b = host.start("b").unwrap();
    let call = TestCall::start_exclusive(&a, "fire", &a.new_key("spk", Purpose::Spk));
    put_call_without_legs(&a, "empty");
    cluster.fail_over(&a, &b, 1);
    b.catch_up();
    assert!(cluster.has_row("legs/fire/alice"));
    assert_eq!(b.waiting_count(), 1);
    (b, call)
}

/// Like [`eventually`], while the clock runs fast enough for waiting calls to be looked at.
#[track_caller]
fn in_time(cluster: &TestCluster, what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || {
        cluster.clock.skip(Duration::from_millis(100));
        holds()
    });
}

#[test]
fn a_call_waits_until_a_node_comes_that_can_serve_it() {
    let cluster = TestCluster::default();
    let (b, mut call) = strand(&cluster, &host_without_ports(&cluster));
    let refusal = b.read(|state| state.call("fire")).unwrap_err();
    assert!(
        refusal.to_string().contains("waits for a node"),
        "{refusal}"
    );
    let refusal = b.change(|state| state.delete_key("fire-csk")).unwrap_err();
    assert_eq!(refusal.kind, ErrorKind::Conflict);

    let unfit = host_without_ports(&cluster).start("c").unwrap();
    in_time(&cluster, "the next node has tried", || {
        unfit.waiting_count() == 1
    });
    unfit.catch_up();
    let settled = cluster.etcd.snapshot().get("shared/head").unwrap().revision;
    cluster.skip_lease_time(&unfit);
    b.await_heartbeat();
    let head = cluster.etcd.snapshot().get("shared/head").unwrap();
    assert_eq!(head.revision, settled, "the call goes back and forth");

    let fit = cluster.start("d");
    in_time(&cluster, "the call runs", || fit.call_count() == 1);
    call.connect(&fit);
    call.request_floor();
    assert_eq!(
        [b.call_count(), b.waiting_count(), unfit.waiting_count()],
        [1, 0, 0]
    );
    let rows = cluster.etcd.snapshot().get_all("shards/");
    let copies = rows
        .iter()
        .filter(|row| row.key.ends_with("legs/fire/alice"));
    assert_eq!(copies.count(), 1);
}

#[test]
fn a_failure_while_a_call_is_passed_on_loses_none() {
    for row in ["holdings/b", "owners/fire", "holdings/b/"] {
        for fault in [Fault::LoseRequest, Fault::LoseReply] {
            let cluster = TestCluster::default();
            let (b, mut call) = strand(&cluster, &host_without_ports(&cluster));
            b.etcd().inject(fault, row);
            let fit = cluster.start("c");
            in_time(&cluster, "the write has failed", || b.etcd().is_down());
            b.etcd().reconnect();
            in_time(&cluster, "the call runs", || {
                assert_eq!(b.call_count(), 1);
                fit.call_count() == 1
            });
            call.connect(&fit);
            call.request_floor();
            assert_eq!(b.waiting_count(), 0, "{fault:?} at {row}");
        }
    }
}

#[test]
fn a_waiting_call_runs_when_ports_come_free() {
    let cluster = TestCluster::default();
    let a = host_for_one_call(&cluster).start("a").unwrap();
    let b = host_for_one_call(&cluster).start("b").unwrap();
    let mut call = TestCall::start_exclusive(&a, "fire", &a.new_key("spk", Purpose::Spk));
    let hop =
        r#"{"media": "127.0.0.2:9", "floor": "127.0.0.2:10", "clear": true, "exclusive": true}"#;
    let crowd = format!(
        r#"{{"role": "participating", "legs": {{"a": {{"peer": {hop}, "upstream": {hop}}}}}}}"#
    );
    let crowd = serde_json::from_str(&crowd).unwrap();
    b.change(|state| state.put_call("crowd", crowd)).unwrap();
    cluster.fail_over(&a, &b, 1);
    eventually("the call waits", || b.waiting_count() == 1);

    b.change(|state| state.delete_call("crowd")).unwrap();
    in_time(&cluster, "the call runs", || b.call_count() == 1);
    assert_eq!(b.waiting_count(), 0);
    call.connect(&b);
    call.request_floor();
}

#[test]
fn a_waiting_call_outlasts_a_restart_and_a_refused_deletion() {
    let cluster = TestCluster::default();
    let host = host_without_ports(&cluster);
    drop(strand(&cluster, &host));
    let b = host.start("b").unwrap();
    assert_eq!([b.call_count(), b.waiting_count()], [1, 1]);

    b.etcd().inject(Fault::LoseRequest, "calls/fire");
    b.change(|state| state.delete_call("fire")).unwrap_err();
    b.etcd().reconnect();
    b.catch_up();
    assert_eq!(b.waiting_count(), 1);
    assert!(cluster.has_row("legs/fire/alice"));
}

#[test]
fn a_waiting_call_can_be_deleted_or_put_anew() {
    for is_put in [false, true] {
        let cluster = TestCluster::default();
        let (b, _) = strand(&cluster, &host_without_ports(&cluster));
        if is_put {
            put_call_without_legs(&b, "fire");
        } else {
            b.change(|state| state.delete_call("fire")).unwrap();
        }
        assert_eq!(
            [b.call_count(), b.waiting_count()],
            [1 + usize::from(is_put), 0]
        );
        let rows = ["owners/fire", "calls/fire", "legs/fire/alice"];
        assert_eq!(
            rows.map(|row| cluster.has_row(row)),
            [is_put, is_put, false]
        );
        b.change(|state| state.delete_key("fire-csk")).unwrap();
    }
}

#[test]
fn a_waiting_call_expires_like_an_idle_one() {
    let cluster = TestCluster::default();
    let (b, _) = strand(&cluster, &host_without_ports(&cluster));
    for (seconds, is_kept) in [(3000, true), (3600, false)] {
        let expire = move |state: &mut State| {
            let mut now = net::now();
            now.instant += Duration::from_secs(seconds);
            state.set_time(now);
            waiting::expire(state);
            Ok(())
        };
        b.change(expire).unwrap();
        assert_eq!(cluster.has_row("calls/fire"), is_kept);
    }
}
