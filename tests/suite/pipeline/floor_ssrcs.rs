//! `mc_floor_ssrc`: each side names the SSRC that it wants to receive, and no nonce repeats.

use std::collections::HashSet;

use mcx_gateway::internal::{
    floor::mcpt::MessageType::*,
    lab::floor_message,
    media::{CallEvent, DropReason::*, Event},
    srtp::{SrtcpIndex, Ssrc},
};
use serde_json::json;

use crate::support::*;

const ASKED: u32 = 3_000_000_001;

fn release_18() -> Relay {
    let mut relay = Relay::new();
    relay.update_peer(json!({"send_ssrc": ASKED}));
    relay.handset.control.ssrc = Ssrc(relay.handset.local.clone().unwrap().receive_ssrc);
    relay
}

/// The handset sends a report under the SSRC that it has asked to receive.
fn report_at(relay: &mut Relay, index: u32) -> Outcome {
    let mut reporter = relay.handset.clone();
    reporter.control.ssrc = Ssrc(ASKED);
    reporter.control.next_index = index;
    let to = reporter.local.clone().unwrap().media;
    reporter.report(&mut relay.rig, at(5000), to)
}

/// The SSRC and index of the next message to the handset.
fn next_nonce(relay: &mut Relay) -> (Ssrc, u32) {
    let sent = only(relay.notify());
    let trailer = relay.handset.control.trailer(&sent.bytes).unwrap();
    (trailer.ssrc, trailer.index.get())
}

#[test]
fn each_direction_bears_the_ssrc_that_its_receiver_named() {
    let mut relay = release_18();
    let local = relay.handset.local.clone().unwrap();
    assert_eq!(local.ssrc, ASKED);
    assert_eq!(relay.request(), Ok(()));
    assert_eq!(next_nonce(&mut relay).0, Ssrc(ASKED));

    // What we ask for is accepted beside a signalled `ssrc`, and gives way if it is asked of us.
    relay.update_peer(json!({"ssrc": 7}));
    assert_eq!(relay.request(), Ok(()));
    relay.update_peer(json!({"send_ssrc": local.receive_ssrc}));
    let changed = relay.handset.local.clone().unwrap();
    assert_eq!(changed.ssrc, local.receive_ssrc);
    assert_ne!(changed.receive_ssrc, changed.ssrc);
    let mut control_events = relay.rig.control_events.iter();
    assert!(control_events.any(|it| json!(it)["type"] == "hop.moved"));
}

#[test]
fn the_same_send_ssrc_in_every_call_repeats_no_nonce_and_admits_no_reflection() {
    let mut relay = release_18();
    let mut nonces = HashSet::new();
    let mut asked_of_the_handset = HashSet::new();
    let first = only(relay.notify()).bytes;
    for _ in 0..100 {
        relay.rig.change(|it| it.delete_call("fire")).unwrap();
        relay.update(json!({}));
        assert!(asked_of_the_handset.insert(relay.handset.local.clone().unwrap().receive_ssrc));
        assert!(nonces.insert(next_nonce(&mut relay)));
        let reflected = relay.handset.send_rtcp(&mut relay.rig, &first);
        assert_eq!(reflected, Err(Reflected));
    }
    relay.update_peer(json!({"send_ssrc": null}));
    assert_ne!(relay.handset.local.clone().unwrap().ssrc, ASKED);
    let reflected = relay.handset.send_rtcp(&mut relay.rig, &first);
    assert_eq!(reflected, Err(Reflected));
}

#[test]
fn a_handset_may_report_under_the_ssrc_that_it_asked_for() {
    let mut relay = release_18();
    assert_eq!(only(report_at(&mut relay, 0)).to, relay.server.media);
    assert_eq!(report_at(&mut relay, 0), Err(Replayed));
    assert!(next_nonce(&mut relay).1 >= SrtcpIndex::FIRST_OF_GATEWAY);

    // A report that we pass on to it comes back as a reflection, and stops nothing.
    let to = relay.server.local.clone().unwrap().media;
    let ours = only(relay.server.report(&mut relay.rig, at(6000), to));
    assert_eq!(relay.uplink(&ours.bytes), Err(Reflected));
    assert!(report_at(&mut relay, 1).is_ok());
    next_nonce(&mut relay);
}

#[test]
fn nothing_is_sent_once_the_two_ranges_of_indexes_could_meet() {
    let approaching = |_| SrtcpIndex::FIRST_OF_GATEWAY - 1;
    let just_behind = |ours| ours - 5;
    let just_ahead = |ours| ours + 5;
    for theirs in [approaching, just_behind, just_ahead] {
        let mut relay = release_18();
        let ours = next_nonce(&mut relay).1;
        let _ = report_at(&mut relay, theirs(ours));
        assert_eq!(relay.notify(), Err(SsrcConflict));
        assert_eq!(relay.notify(), Err(SsrcConflict));
        let is_conflict = |event: &&Event| {
            matches!(
                event,
                Event::Call {
                    event: CallEvent::SsrcConflict { .. },
                    ..
                }
            )
        };
        assert_eq!(relay.rig.out.events.iter().filter(is_conflict).count(), 1);
        let status = relay.rig.pipeline.leg_status("fire", "alice").unwrap();
        assert_eq!(status.peer.warnings[0].code, "ssrc_conflict");

        // It holds for later calls too, and ends with another SSRC.
        relay.rig.change(|it| it.delete_call("fire")).unwrap();
        relay.rig.advance(std::time::Duration::from_secs(5));
        relay.update(json!({}));
        assert_eq!(relay.notify(), Err(SsrcConflict));
        relay.update_peer(json!({"send_ssrc": ASKED + 1}));
        assert_eq!(next_nonce(&mut relay).0, Ssrc(ASKED + 1));
    }
}

#[test]
fn a_control_message_with_an_index_that_we_have_yet_to_draw_is_a_conflict() {
    let mut relay = release_18();
    relay.handset.control.next_index = next_nonce(&mut relay).1 + 5;
    relay.handset.control.ssrc = Ssrc(ASKED);
    assert_eq!(relay.request(), Err(SsrcConflict));
    assert_eq!(relay.notify(), Err(SsrcConflict));
}

#[test]
fn hops_to_one_server_share_a_floor_port_by_the_ssrc_that_each_asked_for() {
    let mut relay = Relay::new();
    let server = json!({"media": at(6010), "floor": at(6002), "floor_key": "spk", "send_ssrc": 2});
    let bob = json!({"media": at(5010), "floor": at(5012), "clear": true});
    let call = relay.update(json!({"legs": {
        "alice": {"upstream": {"send_ssrc": 1}}, "bob": {"peer": bob, "upstream": server},
    }}));
    let local = |leg: &str| {
        call.legs[leg]
            .upstream
            .as_ref()
            .unwrap()
            .local
            .clone()
            .unwrap()
    };
    assert_eq!(local("alice").floor, local("bob").floor);
    for (leg, handset) in [("alice", at(5002)), ("bob", at(5012))] {
        relay.server.control.ssrc = Ssrc(local(leg).receive_ssrc);
        assert_eq!(only(relay.notify()).to, handset);
    }

    // A late message for a leg that has gone must not reach the one that is left.
    relay.update(json!({"legs": {"bob": null}}));
    assert_eq!(relay.notify(), Err(WrongSsrc));
    let mut late = floor_message(Granted, &[]);
    late[4..8].copy_from_slice(&local("bob").receive_ssrc.to_be_bytes());
    let compound = relay
        .server
        .control
        .seal(&[&EMPTY_REPORT[..], &late].concat());
    let outcome = relay.server.send_rtcp(&mut relay.rig, &compound.unwrap());
    assert_eq!(outcome, Err(WrongSsrc));
}

#[test]
fn each_member_of_a_controlling_call_has_an_audio_ssrc_of_its_own() {
    let mut group = TalkGroup::new(json!({"legs": {"2": {"audio_ssrc": 77}}}));
    let ssrcs = |group: &TalkGroup| {
        let locals = group.members.each_ref().map(|it| it.local.clone().unwrap());
        locals.map(|local| local.audio_ssrc.unwrap())
    };
    let [first, second, signalled] = ssrcs(&group);
    assert!(first != 0 && second != 0 && first != second && signalled == 77);
    group.update(json!({"legs": {"0": {"priority": 3}}}));
    assert_eq!(ssrcs(&group), [first, second, 77]);
    let error = group
        .try_update(json!({"legs": {"2": {"audio_ssrc": first}}}))
        .unwrap_err();
    assert_eq!(error.field().unwrap(), "legs.2.audio_ssrc");
    assert_eq!(Relay::new().handset.local.clone().unwrap().audio_ssrc, None);
}

#[test]
fn offers_with_a_provisional_send_ssrc_share_a_floor_port_before_and_after_the_answer() {
    let mut relay = Relay::new();
    let offer = json!({"floor_key": "spk", "send_ssrc": 1});
    let leg = |port: u16| json!({"peer": {"media": at(port), "clear": true}, "upstream": offer});
    let offers = relay.update(json!({"legs": {"bob": leg(5010), "carol": leg(5020)}}));
    let answer =
        |ssrc: u32| json!({"upstream": {"media": at(6100), "floor": at(6102), "send_ssrc": ssrc}});
    let answers = relay.update(json!({"legs": {"bob": answer(8), "carol": answer(9)}}));
    let ports = [&offers, &answers].map(|call| {
        ["bob", "carol"].map(|leg| {
            call.legs[leg]
                .upstream
                .as_ref()
                .unwrap()
                .local
                .clone()
                .unwrap()
                .floor
        })
    });
    assert_eq!(ports, [[ports[0][0]; 2]; 2]);
}

#[test]
fn an_ssrc_that_leaves_a_legs_row_is_stored_with_that_very_change() {
    let mut relay = Relay::new();
    relay.rig.change(|it| it.delete_call("fire")).unwrap();
    relay.update_peer(json!({"send_ssrc": ASKED}));
    relay.rig.state.delete_call("fire").unwrap();
    let writes = relay.rig.state.take_writes();
    let marks = writes
        .iter()
        .filter(|it| it.table() == mcx_gateway::internal::store::Table::ReplayMarks);
    let mut marks = marks.map(|it| it.decode::<serde_json::Value>().unwrap().unwrap());
    assert!(marks.any(|row| row["shared"] == json!([ASKED])));
}
