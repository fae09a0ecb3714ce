//! Keys that begin, end and change under live calls.

use std::time::Duration;

use mcx_gateway::internal::{
    control::ErrorKind,
    keys::{CsId, MkiForm, Purpose},
    lab::{ControlEnd, NamedKey, Rig, Voice},
    media::DropReason::*,
};
use serde_json::json;

use crate::support::*;

fn in_seconds(seconds: u64) -> u64 {
    Rig::EPOCH.as_secs() + seconds
}

#[test]
fn activation_expiry_and_revocation_reach_live_calls() {
    let mut relay = Relay::new();
    let (gmk, csk) = (relay.gmk.clone(), relay.handset.key.clone());
    let set = |relay: &mut Relay, terms: serde_json::Value| {
        for key in [&gmk, &csk] {
            relay
                .rig
                .put_key(&key.name, &merged(key.document(), terms.clone()))
                .unwrap();
        }
    };
    let verdicts = |relay: &mut Relay| [relay.talk(), relay.request(), relay.notify().map(drop)];
    set(
        &mut relay,
        json!({"activates_at": in_seconds(10), "expires_at": "2030-01-01T01:00:20+01:00"}),
    );
    for expected in [Err(KeyInactive), Ok(()), Err(KeyInactive)] {
        assert_eq!(verdicts(&mut relay), [expected; 3]);
        relay.rig.advance(Duration::from_secs(10));
    }
    set(&mut relay, json!({}));
    assert_eq!(verdicts(&mut relay), [Ok(()); 3]);
    set(&mut relay, json!({"revoked": true}));
    assert_eq!(verdicts(&mut relay), [Err(KeyInactive); 3]);
}

#[test]
fn a_former_key_is_accepted_until_the_peer_uses_the_new_one() {
    for name in ["csk", "next"] {
        let mut relay = Relay::new();
        let (local, next) = (
            relay.handset.local.clone(),
            add_key(&mut relay.rig, name, Purpose::Csk),
        );
        relay.update_peer(json!({"floor_key": name}));
        assert_eq!(relay.handset.local, local);
        relay.request().unwrap();
        let mut other = ControlEnd::new(&next.key);
        other.open(&only(relay.notify()).bytes).unwrap();
        std::mem::swap(&mut relay.handset.control, &mut other);
        relay.request().unwrap();
        relay.update(json!({"legs": {"alice": {"priority": 3}}}));
        relay.handset.control = other;
        assert_eq!(relay.request(), Err(UnknownKey));
    }
}

#[test]
fn a_former_key_ends_when_it_is_deleted_and_a_present_one_cannot_be() {
    let mut relay = Relay::new();
    assert_eq!(
        relay
            .rig
            .change(|state| state.delete_key("csk"))
            .unwrap_err()
            .kind,
        ErrorKind::Conflict
    );
    add_key(&mut relay.rig, "next", Purpose::Csk);
    relay.update_peer(json!({"floor_key": "next"}));
    relay.request().unwrap();
    relay.rig.change(|state| state.delete_key("csk")).unwrap();
    assert_eq!(relay.request(), Err(UnknownKey));
}

#[test]
fn until_a_new_key_is_active_the_former_one_sends() {
    let mut relay = Relay::new();
    let next = NamedKey::generate("csk", Purpose::Csk);
    relay
        .rig
        .put_key(
            "csk",
            &merged(next.document(), json!({"activates_at": in_seconds(1000)})),
        )
        .unwrap();
    relay.rig.advance(Duration::from_secs(999));
    let sent = only(relay.notify());
    relay.handset.control.open(&sent.bytes).unwrap();
    relay.rig.advance(Duration::from_secs(1));
    ControlEnd::new(&next.key)
        .open(&only(relay.notify()).bytes)
        .unwrap();
    relay.request().unwrap();
    relay.rig.advance(Duration::from_secs(300));
    assert_eq!(relay.request(), Err(UnknownKey));
}

#[test]
fn several_gmks_are_accepted_and_the_latest_activation_sends() {
    let mut relay = Relay::new();
    let next = NamedKey::generate("next", Purpose::Gmk);
    relay
        .rig
        .put_key(
            "next",
            &merged(next.document(), json!({"activates_at": in_seconds(5)})),
        )
        .unwrap();
    relay.update(json!({"media": {"keys": ["gmk", "next"]}, "legs": {"alice": {"peer": {"floor_key": "gmk"}}}}));
    for key in [relay.gmk.key.clone(), next.key.clone()] {
        ControlEnd::deriving(&key, CsId(4), key.guk_id(ALICE), MkiForm::Long)
            .open(&only(relay.notify()).bytes)
            .unwrap();
        relay.rig.advance(Duration::from_secs(5));
    }
    relay
        .uplink(&Voice::in_group(&next.key, ALICE).speak(b"voice").unwrap())
        .unwrap();
    relay.talk().unwrap();
}

#[test]
fn one_key_under_two_names_accepts_a_packet_once() {
    let mut relay = Relay::new();
    relay.rig.put_key("twin", &relay.gmk.document()).unwrap();
    relay.update(json!({"media": {"keys": ["gmk", "twin"]}}));
    let packet = relay.next_packet();
    assert_eq!(
        [relay.uplink(&packet).err(), relay.uplink(&packet).err()],
        [None, Some(Replayed)]
    );
}

#[test]
fn a_key_keeps_to_its_groups_its_user_and_its_purpose() {
    let mut relay = Relay::new();
    let (gmk, csk) = (relay.gmk.document(), relay.handset.key.document());
    relay
        .rig
        .put_key(
            "gmk",
            &merged(
                gmk.clone(),
                json!({"groups": [GROUP, "sip:ems@example.org"]}),
            ),
        )
        .unwrap();
    relay
        .rig
        .put_key("csk", &merged(csk.clone(), json!({"user": ALICE})))
        .unwrap();
    relay.update(json!({"group": "sip:ems@example.org"}));
    for (patch, field) in [
        (json!({"group": "sip:police@example.org"}), "media.keys"),
        (
            json!({"legs": {"alice": {"user": "sip:bob@example.org"}}}),
            "legs.alice.peer.floor_key",
        ),
        (json!({"media": {"keys": ["csk"]}}), "media.keys"),
    ] {
        assert_eq!(relay.try_update(patch).unwrap_err().field().unwrap(), field);
    }
    for (name, document) in [
        ("gmk", merged(gmk, json!({"groups": [GROUP]}))),
        ("csk", merged(csk, json!({"purpose": "mscck"}))),
    ] {
        assert_eq!(
            relay.rig.put_key(name, &document).unwrap_err().kind,
            ErrorKind::Conflict
        );
    }
    assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
}

#[test]
fn a_revocation_is_no_way_around_a_keys_groups() {
    let mut relay = Relay::new();
    let narrowed = merged(
        relay.gmk.document(),
        json!({"groups": ["sip:police@example.org"]}),
    );
    relay
        .rig
        .put_key("gmk", &merged(narrowed.clone(), json!({"revoked": true})))
        .unwrap();
    assert_eq!(
        relay.rig.put_key("gmk", &narrowed).unwrap_err().kind,
        ErrorKind::Conflict
    );
}

#[test]
fn handsets_behind_nat_keep_their_ports_when_their_calls_come_to_share_a_key() {
    let mut rig = Rig::default();
    for (name, purpose) in [
        ("a", Purpose::Gmk),
        ("b", Purpose::Gmk),
        ("both", Purpose::Gmk),
        ("csk-a", Purpose::Csk),
        ("csk-b", Purpose::Csk),
    ] {
        add_key(&mut rig, name, purpose);
    }
    let mut put = |name: &str, keys: &[&str]| {
        let peer = json!({"media": at(5000), "floor": at(5002), "floor_key": format!("csk-{name}"), "nat": true});
        let call = json!({"role": "controlling", "media": {"mode": "verify", "keys": keys}, "legs": {"x": {"user": ALICE, "peer": peer}}});
        rig.put_call(name, &call).unwrap().legs["x"]
            .peer
            .local
            .clone()
    };
    assert_eq!(
        [put("a", &["a"]), put("b", &["b"])],
        [put("a", &["a", "both"]), put("b", &["b", "both"])]
    );
}
