//! Revoked means cut off: in both roles, both media modes, and at an expiry too.

use std::time::Duration;

use mcx_gateway::internal::{
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{NamedKey, Rig, Voice},
    media::{CallEvent, CommandError, DropReason::*, Event, FloorCommand},
};
use serde_json::{Value, json};

use crate::support::*;

const MODES: [&str; 2] = ["verify", "opaque"];

fn change(rig: &mut Rig, key: &NamedKey, terms: Value) {
    rig.put_key(&key.name, &merged(key.document(), terms))
        .unwrap();
}

fn in_seconds(rig: &Rig, seconds: u64) -> u64 {
    rig.now.wall.as_secs() + seconds
}

/// The legs that have been cut off (true) or restored, in order.
fn cut_offs(rig: &Rig) -> Vec<(String, bool)> {
    let of = |event: &Event| match event {
        Event::Call { leg, event, .. } => match event {
            CallEvent::CutOff { .. } => Some((leg.as_deref()?.to_owned(), true)),
            CallEvent::Restored { .. } => Some((leg.as_deref()?.to_owned(), false)),
            _ => None,
        },
        _ => None,
    };
    rig.out.events.iter().filter_map(of).collect()
}

#[test]
fn a_handset_with_a_revoked_csk_neither_hears_nor_is_heard() {
    for mode in MODES {
        let mut group = TalkGroup::new(json!({"media": {"mode": mode}, "floor_control": false}));
        assert_eq!(group.talk(0), Ok(vec![1, 2]));
        let stolen = group.members[1].key.clone();
        change(&mut group.rig, &stolen, json!({"revoked": true}));
        assert_eq!(group.talk(0), Ok(vec![2]));
        assert_eq!(group.talk(1), Err(KeyInactive));
        assert!(group.status(1).cut_off && !group.status(0).cut_off);

        // Putting the leg again does not let it back in; lifting the revocation does.
        group.update(json!({"legs": {"1": {"priority": 9}}}));
        assert_eq!(group.talk(0), Ok(vec![2]));
        change(&mut group.rig, &stolen, json!({}));
        assert_eq!(group.talk(0), Ok(vec![1, 2]));
        assert_eq!(
            cut_offs(&group.rig),
            [("1".into(), true), ("1".into(), false)]
        );
    }
}

#[test]
fn a_cut_off_member_loses_the_floor_and_its_place_in_the_queue() {
    let mut group = TalkGroup::new(json!({}));
    for member in 0..3 {
        group.say(member, Request).unwrap();
    }
    for member in [1, 0] {
        let key = group.members[member].key.clone();
        change(&mut group.rig, &key, json!({"revoked": true}));
    }
    assert_eq!(group.talkers(), ["2"]);
    assert!(
        group
            .rig
            .pipeline
            .floor_status("fire")
            .unwrap()
            .queue
            .is_empty()
    );
    let rig = &mut group.rig;
    let granted = rig.pipeline.execute(
        "fire",
        &FloorCommand::Grant("1".into()),
        rig.now,
        &mut rig.out,
    );
    assert!(matches!(granted, Err(CommandError::CutOff(_))));

    // With a new key it is told who talks, and may ask again.
    let key = add_key(&mut group.rig, "new", Purpose::Csk);
    group.members[1] = FarEnd::new(5010, &key);
    group.rig.out.sent.clear();
    group.update_peer(1, json!({"floor_key": "new"}));
    assert_eq!(group.members[1].reads(&group.rig.out.sent), [Taken]);
    group.say(2, Release).unwrap();
    group.say(1, Request).unwrap();
    assert_eq!(group.talkers(), ["1"]);
}

#[test]
fn an_expiry_cuts_off_on_time_with_no_packet_to_prompt_it() {
    let mut group = TalkGroup::new(json!({"floor": {"t1_ms": 60_000}}));
    let key = group.members[0].key.clone();
    let expires_at = in_seconds(&group.rig, 10);
    change(&mut group.rig, &key, json!({"expires_at": expires_at}));
    group.say(0, Request).unwrap();
    group.talk(0).unwrap();
    group.rig.advance(Duration::from_millis(9_990));
    assert_eq!(group.talkers(), ["0"]);
    let sent = group.rig.advance(Duration::from_millis(20));
    assert_eq!(group.members[1].reads(&sent), [Idle]);
    assert_eq!(cut_offs(&group.rig), [("0".into(), true)]);
}

#[test]
fn an_expiry_holds_at_once_when_the_wall_clock_is_stepped() {
    let mut group = TalkGroup::new(json!({"floor_control": false}));
    let key = group.members[1].key.clone();
    let expires_at = in_seconds(&group.rig, 600);
    change(&mut group.rig, &key, json!({"expires_at": expires_at}));
    group.rig.now.wall += Duration::from_secs(600);
    assert_eq!(group.talk(0), Ok(vec![2]));
}

#[test]
fn a_relay_carries_nothing_for_a_revoked_csk_and_releases_its_floor() {
    for mode in MODES {
        let mut relay = Relay::new();
        relay.update(json!({"media": {"mode": mode}}));
        relay.request().unwrap();
        let csk = relay.handset.key.clone();
        change(&mut relay.rig, &csk, json!({"revoked": true}));
        assert_eq!(relay.server.reads(&relay.rig.out.sent), [Release]);
        assert_eq!(relay.talk(), Err(KeyInactive));
        assert_eq!(relay.request(), Err(KeyInactive));
        let packet = relay.next_packet();
        assert_eq!(relay.downlink(&packet), Ok(Vec::new()));
    }
}

#[test]
fn a_relay_carries_nothing_for_a_revoked_spk() {
    let mut relay = Relay::new();
    let spk = relay.server.key.clone();
    change(&mut relay.rig, &spk, json!({"revoked": true}));
    let packet = relay.next_packet();
    assert_eq!(relay.uplink(&packet), Ok(Vec::new()));
    assert_eq!(relay.downlink(&packet), Err(KeyInactive));
}

#[test]
fn no_voice_is_carried_under_a_listed_key_that_is_unusable() {
    for mode in MODES {
        for terms in [json!({"revoked": true}), json!({"expires_at": 1})] {
            let mut relay = Relay::new();
            let next = add_key(&mut relay.rig, "next", Purpose::Gmk);
            relay.update(json!({"media": {"mode": mode, "keys": ["gmk", "next"]}}));
            relay.talk().unwrap();
            let gmk = relay.gmk.clone();
            change(&mut relay.rig, &gmk, terms);
            assert_eq!(relay.talk(), Err(KeyInactive), "{mode}");
            relay.voice = Voice::in_group(&next.key, ALICE);
            assert_eq!(relay.talk(), Ok(()), "{mode}");
        }
    }
}

#[test]
fn replacing_a_revoked_gmk_does_not_let_voice_under_it_through_again() {
    for mode in MODES {
        let mut group = TalkGroup::new(json!({"media": {"mode": mode}, "floor_control": false}));
        let revocation = serde_json::from_value(json!({"revoked": true})).unwrap();
        group
            .rig
            .change(|state| state.patch_key("gmk", revocation))
            .unwrap();
        for _ in 0..2 {
            let successor = add_key(&mut group.rig, "gmk", Purpose::Gmk);
            group.voices[1] = Voice::in_group(&successor.key, &member_uri(1));
            assert!(group.talk(0).is_err(), "{mode}");
            assert_eq!(group.talk(1), Ok(vec![0, 2]));
        }
    }
}
