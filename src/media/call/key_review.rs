//! What a call knows of keys that it does not open packets with, and of when its keys change.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    keys::{KeyId, LiveKey, UnixMillis},
    media::Now,
    srtp::rtp::Layout,
};

/// A timer for a far time is set again this often, in case the wall clock has been stepped.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// When a key of one of the call's hops next becomes active or expires.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyReview {
    wall: Duration,
    pub deadline: Instant,
}

impl KeyReview {
    pub(crate) fn at(change: UnixMillis, now: Now) -> Self {
        let wall = Duration::from_millis(change.0);
        Self {
            wall,
            deadline: now.instant + wall.saturating_sub(now.wall).min(LONGEST_WAIT),
        }
    }

    pub(crate) fn earliest(self, other: Self) -> Self {
        Self {
            wall: self.wall.min(other.wall),
            deadline: self.deadline.min(other.deadline),
        }
    }

    pub(crate) fn is_due(self, now: Now) -> bool {
        self.wall <= now.wall || self.deadline <= now.instant
    }
}

/// The media keys that a call in opaque mode lists. Their IDs can be read in the packets.
#[derive(Debug, Default)]
pub(crate) struct OpaqueKeys {
    pub listed: Box<[Arc<LiveKey>]>,
    /// Of the revoked or expired material that the listed keys have replaced.
    pub withdrawn: Box<[KeyId]>,
}

impl OpaqueKeys {
    /// Whether the packet's MKI names a listed or withdrawn key, and none that may be used.
    #[inline]
    pub(crate) fn forbid(&self, packet: &[u8], now: Now) -> bool {
        if self.listed.is_empty() {
            return false;
        }
        let ids = Layout::MKI_DISTANCES.map(|distance| KeyId::from_tail(packet, distance));
        let named = || {
            self.listed
                .iter()
                .filter(|it| ids.contains(&Some(it.key.id)))
        };
        let is_withdrawn = || self.withdrawn.iter().any(|&id| ids.contains(&Some(id)));
        (named().next().is_some() || is_withdrawn())
            && !named().any(|it| it.is_active(now.unix_millis()))
    }
}
