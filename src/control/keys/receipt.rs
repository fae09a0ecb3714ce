//! Decides whether the key of an authentic I_MESSAGE may be installed.

use super::{
    KeyTable,
    history::{Delivery, Refusal},
};
use crate::{
    control::{
        Error, ErrorKind,
        spec::{KeyPolicy, Uri},
    },
    keys::{Key, Purpose, UnixMillis},
    mikey::ReplayTag,
};

/// Whether a message is checked against those that came before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replays {
    Refuse,
    Allow,
}

/// What is to become of a message that is not refused.
#[derive(Debug, PartialEq)]
pub(crate) enum Receipt {
    Install,
    /// The name was given by this message. Nothing changes, so that a caller who has lost the
    /// reply can ask again.
    Repeat,
}

pub(crate) fn check(
    keys: &KeyTable,
    delivery: &Delivery,
    policy: &KeyPolicy,
    replays: Replays,
    now: UnixMillis,
) -> Result<Receipt, Error> {
    let Delivery { name, key, tag, .. } = *delivery;
    let conflict = |cause: String| Err(Error::new(ErrorKind::Conflict, cause).under(["message"]));
    if let Some(entry) = keys.get(name) {
        let held = &entry.policy;
        let held_key = entry.current.key();
        let is_same_key = held_key.tgk == key.tgk;
        let revives = is_same_key && held.revoked && !policy.revoked;
        // A PATCH may have changed the policy since, and must not be undone.
        let is_repeat = replays == Replays::Refuse
            && is_same_key
            && held.received == policy.received
            && keys.history().has_received(&tag);
        if (held_key == key && held == policy) || (is_repeat && !revives) {
            return Ok(Receipt::Repeat);
        }
        // CSKs and PCKs come from ordinary users, who must displace only their own.
        let is_anothers = match key.purpose {
            Purpose::Csk => held.user != policy.user,
            Purpose::Pck => held.user.is_some() || sender(held) != sender(policy),
            _ => held.user.is_some(),
        };
        if entry.purpose() != key.purpose || is_anothers {
            return conflict(format!(
                "{name:?} is the name of a key that is not this sender's, or that has another purpose; delete that first"
            ));
        }
        if replays == Replays::Refuse {
            check_against_held(held, tag, revives)?;
        }
    }
    let clashes = |other: &str, held: &Key| {
        held.id == key.id && held.purpose == Purpose::Gmk && (other != name || held.tgk != key.tgk)
    };
    if key.purpose == Purpose::Gmk
        && let Some((other, _)) = keys
            .entries()
            .iter()
            .find(|(other, entry)| clashes(other, entry.current.key()))
    {
        return conflict(format!(
            "the key {other:?} has the GMK-ID {} already",
            key.id
        ));
    }
    if replays == Replays::Refuse {
        keys.history().check(delivery, now)?;
    }
    Ok(Receipt::Install)
}

/// Keeps an old message from displacing the key that is `held`, or undoing its revocation.
fn check_against_held(held: &KeyPolicy, tag: ReplayTag, revives: bool) -> Result<(), Refusal> {
    match held.received.as_ref().map(|origin| origin.sent_at.0) {
        None if revives => Err(Refusal::Revoked),
        Some(held_since) if tag.sent_at < held_since => Err(Refusal::OlderForName),
        // Some senders count in whole seconds.
        Some(held_since) if tag.sent_at == held_since && revives => Err(Refusal::Revoked),
        _ => Ok(()),
    }
}

fn sender(policy: &KeyPolicy) -> Option<&Uri> {
    policy.received.as_ref().map(|origin| &origin.from)
}
