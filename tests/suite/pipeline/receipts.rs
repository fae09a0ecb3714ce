//! Received keys, and the old messages that must not bring them back.

use mcx_gateway::internal::{
    control::{
        Error, Replays, State,
        spec::{KeySpec, KeyView, Origin, Timestamp, from_json},
    },
    keys::{Key, KeyState, Purpose, UnixMillis},
    lab::{NamedKey, Rig},
    mikey::replay_tag,
};
use serde_json::json;

use crate::support::*;

/// What the state sees of an authentic I_MESSAGE.
#[derive(Clone)]
struct Message {
    key: Key,
    sent_at: UnixMillis,
    revoked: bool,
}

impl Message {
    fn new(purpose: Purpose) -> Self {
        Self {
            key: NamedKey::generate("", purpose).key,
            sent_at: UnixMillis(Rig::EPOCH.as_secs() * 1000),
            revoked: false,
        }
    }

    fn later(mut self, milliseconds: u64) -> Self {
        self.sent_at.0 += milliseconds;
        self
    }

    fn revoking(self) -> Self {
        Self {
            revoked: true,
            ..self
        }
    }

    fn spec(&self) -> KeySpec {
        KeySpec {
            revoked: self.revoked,
            received: Some(Origin {
                from: ALICE.to_owned().try_into().unwrap(),
                sent_at: Timestamp(self.sent_at),
                text: String::new(),
            }),
            ..KeySpec::of(&self.key)
        }
    }

    fn deliver(&self, state: &mut State, name: &str) -> Result<KeyView, Error> {
        let signed = format!("{} {} {}", self.key.id, self.sent_at.0, self.revoked);
        let end = (self.key.purpose == Purpose::Csk).then(|| UnixMillis(self.sent_at.0 + 300_000));
        let tag = replay_tag(signed.as_bytes(), self.sent_at, end);
        Ok(state
            .receive_key(name, self.spec(), tag, Replays::Refuse)?
            .resource)
    }
}

fn is_taken(rig: &mut Rig, name: &str, message: &Message) -> bool {
    rig.change(|state| message.deliver(state, name)).is_ok()
}

fn delete(rig: &mut Rig, name: &str) {
    rig.change(|state| state.delete_key(name)).unwrap();
}

fn patch(rig: &mut Rig, name: &str, patch: &str) -> KeyView {
    rig.change(|state| state.patch_key(name, from_json(patch)?))
        .unwrap()
}

#[test]
fn a_message_whose_commit_failed_may_come_again_but_only_until_it_is_stored() {
    for purpose in [Purpose::Csk, Purpose::Gmk] {
        let mut rig = Rig::default();
        let message = Message::new(purpose);
        message.deliver(&mut rig.state, "k").unwrap();
        rig.state.abort();
        assert!(is_taken(&mut rig, "k", &message));
        delete(&mut rig, "k");
        assert!(!is_taken(&mut rig, "k", &message));
        assert!(!is_taken(&mut rig, "another name", &message));
    }
}

#[test]
fn a_name_refuses_older_messages_after_its_key_is_replaced_or_deleted() {
    let mut rig = Rig::default();
    let never_delivered = Message::new(Purpose::Gmk);
    assert!(is_taken(
        &mut rig,
        "k",
        &Message::new(Purpose::Gmk).later(1)
    ));
    rig.put_key("k", &json!({"generate": true, "purpose": "gmk"}))
        .unwrap();
    assert!(!is_taken(&mut rig, "k", &never_delivered));
    delete(&mut rig, "k");
    assert!(!is_taken(&mut rig, "k", &never_delivered));
    assert!(is_taken(
        &mut rig,
        "k",
        &Message::new(Purpose::Gmk).later(2)
    ));
}

#[test]
fn only_a_later_message_undoes_the_issuers_revocation() {
    let mut rig = Rig::default();
    let live = Message::new(Purpose::Gmk);
    assert!(is_taken(&mut rig, "k", &live.clone().revoking()));
    delete(&mut rig, "k");
    assert!(!is_taken(&mut rig, "another name", &live));
    assert!(is_taken(&mut rig, "k", &live.later(1)));
}

#[test]
fn no_message_undoes_the_operators_revocation() {
    for purpose in [Purpose::Gmk, Purpose::Mkfc, Purpose::Csk] {
        let mut rig = Rig::default();
        let first = Message::new(purpose);
        let [second, third] = [1, 2].map(|delay| first.clone().later(delay));
        assert!(is_taken(&mut rig, "k", &first));
        patch(&mut rig, "k", r#"{"revoked": true}"#);
        assert!(!is_taken(&mut rig, "k", &first) && !is_taken(&mut rig, "k", &second));
        patch(&mut rig, "k", r#"{"revoked": false}"#);
        assert!(is_taken(&mut rig, "k", &second));

        patch(&mut rig, "k", r#"{"revoked": true}"#);
        delete(&mut rig, "k");
        assert!(!is_taken(&mut rig, "another name", &third));
    }
}

#[test]
fn a_repeated_message_does_not_undo_a_patch() {
    let mut rig = Rig::default();
    let message = Message::new(Purpose::Gmk);
    assert!(is_taken(&mut rig, "k", &message));
    patch(&mut rig, "k", r#"{"expires_at": 1, "cs_id": 9}"#);
    let key = rig.change(|state| message.deliver(state, "k")).unwrap();
    assert_eq!((key.state, key.cs_id), (KeyState::Expired, Some(9)));
}

#[test]
fn a_key_that_was_received_before_there_was_a_history_is_guarded_too() {
    let mut rig = Rig::default();
    let message = Message::new(Purpose::Gmk);
    rig.change(|state| state.put_key("k", message.spec()))
        .unwrap();
    assert!(is_taken(&mut rig, "k", &message));
    delete(&mut rig, "k");
    assert!(!is_taken(&mut rig, "another name", &message));
}
