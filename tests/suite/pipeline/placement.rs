//! Shared ports, and changes that are whole or not at all.

use std::collections::HashSet;

use mcx_gateway::internal::{
    control::{ErrorKind, PageQuery, Settings},
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{NamedKey, Rig, Voice},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use crate::support::*;

/// Every mix of shared keys, copied key IDs, shared addresses, NAT and modes must reach the right call.
#[test]
fn no_packet_crosses_into_another_call() {
    let (mut rig, mut random) = (Rig::default(), StdRng::seed_from_u64(3));
    let [spk, gmk] = [("spk", Purpose::Spk), ("gmk", Purpose::Gmk)]
        .map(|(name, purpose)| add_key(&mut rig, name, purpose));
    let mut csks: Vec<_> = (0..6)
        .map(|number| NamedKey::generate(format!("csk{number}"), Purpose::Csk))
        .collect();
    csks[1].key.id = csks[0].key.id;
    csks.iter().for_each(|key| rig.add_key(key).unwrap());
    let mut calls = std::collections::BTreeMap::new();
    for _ in 0..400 {
        let number = random.random_range(0..60);
        if random.random_ratio(1, 5) && calls.remove(&number).is_some() {
            rig.change(|state| state.delete_call(&number.to_string()))
                .unwrap();
            continue;
        }
        let mut handset = FarEnd::new(
            5000 + 10 * random.random_range(0..3),
            &csks[random.random_range(0..6)],
        );
        let mut server = FarEnd::new(6000, &spk);
        let hop = |end: &FarEnd, random: &mut StdRng| {
            merged(
                end.hop(),
                json!({"nat": random.random_ratio(1, 3), "ssrc": random.random_bool(0.5).then_some(end.control.ssrc), "exclusive": random.random_ratio(1, 10)}),
            )
        };
        let leg = json!({"user": ALICE, "peer": hop(&handset, &mut random), "upstream": hop(&server, &mut random)});
        let media =
            json!({"mode": if random.random() { "verify" } else { "opaque" }, "keys": ["gmk"]});
        let call = rig.put_call(&number.to_string(), &json!({"role": "participating", "group": GROUP, "media": media, "legs": {"a": leg}})).unwrap();
        (handset.local, server.local) = (
            call.legs["a"].peer.local.clone(),
            call.legs["a"].upstream.as_ref().unwrap().local.clone(),
        );
        calls.insert(number, (handset, server));
    }
    for (number, (handset, server)) in &mut calls {
        let sent = only(handset.say(&mut rig, MessageType::Request, &[]));
        assert_eq!(
            server.control.trailer(&sent.bytes).unwrap().ssrc.0,
            server.local.clone().unwrap().ssrc
        );
        let sent = only(server.say(&mut rig, MessageType::Release, &[]));
        assert_eq!(
            handset.control.trailer(&sent.bytes).unwrap().ssrc.0,
            handset.local.clone().unwrap().ssrc
        );
        let voice = Voice::in_group(&gmk.key, ALICE).speak(b"voice").unwrap();
        only(handset.send_media(&mut rig, &voice));
        only(server.send_media(&mut rig, &voice));
        let leg = rig
            .pipeline
            .status(&number.to_string())
            .unwrap()
            .legs
            .remove("a")
            .unwrap();
        assert_eq!(
            (leg.peer.packets.media_received, leg.peer.packets.media_sent),
            (1, 1)
        );
    }
}

fn clear_call(ports: impl IntoIterator<Item = u16>) -> Value {
    let legs: serde_json::Map<_, _> = ports
        .into_iter()
        .enumerate()
        .map(|(leg, port)| {
            (
                format!("leg{leg}"),
                json!({"peer": {"media": at(port), "clear": true}}),
            )
        })
        .collect();
    json!({"role": "controlling", "group": GROUP, "legs": legs})
}

#[test]
fn hops_that_can_be_told_apart_share_ports() {
    let call = Rig::default()
        .put_call("big", &clear_call(1000..2000))
        .unwrap();
    assert_eq!(
        call.legs
            .values()
            .map(|leg| leg.peer.local.clone().unwrap().media.get())
            .collect::<HashSet<_>>()
            .len(),
        4
    );
}

#[test]
fn a_put_keeps_what_stays_and_a_reply_can_be_sent_back() {
    let mut relay = Relay::new();
    let first = relay.update(json!({}));
    relay.rig.control_events.clear();
    assert_eq!(relay.rig.put_call("fire", &json!(first)).unwrap(), first);
    assert!(relay.rig.control_events.is_empty());
    let bob = json!({"peer": {"media": at(7000), "clear": true}, "upstream": relay.server.hop()});
    let changed = relay.update(
        json!({"media": null, "legs": {"aaron": bob, "alice": {"peer": {"media": at(5100)}}}}),
    );
    let locals = |call: &mcx_gateway::internal::control::spec::CallSpec| {
        call.legs["alice"]
            .hops()
            .map(|(_, hop)| hop.local.clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(locals(&changed), locals(&first));
}

#[test]
fn exhaustion_has_its_own_error_and_spares_live_calls() {
    let mut settings = Settings::default();
    settings.network.ports.0 = "20000-20003".parse().unwrap();
    let mut relay = Relay::with(settings);
    let before = json!(relay.rig.state.resource_counts());
    assert_eq!(
        relay
            .rig
            .put_call("greedy", &clear_call([7000; 4]))
            .unwrap_err()
            .kind,
        ErrorKind::NoPorts
    );
    assert_eq!(json!(relay.rig.state.resource_counts()), before);
    assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
    relay
        .rig
        .put_call("modest", &clear_call([7000; 3]))
        .unwrap();
}

#[test]
fn a_bad_document_names_its_field_and_changes_nothing() {
    let mut relay = Relay::new();
    let before = relay.rig.state.call("fire").unwrap();
    let peer = |patch: Value| json!({"legs": {"alice": {"peer": patch}}});
    for (patch, field) in [
        (json!({"role": "boss"}), "role"),
        (json!({"role": "controlling"}), "legs.alice.upstream"),
        (json!({"media": {"keys": []}}), "media.keys"),
        (json!({"media": {"mki_length": 6}}), "media.mki_length"),
        (json!({"floor": {}}), "floor"),
        (
            json!({"mbms": {"bearer": "none", "floor_key": "gmk"}}),
            "mbms.bearer",
        ),
        (
            json!({"legs": {"alice": {"upstream": null}}}),
            "legs.alice.upstream",
        ),
        (
            json!({"legs": {"alice": {"priority": 256}}}),
            "legs.alice.priority",
        ),
        (
            peer(json!({"floor_key": null})),
            "legs.alice.peer.floor_key",
        ),
        (
            peer(json!({"floor_key": "none"})),
            "legs.alice.peer.floor_key",
        ),
        (peer(json!({"clear": true})), "legs.alice.peer.clear"),
        (peer(json!({"media": "127.0.0.1"})), "legs.alice.peer.media"),
        (peer(json!({"rtcp": "127.0.0.1"})), "legs.alice.peer.rtcp"),
    ] {
        assert_eq!(relay.try_update(patch).unwrap_err().field().unwrap(), field);
    }
    assert_eq!(relay.rig.state.call("fire").unwrap(), before);
    relay.talk().unwrap();
}

#[test]
fn a_failed_commit_takes_every_change_back() {
    let mut relay = Relay::new();
    let state = &mut relay.rig.state;
    let snapshot = |state: &mut mcx_gateway::internal::control::State| {
        json!([
            state.calls(&PageQuery::default()).unwrap(),
            state.keys(&PageQuery::default()).unwrap(),
            state.resource_counts()
        ])
    };
    let before = snapshot(state);
    state
        .put_call(
            "other",
            serde_json::from_value(clear_call([7000; 3])).unwrap(),
        )
        .unwrap();
    state
        .put_key(
            "gmk",
            serde_json::from_value(merged(relay.gmk.document(), json!({"revoked": true}))).unwrap(),
        )
        .unwrap();
    state
        .delete_call("fire")
        .and_then(|()| state.delete_key("csk"))
        .unwrap();
    state.abort();
    assert!(state.confirm().commands.iter().all(Vec::is_empty));
    assert_eq!(snapshot(state), before);
    assert_eq!(
        state.delete_key("csk").unwrap_err().kind,
        ErrorKind::Conflict
    );
    assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
}

#[test]
fn limits_refuse_growth_but_not_change() {
    let mut settings = Settings::default();
    (
        settings.limits.max_calls,
        settings.limits.max_legs,
        settings.limits.max_legs_per_call,
        settings.limits.max_keys,
    ) = (3, 5, 3, 3);
    let mut relay = Relay::with(settings);
    let mut put = |name, legs: u16| {
        relay
            .rig
            .put_call(name, &clear_call(7000..7000 + legs))
            .map(drop)
            .map_err(|error| error.detail)
    };
    assert_eq!(put("a", 4), Err("limits.max_legs_per_call allows 3".into()));
    assert_eq!(
        [put("a", 3), put("b", 2), put("b", 1)],
        [Ok(()), Err("limits.max_legs allows 5".into()), Ok(())]
    );
    assert_eq!(
        [put("c", 0), put("a", 2)],
        [Err("limits.max_calls allows 3".into()), Ok(())]
    );
    assert_eq!(
        relay
            .rig
            .add_key(&NamedKey::generate("new", Purpose::Csk))
            .unwrap_err()
            .kind,
        ErrorKind::LimitReached
    );
    relay
        .rig
        .add_key(&NamedKey::generate("csk", Purpose::Csk))
        .unwrap();
}
