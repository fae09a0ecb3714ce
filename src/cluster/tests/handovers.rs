//! An etcd that fails while a draining node hands its calls over.

use super::harness::{TestCall, TestCluster, eventually};
use crate::{
    cluster::etcd::memory::Fault, floor::mcpt::MessageType, keys::Purpose, lab::floor_messages,
};

/// The start of the key of node `a`'s offer.
const OFFER: &str = "holdings/a/";

#[test]
fn calls_go_on_if_etcd_fails_while_they_are_offered() {
    for fault in [Fault::LoseRequest, Fault::LoseReply, Fault::ArriveLate] {
        let cluster = TestCluster::default();
        let [a, b] = ["a", "b"].map(|name| cluster.start(name));
        let spk = a.new_key("spk", Purpose::Spk);
        let mut call = TestCall::start(&a, "fire", &spk);
        let before = call.request_floor();
        let recorded = call.handset.say(MessageType::Release, &[]).unwrap();
        call.server.expect(MessageType::Release).unwrap();
        let reserved = cluster.index_limit(&spk);

        a.etcd().inject(fault, OFFER);
        a.drain();
        eventually("etcd has failed", || a.etcd().is_down());
        assert_eq!(a.call_count(), 1, "{fault:?}");

        // The far ends keep their addresses, and the call its replay state and its block.
        call.handset.floor.send(&recorded).unwrap();
        call.handset.say(MessageType::Request, &[]).unwrap();
        let packet = call.server.floor.receive().unwrap();
        let plain = call.server.control.open(&packet).unwrap();
        let first = floor_messages(&plain).next().unwrap();
        assert_eq!(first.kind, MessageType::Request, "a replay has passed");
        let during = call.server.control.trailer(&packet).unwrap();
        assert_eq!(during.ssrc, before.ssrc);
        assert!((before.index.get() + 2..reserved).contains(&during.index.get()));

        a.etcd().reconnect();
        eventually("the call is handed over", || {
            b.call_count() == 1 && a.call_count() == 0
        });
        call.connect(&b);
        assert!(call.request_floor().index.get() >= reserved);
    }
}

#[test]
fn calls_go_on_if_etcd_fails_before_the_successor_has_them() {
    let cluster = TestCluster::default();
    let [a, b] = ["a", "b"].map(|name| cluster.start(name));
    let mut call = TestCall::start(&a, "fire", &a.new_key("spk", Purpose::Spk));
    // The successor has taken the shard, and has yet to get a block of indexes.
    b.etcd().inject(Fault::Stall, "indexes/");
    a.drain();
    eventually("the successor is at work", || b.etcd().is_stalled());
    a.etcd().disconnect();
    assert_eq!(a.call_count(), 1);
    call.request_floor();

    b.etcd().release();
    a.etcd().reconnect();
    eventually("only the successor has the call", || {
        b.call_count() == 1 && a.call_count() == 0
    });
    call.connect(&b);
    call.request_floor();
}
