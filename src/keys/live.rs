//! A key in use: the control plane changes its validity while packet workers read it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde::{Deserialize, Serialize};

use super::{Key, KeyState, UnixMillis, Validity};

/// Tells one installed key from every other, whatever their names and IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeySerial(pub u64);

#[derive(Debug)]
pub struct LiveKey {
    pub key: Key,
    pub serial: KeySerial,
    activates_at: AtomicU64,
    expires_at: AtomicU64,
    revoked: AtomicBool,
    withdrawn: AtomicBool,
}

impl LiveKey {
    pub fn new(key: Key, serial: KeySerial, validity: Validity) -> Self {
        let live = Self {
            key,
            serial,
            activates_at: 0.into(),
            expires_at: 0.into(),
            revoked: false.into(),
            withdrawn: false.into(),
        };
        live.set_validity(validity);
        live
    }

    pub fn set_validity(&self, validity: Validity) {
        self.revoked.store(validity.revoked, SeqCst);
        self.activates_at
            .store(validity.activates_at.map_or(0, |at| at.0), SeqCst);
        self.expires_at
            .store(validity.expires_at.map_or(u64::MAX, |at| at.0), SeqCst);
    }

    /// The key has been deleted, and is from now on unknown to whoever still holds it.
    pub fn withdraw(&self) {
        self.withdrawn.store(true, SeqCst);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(SeqCst)
    }

    pub fn activates_at(&self) -> UnixMillis {
        UnixMillis(self.activates_at.load(SeqCst))
    }

    /// When the clock alone will next change whether the key is active.
    pub fn next_change(&self, now: UnixMillis) -> Option<UnixMillis> {
        let times = [&self.activates_at, &self.expires_at].map(|at| at.load(SeqCst));
        let ahead = times.into_iter().filter(|&at| now.0 < at && at < u64::MAX);
        ahead.min().map(UnixMillis)
    }

    pub fn is_active(&self, now: UnixMillis) -> bool {
        let validity = Validity {
            activates_at: Some(self.activates_at()),
            expires_at: Some(UnixMillis(self.expires_at.load(SeqCst))),
            revoked: self.revoked.load(SeqCst),
        };
        validity.state(now) == KeyState::Active && !self.is_withdrawn()
    }
}
