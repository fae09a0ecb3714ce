//! A named key: its material, its policy, and the material that it replaced.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::stored::KeyRecord;
use crate::{
    control::spec::{KeyPolicy, KeyView, RegroupOrigin, RegroupSpec, Timestamp},
    keys::{
        CsId, CsbId, Fingerprint, Key, KeySerial, KeyState, LiveKey, Purpose, Service, UnixMillis,
        Validity,
    },
    srtp::SessionKey,
    store::{IndexesLeft, Ledger},
};

/// How long replaced material stays acceptable once its successor is active.
const GRACE_MS: u64 = 5 * 60 * 1000;
const MAX_WITHDRAWN_IDS: usize = 4;

/// What a key's name stands for.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "KeyRecord", into = "KeyRecord")]
pub(crate) struct KeyEntry {
    pub current: KeyVersion,
    pub previous: Option<Box<Previous>>,
    pub policy: KeyPolicy,
    pub regroup: Option<Box<RegroupSpec>>,
    /// Only for a regroup key. Earlier releases store none.
    pub gmk_limit: Option<GmkLimit>,
    /// The IDs of media keys that were revoked or expired when the name got new material, newest first.
    pub withdrawn_ids: Vec<u32>,
}

/// When the GMK material that a regroup key is derived from ends.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GmkLimit {
    pub expires_at: Option<UnixMillis>,
}

/// Replaced material, which peers may still be using.
#[derive(Clone)]
pub(crate) struct Previous {
    pub version: KeyVersion,
    pub replaced_at: UnixMillis,
    pub expires_at: Option<UnixMillis>,
    /// What the material was derived from.
    pub regroup: Option<Box<RegroupSpec>>,
}

impl KeyEntry {
    /// The current material, then the previous.
    pub(crate) fn versions(&self) -> impl Iterator<Item = &KeyVersion> {
        std::iter::once(&self.current).chain(self.previous.iter().map(|previous| &previous.version))
    }

    pub(crate) fn purpose(&self) -> Purpose {
        self.current.key().purpose
    }

    /// That of the current material: its policy, cut short by its GMK's if it has one.
    pub(crate) fn validity(&self) -> Validity {
        let own = self.policy.validity();
        Validity {
            expires_at: earlier_of(own.expires_at, self.gmk_expires_at()),
            ..own
        }
    }

    fn gmk_expires_at(&self) -> Option<UnixMillis> {
        self.gmk_limit?.expires_at
    }

    /// The GMKs that its materials are derived from.
    pub(crate) fn gmk_names(&self) -> impl Iterator<Item = &str> {
        let previous = self.previous.iter().flat_map(|previous| &previous.regroup);
        self.regroup
            .iter()
            .chain(previous)
            .map(|regroup| &*regroup.gmk)
    }

    /// The `withdrawn_ids` of the entry that replaces this one's material.
    pub(crate) fn withdrawn_ids_after(&self, now: UnixMillis) -> Vec<u32> {
        let is_media_key = matches!(self.purpose(), Purpose::Gmk | Purpose::Pck);
        let has_ended = matches!(
            self.validity().state(now),
            KeyState::Expired | KeyState::Revoked
        );
        let mut ids = self.withdrawn_ids.clone();
        if is_media_key && has_ended {
            ids.insert(0, self.current.key().id.0);
            ids.truncate(MAX_WITHDRAWN_IDS);
        }
        ids
    }

    pub(crate) fn has_gmk_material(&self) -> bool {
        self.versions()
            .any(|version| version.key().purpose == Purpose::Gmk)
    }

    pub(crate) fn has_versions_of(&self, other: &Self) -> bool {
        let serial = |version: &KeyVersion| version.live.serial;
        self.versions().map(serial).eq(other.versions().map(serial))
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.has_versions_of(other)
            && self.policy == other.policy
            && self.gmk_limit == other.gmk_limit
            && self.previous_ends_at() == other.previous_ends_at()
            && self.gmk_names().eq(other.gmk_names())
    }

    pub(crate) fn validities(&self) -> impl Iterator<Item = (&Arc<LiveKey>, Validity)> {
        let previous = Validity {
            expires_at: self.previous_ends_at(),
            ..Validity::default()
        };
        self.versions()
            .map(|version| &version.live)
            .zip([self.validity(), previous])
    }

    pub(crate) fn previous_ends_at(&self) -> Option<UnixMillis> {
        let previous = self.previous.as_ref()?;
        let succeeded_at = previous
            .replaced_at
            .max(self.policy.validity().activates_at.unwrap_or_default());
        [
            Some(UnixMillis(succeeded_at.0 + GRACE_MS)),
            previous.expires_at,
            self.validity().expires_at,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub(crate) fn view(&self, name: &str, ledger: &Ledger, now: UnixMillis) -> KeyView {
        let key = self.current.key();
        let left = ledger.left(self.current.fingerprint, now);
        KeyView {
            name: name.to_owned(),
            id: key.id.to_string(),
            purpose: key.purpose,
            cs_id: key.cs_id.map(|cs| cs.0),
            policy: self.policy.clone(),
            regroup: self.regroup.as_ref().map(|regroup| RegroupOrigin {
                gmk: regroup.gmk.clone(),
                group: regroup.group.clone(),
            }),
            gmk_expires_at: self.gmk_expires_at().map(Timestamp),
            state: self.validity().state(now),
            in_doubt: ledger.is_in_doubt(self.current.fingerprint),
            indexes_left: left.map(|left| left.count),
            indexes_left_s: left.and_then(IndexesLeft::seconds),
        }
    }
}

/// `None` means never.
pub(crate) fn earlier_of(a: Option<UnixMillis>, b: Option<UnixMillis>) -> Option<UnixMillis> {
    a.into_iter().chain(b).min()
}

/// One key, shared with the workers. It is valid for nothing until its policy is durable.
#[derive(Clone)]
pub(crate) struct KeyVersion {
    pub live: Arc<LiveKey>,
    pub fingerprint: Fingerprint,
    /// By service. One SPK may serve every hop there is.
    sessions: [OnceLock<Arc<SessionKey>>; 2],
}

impl KeyVersion {
    pub(crate) fn new(key: Key, serial: KeySerial) -> Self {
        let unusable = Validity {
            revoked: true,
            ..Validity::default()
        };
        Self {
            fingerprint: key.sending_fingerprint(),
            live: Arc::new(LiveKey::new(key, serial, unusable)),
            sessions: Default::default(),
        }
    }

    pub(crate) fn key(&self) -> &Key {
        &self.live.key
    }

    pub(crate) fn rtcp_session(&self, service: Service, cs: CsId, csb: CsbId) -> Arc<SessionKey> {
        let derive = || Arc::new(SessionKey::for_rtcp(&self.key().master_key(cs, csb)));
        match self.key().purpose {
            Purpose::Gmk | Purpose::Pck => derive(),
            _ => self.sessions[service as usize].get_or_init(derive).clone(),
        }
    }

    /// Whether both would open the same packets.
    pub(crate) fn is_like(&self, other: &Self, service: Service) -> bool {
        let derivation = |version: &Self| {
            (
                version.fingerprint,
                version.key().id,
                version.key().cs_id(service, true),
            )
        };
        derivation(self) == derivation(other)
    }
}
