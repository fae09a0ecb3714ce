//! When a key may be used (TS 33.180 E.6).

use serde::{Deserialize, Serialize};

/// Wall-clock time, in milliseconds since 1970.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct UnixMillis(pub u64);

/// When a key may be used. The default is always.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Validity {
    /// The first moment of use, if there is one.
    pub activates_at: Option<UnixMillis>,
    /// The first moment at which the key is no longer used, if there is one.
    pub expires_at: Option<UnixMillis>,
    /// Whether the key is revoked, whatever the time.
    pub revoked: bool,
}

/// Whether a key may be used at some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum KeyState {
    /// Its activation time is still to come.
    Pending,
    /// It may be used.
    Active,
    /// Its expiry time has come.
    Expired,
    /// It has been revoked.
    Revoked,
}

impl Validity {
    /// The key's state at `now`.
    pub fn state(&self, now: UnixMillis) -> KeyState {
        if self.revoked {
            KeyState::Revoked
        } else if self.expires_at.is_some_and(|end| now >= end) {
            KeyState::Expired
        } else if self.activates_at.is_some_and(|start| now < start) {
            KeyState::Pending
        } else {
            KeyState::Active
        }
    }
}
