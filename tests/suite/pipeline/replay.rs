//! A key's streams are remembered for its life, and what happens beyond the bound.

use std::time::Duration;

use mcx_gateway::internal::{
    floor::mcpt::MessageType::Request,
    media::DropReason::*,
    srtp::{MAX_HISTORY, Ssrc},
};
use serde_json::json;

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Ends the call and sets it up again, with a handset that takes a new SSRC.
fn next_call(relay: &mut Relay) {
    relay.rig.change(|it| it.delete_call("fire")).unwrap();
    relay.update(json!({}));
    relay.handset.control.ssrc.0 = relay.handset.control.ssrc.0.wrapping_add(1);
    relay.handset.control.next_index = 0;
}

fn accepted_request(relay: &mut Relay) -> Vec<u8> {
    let packet = relay.handset.seal(Request, &[]);
    relay.handset.send_rtcp(&mut relay.rig, &packet).unwrap();
    packet
}

fn from_elsewhere(relay: &mut Relay, packet: &[u8]) -> Outcome {
    let to = relay.handset.local.clone().unwrap().floor.get();
    deliver(&mut relay.rig, to, at(9002), packet)
}

fn announced(relay: &Relay, kind: &str) -> Vec<String> {
    let control_events = relay.rig.control_events.iter().map(|it| json!(it));
    let named = control_events.filter(|event| event["type"] == kind);
    named.map(|it| it["key"].as_str().unwrap().into()).collect()
}

#[test]
fn an_old_request_is_refused_for_the_keys_life_and_moves_nothing_beyond_the_bound() {
    let mut relay = Relay::new();
    relay.update_peer(json!({"nat": true}));
    let mut requests = Vec::new();
    let mut make_calls = |relay: &mut Relay, calls: usize| {
        for call in 0..calls {
            requests.push(accepted_request(relay));
            if call % 100 == 0 {
                // The key's state is packed away between calls, as it would be for a restart.
                relay.rig.change(|it| it.delete_call("fire")).unwrap();
                relay.rig.advance(Duration::from_secs(1));
                relay.update(json!({}));
            }
            next_call(relay);
        }
        relay.rig.advance(Duration::from_secs(1));
        requests.clone()
    };
    let early = make_calls(&mut relay, MAX_HISTORY * 7 / 16);
    for request in early.iter().step_by(50) {
        assert_eq!(from_elsewhere(&mut relay, request), Err(Replayed));
    }
    assert_eq!(announced(&relay, "key.streams_near_limit"), ["csk"]);
    assert!(announced(&relay, "key.streams_exhausted").is_empty());

    let all = make_calls(&mut relay, MAX_HISTORY / 4);
    assert_eq!(announced(&relay, "key.streams_exhausted"), ["csk"]);
    for request in all.iter().step_by(10) {
        assert!(from_elsewhere(&mut relay, request).is_err());
    }
    assert_eq!(only(relay.notify()).to, at(5002));

    // The call goes on from the signalled address, and moves under the SSRC that was asked for.
    assert_eq!(relay.request(), Ok(()));
    relay.handset.control.ssrc = Ssrc(relay.handset.local.clone().unwrap().receive_ssrc);
    relay.handset.floor = at(9002);
    assert_eq!(relay.request(), Ok(()));
    assert_eq!(only(relay.notify()).to, at(9002));
}

#[test]
fn marks_are_kept_for_a_day_after_the_keys_deletion_however_old_they_are() {
    for (hours_deleted, is_remembered) in [(23, true), (27, false)] {
        let mut relay = Relay::new();
        let request = accepted_request(&mut relay);
        let csk = relay.handset.key.clone();
        relay.rig.change(|it| it.delete_call("fire")).unwrap();
        for hours in [30, 20, hours_deleted] {
            relay.rig.add_key(&csk).unwrap();
            if hours != 30 {
                relay.rig.change(|it| it.delete_key("csk")).unwrap();
            }
            (0..hours).for_each(|_| drop(relay.rig.advance(HOUR)));
        }
        relay.rig.add_key(&csk).unwrap();
        relay.update(json!({}));
        let outcome = relay.handset.send_rtcp(&mut relay.rig, &request);
        assert_eq!(outcome == Err(Replayed), is_remembered);
    }
}
