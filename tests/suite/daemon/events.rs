//! Subscribers that reconnect.

use std::net::{SocketAddr, UdpSocket};

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn a_subscriber_gets_what_happened_while_it_was_away() {
    let (_process, api) = Process::start("");
    let before_any_event = Events::follow(&api, TOKEN).field("id");
    let leg = |port| json!({"peer": {"media": at(port), "clear": true}});
    for name in ["first", "second"] {
        let call = json!({"role": "controlling", "legs": {"a": leg(9), "b": leg(10)}, "floor_control": true});
        api.put(&format!("/v1/calls/{name}"), &call).unwrap();
    }
    api.post("/v1/calls/second/floor/grant", &json!({"leg": "a"}))
        .unwrap();

    let mut events = Events::resume(&api, TOKEN, "", &before_any_event);
    assert_eq!(events.field("event"), "call.put");
    let after_the_first = events.field("id");
    let mut events = Events::resume(&api, TOKEN, "", &after_the_first);
    assert_eq!(events.next("call.put")["call"], "second");
    assert_eq!(events.next("floor.granted")["leg"], "a");
}

#[test]
fn after_a_restart_a_subscriber_is_told_of_its_loss_and_of_moved_hops() {
    let (mut process, api) = Process::start("");
    let call = LiveCall::new(&api, "fire");
    let last_id = Events::follow(&api, TOKEN).field("id");
    process.end(Signal::KILL);
    let media = call.reply["legs"]["alice"]["peer"]["local"]["media"].as_str();
    let _other_program = UdpSocket::bind(media.unwrap().parse::<SocketAddr>().unwrap()).unwrap();
    let api = process.launch();

    let mut events = Events::resume(&api, TOKEN, "?call=fire", &last_id);
    assert_eq!(events.field("event"), "events.lost");
    assert_eq!(events.next("events.lost")["cause"], "unknown_id");
    assert_eq!(events.next("hop.moved")["leg"], "alice");
}
