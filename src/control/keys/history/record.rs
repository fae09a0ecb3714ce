//! What one row of the key history is about, and how it is stored.

use sha2::{Digest, Sha256};

use crate::{
    keys::{Key, UnixMillis, decode_hex},
    mikey::ReplayTag,
    store::{Table, Write},
};

/// The subject of a row. Its value is always a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Record {
    pub(super) kind: Kind,
    digest: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Kind {
    /// A received message with an age limit, and when it reaches that.
    RecentMessage,
    /// A received GMK or MKFC message, and when it was made.
    Message,
    /// A GMK or MKFC under any name, and the earliest time that a message for it may bear.
    Key,
    /// A name, and the earliest time that a GMK or MKFC message for it may bear.
    Name,
    /// A key that the API or the configuration has revoked, and when.
    Revocation,
    /// The latest time of any row about a GMK or MKFC that was dropped for lack of room.
    Horizon,
}

impl Kind {
    const ALL: [Self; 6] = [
        Self::RecentMessage,
        Self::Message,
        Self::Key,
        Self::Name,
        Self::Revocation,
        Self::Horizon,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::RecentMessage => "recent",
            Self::Message => "message",
            Self::Key => "key",
            Self::Name => "name",
            Self::Revocation => "revocation",
            Self::Horizon => "horizon",
        }
    }
}

impl Record {
    pub(super) const HORIZON: Self = Self {
        kind: Kind::Horizon,
        digest: [0; 16],
    };

    pub(super) fn message(tag: &ReplayTag) -> Self {
        let kind = match tag.acceptable_until {
            Some(_) => Kind::RecentMessage,
            None => Kind::Message,
        };
        Self {
            kind,
            digest: tag.digest,
        }
    }

    /// The RAND and the ID are left out, because a sender may wrap one key with several.
    pub(super) fn key(key: &Key) -> Self {
        Self::hashed(Kind::Key, key.tgk.expose())
    }

    pub(super) fn revocation(key: &Key) -> Self {
        Self::hashed(Kind::Revocation, key.tgk.expose())
    }

    pub(super) fn name(name: &str) -> Self {
        Self::hashed(Kind::Name, name.as_bytes())
    }

    /// `None` for a kind of row that a later release has added.
    pub(crate) fn from_row_name(name: &str) -> Option<Self> {
        let (label, digest) = name.split_once('/')?;
        Some(Self {
            kind: Kind::ALL.into_iter().find(|kind| kind.label() == label)?,
            digest: *decode_hex(digest).ok()?,
        })
    }

    /// `None` deletes the row.
    pub(crate) fn write(self, time: Option<UnixMillis>) -> Write {
        let table = match self.kind {
            Kind::RecentMessage => Table::RecentMessages,
            _ => Table::KeyHistory,
        };
        let name = format!("{}/{}", self.kind.label(), hex::encode(self.digest));
        Write::new(table, name, time.as_ref())
    }

    /// Rows are filed under these values, so the construction must never change.
    fn hashed(kind: Kind, subject: &[u8]) -> Self {
        let digest = Sha256::new_with_prefix(b"mcx-gateway key history")
            .chain_update(subject)
            .finalize();
        Self {
            kind,
            digest: std::array::from_fn(|i| digest[i]),
        }
    }
}
