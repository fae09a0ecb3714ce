//! The two parties to a message (TS 33.180 E.1.2 and E.7).

use super::{Domain, FormatError, Uid, octets::within};
use crate::keys::UnixMillis;

const MAX_URI_OCTETS: usize = 1024;

/// How a message names one party.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity {
    /// By its URI.
    Uri(String),
    /// By its UID, which only someone who knows the URI can recognise.
    Hidden(Uid),
}

impl Identity {
    /// Whether this stands for `user` of `domain` in a message made at `time`.
    pub fn is(&self, user: &str, domain: &Domain, time: UnixMillis) -> bool {
        self.uid(domain, time) == domain.uid_at(user, time)
    }

    pub(super) fn uid(&self, domain: &Domain, time: UnixMillis) -> Uid {
        match self {
            Self::Uri(user) => domain.uid_at(user, time),
            Self::Hidden(uid) => *uid,
        }
    }
}

/// The sender and the recipient that a message names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parties {
    /// The sender.
    pub initiator: Identity,
    /// The URI of the sender's KMS.
    pub initiator_kms: String,
    /// The recipient.
    pub responder: Identity,
    /// The URI of the recipient's KMS.
    pub responder_kms: String,
}

/// URIs are compared and hashed octet by octet, so they are checked but never normalised.
pub(super) fn uri<'a>(octets: &'a [u8], what: &'static str) -> Result<&'a str, FormatError> {
    within("length of a URI", octets.len(), MAX_URI_OCTETS)?;
    str::from_utf8(octets)
        .ok()
        .filter(|uri| !uri.is_empty() && !uri.contains(char::is_control))
        .ok_or(FormatError::Malformed(what))
}
