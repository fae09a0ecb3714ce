//! Whose key it is: a leg that changes hands, the talker's GUK-ID, and the shared SPK.

use mcx_gateway::internal::{
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{NamedKey, Voice},
    media::DropReason::*,
};
use serde_json::json;

use crate::support::*;

const DAVE: &str = "sip:dave@example.org";

#[test]
fn nothing_of_the_former_user_survives_when_a_leg_changes_hands() {
    let mut group = TalkGroup::new(json!({"legs": {"0": {"peer": {"nat": true}}}}));
    group.members[0].floor = at(9002);
    for member in 0..3 {
        group.say(member, Request).unwrap();
    }
    let ports = group.members[0].local.clone().unwrap().media;
    add_key(&mut group.rig, "dave", Purpose::Csk);
    add_key(&mut group.rig, "erin", Purpose::Csk);
    group.update(
        json!({"legs": {"1": {"user": "sip:erin@example.org", "peer": {"floor_key": "erin"}}}}),
    );
    group.update(json!({"legs": {"0": {"user": DAVE, "peer": {"floor_key": "dave"}}}}));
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
    assert_eq!(group.status(0).floor, Some(at(5002)));
    assert_eq!(group.members[0].local.clone().unwrap().media, ports);
    for member in 0..2 {
        assert_eq!(group.say(member, Request), Err(UnknownKey));
    }
}

#[test]
fn a_key_name_that_changes_hands_leaves_the_former_material_behind() {
    let mut group = TalkGroup::new(json!({}));
    group
        .rig
        .add_key(&NamedKey::generate("csk0", Purpose::Csk))
        .unwrap();
    group.update(json!({"legs": {"0": {"user": DAVE}}}));
    assert_eq!(group.say(0, Request), Err(UnknownKey));
    group.update(json!({"legs": {"0": {"priority": 2}}}));
    assert_eq!(group.say(0, Request), Err(UnknownKey));
}

#[test]
fn a_relayed_leg_that_changes_hands_releases_the_floor_upstream() {
    let mut relay = Relay::new();
    relay.request().unwrap();
    add_key(&mut relay.rig, "dave", Purpose::Csk);
    relay.update(json!({"legs": {"alice": {"user": DAVE, "peer": {"floor_key": "dave"}}}}));
    assert_eq!(relay.server.reads(&relay.rig.out.sent), [Release]);
    assert_eq!(relay.request(), Err(UnknownKey));
}

#[test]
fn a_relay_that_knows_the_user_checks_the_talkers_guk_id() {
    let mut relay = Relay::new();
    relay.voice = Voice::in_group(&relay.gmk.key, DAVE);
    assert_eq!(relay.talk(), Err(WrongTalker));
    let packet = relay.next_packet();
    assert_eq!(only(relay.downlink(&packet)).to, relay.handset.media);

    relay.update(json!({"legs": {"alice": {"user": null}}}));
    assert_eq!(relay.talk(), Ok(()));
    let status = relay.rig.pipeline.leg_status("fire", "alice").unwrap();
    assert_eq!(status.peer.warnings[0].code, "talker_unchecked");
}

#[test]
fn one_handset_cannot_spend_the_shared_spk_faster_than_the_floor_rate() {
    let mut relay = Relay::new();
    let to = relay.handset.local.clone().unwrap().media;
    let mut relayed = 0;
    for _ in 0..2000 {
        relayed += usize::from(relay.request().is_ok());
        relayed += usize::from(relay.handset.report(&mut relay.rig, at(5000), to).is_ok());
    }
    // Four seconds' worth of the default rate.
    assert_eq!(relayed, 800);
    assert_eq!(relay.request(), Err(RateLimited));
    assert!((0..2000).all(|_| relay.notify().is_ok()));
}

#[test]
fn one_handset_cannot_spend_the_shared_spk_by_what_it_makes_the_server_announce() {
    let mut group = TalkGroup::new(json!({}));
    add_key(&mut group.rig, "spk", Purpose::Spk);
    for server in 0..100 {
        let leg = json!({"peer": {"media": at(7000 + server), "floor_key": "spk"}});
        let leg = serde_json::from_value(leg).unwrap();
        let name = format!("server{server}");
        group
            .rig
            .change(|state| state.put_leg("fire", &name, leg))
            .unwrap();
    }
    let mut changes = || {
        let served = [Request, Release]
            .repeat(100)
            .into_iter()
            .filter(|&kind| group.say(0, kind).is_ok())
            .count();
        group.rig.advance(std::time::Duration::from_secs(1));
        served
    };
    // A burst of four seconds' worth, and then four a second.
    assert_eq!([changes(), changes(), changes()], [16, 4, 4]);
    assert!(group.say(1, Request).is_ok());
}
