//! A named key: its material, its terms, and the material that it replaced.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::{
    control::spec::{Hex, KeyPolicy, KeyView, RegroupOrigin, RegroupSpec, Timestamp},
    keys::{
        CsId, CsbId, Fingerprint, Key, KeyId, KeySerial, KeyState, LiveKey, Purpose, Secret,
        Service, UnixMillis, Validity,
    },
    srtp::SessionKey,
    store::{IndexesLeft, Ledger},
};

/// How long replaced material stays acceptable once its successor is active.
const GRACE_MS: u64 = 5 * 60 * 1000;
const MAX_WITHDRAWN_IDS: usize = 4;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct KeyEntry {
    pub current: KeyVersion,
    pub previous: Option<Box<Previous>>,
    pub terms: KeyPolicy,
    pub regroup: Option<Box<RegroupSpec>>,
    /// Only for a regroup key. Earlier releases store none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gmk_limit: Option<GmkLimit>,
    /// The IDs of media keys that were revoked or expired when the name got new material, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub withdrawn_ids: Vec<u32>,
}

/// When the GMK material that a regroup key is derived from ends.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct GmkLimit {
    pub expires_at: Option<UnixMillis>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Previous {
    pub material: KeyVersion,
    pub replaced_at: UnixMillis,
    pub expires_at: Option<UnixMillis>,
    /// What the material was derived from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub regroup: Option<Box<RegroupSpec>>,
}

impl KeyEntry {
    /// The current material, then the previous.
    pub fn materials(&self) -> impl Iterator<Item = &KeyVersion> {
        std::iter::once(&self.current)
            .chain(self.previous.iter().map(|previous| &previous.material))
    }

    pub fn purpose(&self) -> Purpose {
        self.current.key().purpose
    }

    /// That of the current material: its terms, cut short by its GMK's if it has one.
    pub fn validity(&self) -> Validity {
        let own = self.terms.validity();
        Validity {
            expires_at: earlier_of(own.expires_at, self.gmk_expires_at()),
            ..own
        }
    }

    fn gmk_expires_at(&self) -> Option<UnixMillis> {
        self.gmk_limit?.expires_at
    }

    /// The GMKs that its materials are derived from.
    pub fn gmk_names(&self) -> impl Iterator<Item = &str> {
        let previous = self.previous.iter().flat_map(|previous| &previous.regroup);
        self.regroup
            .iter()
            .chain(previous)
            .map(|regroup| &*regroup.gmk)
    }

    /// The `withdrawn_ids` of the entry that replaces this one's material.
    pub fn withdrawn_ids_after(&self, now: UnixMillis) -> Vec<u32> {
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

    pub fn has_gmk_material(&self) -> bool {
        self.materials()
            .any(|material| material.key().purpose == Purpose::Gmk)
    }

    pub fn has_materials_of(&self, other: &Self) -> bool {
        let serial = |material: &KeyVersion| material.live.serial;
        self.materials()
            .map(serial)
            .eq(other.materials().map(serial))
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.has_materials_of(other)
            && self.terms == other.terms
            && self.gmk_limit == other.gmk_limit
            && self.previous_ends_at() == other.previous_ends_at()
            && self.gmk_names().eq(other.gmk_names())
    }

    pub fn validities(&self) -> impl Iterator<Item = (&Arc<LiveKey>, Validity)> {
        let previous = Validity {
            expires_at: self.previous_ends_at(),
            ..Validity::default()
        };
        self.materials()
            .map(|material| &material.live)
            .zip([self.validity(), previous])
    }

    pub fn previous_ends_at(&self) -> Option<UnixMillis> {
        let previous = self.previous.as_ref()?;
        let succeeded_at = previous
            .replaced_at
            .max(self.terms.validity().activates_at.unwrap_or_default());
        [
            Some(UnixMillis(succeeded_at.0 + GRACE_MS)),
            previous.expires_at,
            self.validity().expires_at,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn view(&self, name: &str, ledger: &Ledger, now: UnixMillis) -> KeyView {
        let key = self.current.key();
        let left = ledger.left(self.current.fingerprint, now);
        KeyView {
            name: name.to_owned(),
            id: key.id.to_string(),
            purpose: key.purpose,
            cs_id: key.cs_id.map(|cs| cs.0),
            terms: self.terms.clone(),
            regroup: self.regroup.as_ref().map(|regroup| RegroupOrigin {
                gmk: regroup.gmk.clone(),
                group: regroup.group.clone(),
            }),
            gmk_expires_at: self.gmk_expires_at().map(Timestamp),
            state: self.validity().state(now),
            indexes_left: left.map(|left| left.count),
            indexes_left_s: left.and_then(IndexesLeft::seconds),
        }
    }
}

/// `None` means never.
pub(super) fn earlier_of(a: Option<UnixMillis>, b: Option<UnixMillis>) -> Option<UnixMillis> {
    a.into_iter().chain(b).min()
}

/// One key, shared with the workers. It is valid for nothing until its terms are durable.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "MaterialRow", into = "MaterialRow")]
pub(super) struct KeyVersion {
    pub live: Arc<LiveKey>,
    pub fingerprint: Fingerprint,
    /// By service. One SPK may serve every hop there is.
    sessions: [OnceLock<Arc<SessionKey>>; 2],
}

impl KeyVersion {
    pub fn new(key: Key, serial: KeySerial) -> Self {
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

    pub fn key(&self) -> &Key {
        &self.live.key
    }

    pub fn rtcp_session(&self, service: Service, cs: CsId, csb: CsbId) -> Arc<SessionKey> {
        let derive = || Arc::new(SessionKey::for_rtcp(&self.key().master_key(cs, csb)));
        match self.key().purpose {
            Purpose::Gmk | Purpose::Pck => derive(),
            _ => self.sessions[service as usize].get_or_init(derive).clone(),
        }
    }

    /// Whether both would open the same packets.
    pub fn is_like(&self, other: &Self, service: Service) -> bool {
        let derivation = |material: &Self| {
            (
                material.fingerprint,
                material.key().id,
                material.key().cs_id(service, true),
            )
        };
        derivation(self) == derivation(other)
    }
}

#[derive(Serialize, Deserialize)]
struct MaterialRow {
    serial: KeySerial,
    id: Hex<KeyId>,
    purpose: Purpose,
    cs_id: Option<u8>,
    key: Hex<Secret<16>>,
    rand: Hex<Secret<16>>,
}

impl From<MaterialRow> for KeyVersion {
    fn from(row: MaterialRow) -> Self {
        Self::new(
            Key {
                id: row.id.0,
                purpose: row.purpose,
                tgk: row.key.0,
                rand: row.rand.0,
                cs_id: row.cs_id.map(CsId),
            },
            row.serial,
        )
    }
}

impl From<KeyVersion> for MaterialRow {
    fn from(material: KeyVersion) -> Self {
        let Key {
            id,
            purpose,
            tgk,
            rand,
            cs_id,
        } = material.key().clone();
        Self {
            serial: material.live.serial,
            id: Hex(id),
            purpose,
            cs_id: cs_id.map(|cs| cs.0),
            key: Hex(tgk),
            rand: Hex(rand),
        }
    }
}
