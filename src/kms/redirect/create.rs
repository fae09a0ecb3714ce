//! Making a redirect at the receiver, and making or narrowing one on the way there and back.

use serde::Deserialize;
use utoipa::ToSchema;

use super::{Attempt, KmsList, KnownKmss, Received, Redirect, document::MAX_LISTED};
use crate::keys::UnixMillis;

/// Where a server or proxy meets a MIKEY message or a redirect.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Position {
    /// Case A: it comes from a client.
    FromClient,
    /// Cases B and C: it enters or leaves the domain. Which parties belong to the domain?
    Border { initiator: bool, receiver: bool },
    /// Case D: it goes to a client.
    ToClient,
}

/// A server's or proxy's policy for one pair of users.
#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Checkpoint {
    /// Its own URI.
    pub creator: String,
    pub position: Position,
    /// The KMSs that the domain accepts for the initiator.
    #[serde(default)]
    pub initiator: KmsList,
    #[serde(default)]
    pub receiver: KmsList,
}

impl Checkpoint {
    /// The redirect that takes the place of a MIKEY message, if it may not pass (5.2.8.2.3).
    pub fn check(&self, attempt: &Attempt, now: UnixMillis) -> Option<Redirect> {
        let (judges_initiator, judges_receiver) = match self.position {
            Position::FromClient => (true, false),
            Position::Border {
                initiator,
                receiver,
            } => (initiator, receiver),
            Position::ToClient => (false, true),
        };
        let list =
            |judged: bool, acceptable: &KmsList, used| match judged && !acceptable.accepts(used) {
                true => acceptable.clone(),
                false => KmsList::Any,
            };
        let redirect = Redirect {
            time: now,
            creator: self.creator.clone(),
            attempt: attempt.clone(),
            initiator_list: list(judges_initiator, &self.initiator, &attempt.initiator_kms),
            receiver_list: list(judges_receiver, &self.receiver, &attempt.receiver_kms),
            embedded: None,
        };
        (redirect.initiator_list != KmsList::Any || redirect.receiver_list != KmsList::Any)
            .then_some(redirect)
    }

    /// The redirect that takes the place of one that lists an unacceptable KMS (5.2.8.2.4).
    /// With `None`, the received one is forwarded as it is.
    pub fn narrow(&self, received: &Received, now: UnixMillis) -> Option<Redirect> {
        // A redirect travels the other way, so the client that sends it is the receiver.
        let (judges_initiator, judges_receiver) = match self.position {
            Position::FromClient => (false, true),
            Position::Border {
                initiator,
                receiver,
            } => (initiator, receiver),
            Position::ToClient => (true, false),
        };
        let reduce = |judged: bool, acceptable: &KmsList, list: &KmsList| match list {
            _ if !judged => list.clone(),
            KmsList::Any => acceptable.clone(),
            KmsList::Only(uris) => KmsList::Only(
                uris.iter()
                    .filter(|uri| acceptable.accepts(uri))
                    .cloned()
                    .collect(),
            ),
        };
        let old = received.redirect();
        let initiator_list = reduce(judges_initiator, &self.initiator, &old.initiator_list);
        let receiver_list = reduce(judges_receiver, &self.receiver, &old.receiver_list);
        (initiator_list != old.initiator_list || receiver_list != old.receiver_list).then(|| {
            Redirect {
                time: now,
                creator: self.creator.clone(),
                attempt: old.attempt.clone(),
                initiator_list,
                receiver_list,
                embedded: Some(Box::new(received.clone())),
            }
        })
    }
}

impl KnownKmss {
    /// The receiver's answer to a message under a KMS that it cannot use (5.2.8.2.2). A KMS of
    /// the attempt that is acceptable heads its list.
    pub fn redirect(&self, creator: &str, attempt: &Attempt, now: UnixMillis) -> Redirect {
        let list = |mut uris: Vec<String>, used: &String| {
            uris.sort_by_key(|uri| uri != used);
            uris.truncate(MAX_LISTED);
            KmsList::Only(uris)
        };
        Redirect {
            time: now,
            creator: creator.into(),
            attempt: attempt.clone(),
            initiator_list: list(self.all(), &attempt.initiator_kms),
            receiver_list: list(self.own(), &attempt.receiver_kms),
            embedded: None,
        }
    }
}
