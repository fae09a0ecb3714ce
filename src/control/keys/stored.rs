//! A key as it is stored.

use serde::{Deserialize, Serialize};

use super::entry::{GmkLimit, KeyEntry, KeyVersion, Previous};
use crate::{
    control::{
        spec::{Hex, KeyPolicy, Origin, RegroupSpec, Timestamp, Uri},
        stored::{boxed, is_default, record},
    },
    keys::{CsId, Key, KeyId, KeySerial, Purpose, Secret, UnixMillis},
};

record! {
    /// A row of the table `keys`.
    struct KeyRecord for KeyEntry {
        current: VersionRecord,
        previous: Option<Box<PreviousRecord>> as boxed,
        #[serde(rename = "terms")]
        policy: PolicyRecord,
        regroup: Option<Box<RegroupRecord>> as boxed,
        #[serde(skip_serializing_if = "Option::is_none")]
        gmk_limit: Option<GmkLimit>,
        #[serde(default, skip_serializing_if = "is_default")]
        withdrawn_ids: Vec<u32>,
    }
}

record! {
    struct PreviousRecord for Previous {
        #[serde(rename = "material")]
        version: VersionRecord,
        replaced_at: UnixMillis,
        expires_at: Option<UnixMillis>,
        #[serde(skip_serializing_if = "Option::is_none")]
        regroup: Option<Box<RegroupRecord>> as boxed,
    }
}

record! {
    struct PolicyRecord for KeyPolicy {
        groups: Vec<Uri>,
        #[serde(skip_serializing_if = "Option::is_none")]
        user: Option<Uri>,
        activates_at: Option<Timestamp>,
        expires_at: Option<Timestamp>,
        revoked: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        generated: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        received: Option<Box<OriginRecord>> as boxed,
    }
}

record! {
    struct OriginRecord for Origin {
        from: Uri,
        sent_at: Timestamp,
        text: String,
    }
}

record! {
    struct RegroupRecord for RegroupSpec {
        gmk: String,
        seed: Option<Hex<Secret<16>>>,
        group: Uri,
    }
    omit { encrypted_seed }
}

#[derive(Serialize, Deserialize)]
struct VersionRecord {
    serial: KeySerial,
    id: Hex<KeyId>,
    purpose: Purpose,
    cs_id: Option<u8>,
    key: Hex<Secret<16>>,
    rand: Hex<Secret<16>>,
}

impl From<VersionRecord> for KeyVersion {
    fn from(record: VersionRecord) -> Self {
        Self::new(
            Key {
                id: record.id.0,
                purpose: record.purpose,
                tgk: record.key.0,
                rand: record.rand.0,
                cs_id: record.cs_id.map(CsId),
            },
            record.serial,
        )
    }
}

impl From<KeyVersion> for VersionRecord {
    fn from(version: KeyVersion) -> Self {
        let Key {
            id,
            purpose,
            tgk,
            rand,
            cs_id,
        } = version.key().clone();
        Self {
            serial: version.live.serial,
            id: Hex(id),
            purpose,
            cs_id: cs_id.map(|cs| cs.0),
            key: Hex(tgk),
            rand: Hex(rand),
        }
    }
}
