//! The key document.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Hex, Timestamp, Uri};
use crate::{
    control::Error,
    keys::{Key, KeyId, KeyState, Purpose, Secret, Validity},
};

const MAX_GROUPS: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a key's fields")]
pub struct KeySpec {
    /// 8 hex digits. The first gives the purpose. Required unless the key is generated.
    #[schema(value_type = Option<String>, examples("2a000001"))]
    pub id: Option<Hex<KeyId>>,
    /// The gateway makes a key of this `purpose`, unless it has made one under this name.
    #[serde(default)]
    pub generate: bool,
    /// 32 hex digits. Required unless `regroup` is given.
    #[schema(value_type = Option<String>, write_only)]
    pub key: Option<Hex<Secret<16>>>,
    /// 32 hex digits. A regroup key has its GMK's unless given.
    #[schema(value_type = Option<String>, write_only)]
    pub rand: Option<Hex<Secret<16>>>,
    /// Overrides the ID's purpose tag.
    pub purpose: Option<Purpose>,
    /// Overrides the CS-ID. For a PCK it is the initiator's, and the receiver's is the next.
    pub cs_id: Option<u8>,
    /// If not empty, only calls of these groups may use the key.
    #[serde(default)]
    pub groups: Vec<Uri>,
    /// If given, only this user's legs may have the key as their `floor_key`.
    pub user: Option<Uri>,
    pub activates_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    #[serde(default)]
    pub revoked: bool,
    pub regroup: Option<RegroupSpec>,
    #[serde(skip)]
    pub received: Option<Origin>,
}

impl KeySpec {
    pub fn of(key: &Key) -> Self {
        let (id, secret, rand) = (
            Some(Hex(key.id)),
            Some(Hex(key.tgk.clone())),
            Some(Hex(key.rand.clone())),
        );
        Self {
            id,
            key: secret,
            rand,
            purpose: Some(key.purpose),
            cs_id: key.cs_id.map(|cs| cs.0),
            ..Self::default()
        }
    }
}

/// The fields of a key that a `PATCH` may change. Null removes one.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, expecting = "a key's fields")]
pub struct KeyPatch {
    pub cs_id: Option<u8>,
    pub groups: Vec<Uri>,
    pub user: Option<Uri>,
    pub activates_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
}

/// The I_MESSAGE that a key came in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Origin {
    pub from: Uri,
    pub sent_at: Timestamp,
    pub text: String,
}

impl Origin {
    pub const MAX_TEXT_CHARS: usize = 255;
}

/// A CSK or SPK, as it protects one user's signalling.
#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields key and user")]
pub struct SignallingKey {
    pub key: String,
    /// By default the key's own `user`.
    pub user: Option<Uri>,
    /// The host part of encrypted URIs.
    pub domain: Option<String>,
}

/// A seed as the regroup's initiator sends it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields key and xml")]
pub struct EncryptedSeed {
    /// The name of the initiator's CSK.
    pub key: String,
    pub user: Option<Uri>,
    pub xml: String,
}

/// Derives the key from a GMK, once, when it is put. It ends no later than that GMK.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields gmk, seed and group")]
pub struct RegroupSpec {
    pub gmk: String,
    /// 32 hex digits.
    #[schema(value_type = Option<String>, write_only)]
    pub seed: Option<Hex<Secret<16>>>,
    /// In place of `seed`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encrypted_seed: Option<EncryptedSeed>,
    pub group: Uri,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RegroupOrigin {
    pub gmk: String,
    pub group: Uri,
}

/// When and for whom a key may be used.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Terms)]
pub struct KeyPolicy {
    pub groups: Vec<Uri>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Uri>,
    pub activates_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
    /// The gateway has made the key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub generated: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub received: Option<Box<Origin>>,
}

impl KeyPolicy {
    pub fn check(&self) -> Result<(), Error> {
        if self.groups.len() > MAX_GROUPS {
            return Err(Error::invalid(
                "groups",
                format!("a key serves at most {MAX_GROUPS} named groups"),
            ));
        }
        if let (Some(start), Some(end)) = (self.activates_at, self.expires_at)
            && end.0 <= start.0
        {
            return Err(Error::invalid(
                "expires_at",
                "must be later than activates_at",
            ));
        }
        Ok(())
    }

    pub fn validity(&self) -> Validity {
        Validity {
            activates_at: self.activates_at.map(|at| at.0),
            expires_at: self.expires_at.map(|at| at.0),
            revoked: self.revoked,
        }
    }
}

/// A key as the API shows it: without its secrets.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct KeyView {
    pub name: String,
    pub id: String,
    pub purpose: Purpose,
    pub cs_id: Option<u8>,
    #[serde(flatten)]
    pub policy: KeyPolicy,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub regroup: Option<RegroupOrigin>,
    /// A regroup key expires at this time, whatever its own `expires_at`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gmk_expires_at: Option<Timestamp>,
    pub state: KeyState,
    /// Its next SRTCP indexes may have been used before a restore, so it must be replaced. A node of a
    /// cluster says so only of keys that it has sent under.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub in_doubt: bool,
    /// How many more SRTCP packets it can protect. Absent until the gateway has sent under it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub indexes_left: Option<u32>,
    /// How many seconds those last at the present rate. Absent while none is being spent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub indexes_left_s: Option<u64>,
}
