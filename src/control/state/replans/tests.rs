//! Changes to a key that has more users than one batch plans.

use std::sync::mpsc;

use serde_json::{Map, Value, json};

use super::SLICE;
use crate::{
    control::{
        Error, ErrorKind, State,
        replies::Replies,
        test_support::{document, key_document},
    },
    keys::Purpose,
    lab::{NamedKey, Rig, Voice},
};

const LEGS: usize = 2 * SLICE + 10;

fn address(leg: usize) -> String {
    format!("127.0.0.1:{}", 1000 + leg)
}

fn user(leg: usize) -> String {
    format!("sip:{leg}@example.org")
}

/// The call `fire`, in which all legs are under the key `gmk`, and anyone may talk.
fn large_call() -> Rig {
    let mut rig = Rig::default();
    rig.add_key(&NamedKey::generate("gmk", Purpose::Gmk))
        .unwrap();
    let leg = |leg| {
        let peer = json!({"media": address(leg), "clear": true});
        let upstream = json!({"media": address(LEGS + leg), "clear": true});
        (
            leg.to_string(),
            json!({"user": user(leg), "peer": peer, "upstream": upstream}),
        )
    };
    let legs: Map<_, _> = (0..LEGS).map(leg).collect();
    let media = json!({"mode": "verify", "keys": ["gmk"]});
    let call = json!({"role": "participating", "group": "g", "media": media, "legs": legs});
    rig.put_call("fire", &call).unwrap();
    rig
}

fn is_heard(rig: &mut Rig, leg: usize, gmk: &NamedKey) -> bool {
    let local = rig.state.leg("fire", &leg.to_string()).unwrap().peer.local;
    let packet = Voice::in_group(&gmk.key, &user(leg))
        .speak(b"voice")
        .unwrap();
    let source = address(leg).parse().unwrap();
    !rig.receive(local.unwrap().media.get(), source, &packet)
        .is_empty()
}

/// Runs a `PUT` as the control thread does, and returns where its reply will arrive.
fn put_key(
    rig: &mut Rig,
    replies: &mut Replies,
    name: &str,
    key: Value,
) -> mpsc::Receiver<Result<(), Error>> {
    let (sender, answer) = mpsc::channel();
    let change = |state: &mut State| -> crate::control::thread::Reply {
        let result = state.attempt("test", |state| state.put_key(name, document(key)));
        Box::new(move |batch| sender.send(result.and(batch)).unwrap())
    };
    replies.run(change, &mut rig.state);
    rig.conclude();
    replies.end_batch(&Ok(()));
    answer
}

#[test]
fn other_changes_are_answered_between_slices_and_the_rotation_after_the_last() {
    let mut rig = large_call();
    let mut replies = Replies::default();
    let [old, new] = [(); 2].map(|()| NamedKey::generate("gmk", Purpose::Gmk));
    rig.add_key(&old).unwrap();
    let rotation = put_key(&mut rig, &mut replies, "gmk", new.document());
    let mut slices = 0;
    while rig.state.has_replans_due() {
        let other = put_key(
            &mut rig,
            &mut replies,
            "csk",
            key_document("2a000001", slices),
        );
        assert!(other.try_recv().unwrap().is_ok());
        assert!(rotation.try_recv().is_err());
        assert!(is_heard(&mut rig, 0, &old) && is_heard(&mut rig, LEGS - 1, &old));

        assert!(rig.state.continue_replans().is_empty());
        rig.conclude();
        replies.release(rig.state.waiting_replans().start);
        slices += 1;
    }
    assert_eq!(slices, 3);
    assert!(rotation.try_recv().unwrap().is_ok());
    assert!(
        (0..LEGS)
            .step_by(101)
            .all(|leg| is_heard(&mut rig, leg, &new))
    );
}

#[test]
fn a_slice_that_the_store_refuses_is_planned_again() {
    let mut rig = large_call();
    let mut replies = Replies::default();
    let new = NamedKey::generate("gmk", Purpose::Gmk);
    let rotation = put_key(&mut rig, &mut replies, "gmk", new.document());
    rig.state.continue_replans();
    rig.state.abort();
    rig.conclude();
    replies.fail(None, &Error::new(ErrorKind::Storage, "the disk is full"));
    let error = rotation.try_recv().unwrap().unwrap_err();
    assert!(error.detail.starts_with("the change is stored"));
    assert!(!rig.state.has_replans_due());

    rig.advance(std::time::Duration::from_secs(1));
    assert!(
        (0..LEGS)
            .step_by(101)
            .all(|leg| is_heard(&mut rig, leg, &new))
    );
}

#[test]
fn a_change_that_is_refused_or_not_stored_leaves_no_call_waiting() {
    let mut rig = large_call();
    let mut key = NamedKey::generate("gmk", Purpose::Gmk).document();
    rig.state.put_key("gmk", document(key.clone())).unwrap();
    assert!(rig.state.has_replans_due());
    rig.state.abort();
    assert!(!rig.state.has_replans_due());

    key["groups"] = json!(["another"]);
    let refused = rig
        .state
        .attempt("test", |state| state.put_key("gmk", document(key)));
    assert!(refused.is_err() && !rig.state.has_replans_due());
}

#[test]
fn a_call_that_cannot_follow_fails_each_repeat_and_does_not_stop_a_restart() {
    let settings = || crate::control::Settings {
        network: document(json!({"ports": "24700-24701", "hops_per_port": 1024, "workers": 1})),
        ..Default::default()
    };
    let now = Rig::default().now;
    let mut state = State::dry(settings(), now);
    let mut store = crate::store::row::Rows::default();
    let mut commit = |state: &mut State| {
        store.apply(state.take_writes());
        state.confirm();
    };
    let [a, b] = ["a", "b"].map(|name| NamedKey::generate(name, Purpose::Csk));
    for key in [&a, &b] {
        state.put_key(&key.name, document(key.document())).unwrap();
    }
    let leg = |media, floor, key| json!({"peer": {"media": address(media), "floor": address(floor), "floor_key": key}});
    let legs: Map<_, _> = (0..SLICE + 1)
        .map(|n| (n.to_string(), leg(n, 2000 + n, "a")))
        .collect();
    for (name, legs) in [
        ("large", json!(legs)),
        ("small", json!({"x": leg(4000, 2000, "b")})),
    ] {
        state
            .put_call(name, document(json!({"role": "controlling", "legs": legs})))
            .unwrap();
    }
    commit(&mut state);

    for _ in 0..2 {
        state.put_key("a", document(b.document())).unwrap();
        commit(&mut state);
        let mut failures = 0;
        while state.has_replans_due() {
            failures += state.continue_replans().len();
            commit(&mut state);
        }
        assert_eq!(failures, 1);
    }
    let mut restarted = State::dry(settings(), now);
    restarted
        .restore(store.contents(), Default::default(), false)
        .unwrap();
    assert_eq!(restarted.call_count(), 1);
    assert_eq!(crate::control::state::waiting::count(&restarted), 1);
}
