//! A regroup key ends with its GMK.

use std::time::Duration;

use mcx_gateway::internal::{
    control::spec::from_json,
    keys::{KeyId, KeyState, Purpose},
    lab::{Rig, Voice},
    store::{Store, Write},
};
use serde_json::{Value, json};

use crate::support::*;

const SEED: &str = "07070707070707070707070707070707";
const HOUR: Duration = Duration::from_secs(3600);

fn regroup_of(gmk: &str) -> Value {
    json!({"id": "0b000002", "regroup": {"gmk": gmk, "seed": SEED, "group": GROUP}})
}

/// A call whose voice is under the key `rgk`, derived from `gmk`.
fn regrouped() -> Relay {
    let mut relay = Relay::new();
    relay.rig.put_key("rgk", &regroup_of("gmk")).unwrap();
    relay.update(json!({"media": {"keys": ["rgk"]}, "idle_timeout_s": 0}));
    let gmk = &relay.gmk.key;
    let mut key = gmk.clone();
    key.id = KeyId(0x0b00_0002);
    key.tgk = gmk.regroup_key(&SEED.parse().unwrap(), GROUP);
    relay.voice = Voice::in_group(&key, ALICE);
    relay.talk().unwrap();
    relay
}

fn patch(rig: &mut Rig, name: &str, patch: Value) {
    rig.change(|state| state.patch_key(name, from_json(&patch.to_string())?))
        .unwrap();
}

fn expiry(hours: u32) -> Value {
    json!({"expires_at": (Rig::EPOCH + HOUR * hours).as_secs()})
}

fn state(relay: &Relay) -> KeyState {
    relay.rig.state.key("rgk").unwrap().state
}

#[test]
fn a_regroup_key_is_revoked_when_its_gmk_is_revoked_or_deleted() {
    let endings: [fn(&mut Rig); 2] = [
        |rig| patch(rig, "gmk", json!({"revoked": true})),
        |rig| rig.change(|state| state.delete_key("gmk")).unwrap(),
    ];
    for end in endings {
        let mut relay = regrouped();
        end(&mut relay.rig);
        patch(&mut relay.rig, "rgk", json!({"revoked": false}));
        relay.rig.add_key(&relay.gmk).unwrap();
        assert_eq!(state(&relay), KeyState::Revoked);
        assert!(relay.talk().is_err());
    }
}

#[test]
fn a_regroup_key_expires_at_the_earlier_of_its_own_time_and_its_gmks() {
    for (own, gmk) in [(2, 3), (3, 2)] {
        let mut relay = regrouped();
        patch(&mut relay.rig, "gmk", expiry(1));
        patch(&mut relay.rig, "rgk", expiry(own));
        patch(&mut relay.rig, "rgk", json!({"groups": [GROUP]}));
        patch(&mut relay.rig, "gmk", expiry(gmk));
        relay.rig.advance(2 * HOUR - Duration::from_secs(1));
        relay.talk().unwrap();
        relay.rig.advance(Duration::from_secs(1));
        assert_eq!(state(&relay), KeyState::Expired);
        assert!(relay.talk().is_err());
    }
}

#[test]
fn a_regroup_key_ends_with_the_material_that_its_gmk_replaced() {
    let mut relay = regrouped();
    add_key(&mut relay.rig, "gmk", Purpose::Gmk);
    relay.rig.advance(Duration::from_secs(299));
    relay.talk().unwrap();
    relay.rig.advance(Duration::from_secs(1));
    assert!(relay.talk().is_err());

    relay.rig.advance(HOUR);
    patch(&mut relay.rig, "rgk", json!({"revoked": false}));
    assert_eq!(state(&relay), KeyState::Revoked);
    relay.rig.put_key("rgk", &regroup_of("gmk")).unwrap();
    assert_eq!(state(&relay), KeyState::Active);
}

#[test]
fn replaced_material_of_a_regroup_key_ends_with_its_own_gmk() {
    let mut relay = regrouped();
    add_key(&mut relay.rig, "other", Purpose::Gmk);
    let moved = merged(regroup_of("other"), json!({"id": "0b000003"}));
    relay.rig.put_key("rgk", &moved).unwrap();
    relay.talk().unwrap();
    patch(&mut relay.rig, "gmk", json!({"revoked": true}));
    assert_eq!(state(&relay), KeyState::Active);
    assert!(relay.talk().is_err());
}

/// A directory that has opened these keys as a release stored them which let regroups outlive GMKs.
fn upgraded(names: &[&str]) -> Rig {
    let mut old = Rig::default();
    for (name, document) in [
        ("gmk", json!({"generate": true, "purpose": "gmk"})),
        ("rgk", regroup_of("gmk")),
    ] {
        old.state
            .put_key(name, from_json(&document.to_string()).unwrap())
            .unwrap();
    }
    let writes = old.state.take_writes().into_iter();
    let rows = writes.filter(|row| names.contains(&row.name())).map(|row| {
        let entry = merged(row.decode().unwrap().unwrap(), json!({"gmk_limit": null}));
        Write::new(row.table(), row.name(), Some(&entry))
    });
    reopened(rows.collect())
}

fn reopened(rows: Vec<Write>) -> Rig {
    let mut rig = Rig::default();
    let folder = tempfile::tempdir().unwrap();
    let now = rig.now.unix_millis();
    let open = || Store::open(folder.path(), &folder.path().join("key"), now).unwrap();
    open().0.commit(rows, now).unwrap();
    let (_, contents, gap) = open();
    rig.change(|state| state.restore(contents, gap, false))
        .unwrap();
    rig
}

#[test]
fn a_regroup_key_from_an_earlier_release_follows_its_gmk_unless_that_is_gone_already() {
    let mut rig = upgraded(&["gmk", "rgk"]);
    rig.change(|state| state.delete_key("gmk")).unwrap();
    assert_eq!(rig.state.key("rgk").unwrap().state, KeyState::Revoked);

    let mut rig = upgraded(&["rgk"]);
    rig.advance(HOUR);
    patch(&mut rig, "rgk", json!({"groups": [GROUP]}));
    assert_eq!(rig.state.key("rgk").unwrap().state, KeyState::Active);
}
