//! When a key may be used (TS 33.180 E.6).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Wall-clock time, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UnixMillis(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Validity {
    pub activates_at: Option<UnixMillis>,
    pub expires_at: Option<UnixMillis>,
    pub revoked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum KeyState {
    Pending,
    Active,
    Expired,
    Revoked,
}

impl Validity {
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
