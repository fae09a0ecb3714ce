//! Where a hop's far end is, and the proof it takes to move it.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::{HopPlan, Path};

/// Unverifiable media may change port alone only after this much silence from the old one...
const MEDIA_SILENCE: Duration = Duration::from_secs(5);
/// ...and only this soon after a fresh floor message.
const PROOF_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Remote {
    signalled: SocketAddr,
    current: SocketAddr,
}

impl Remote {
    /// A latched address holds for as long as the signalled one that it corrected.
    fn new(path: Path, earlier: Option<Self>, nat: bool) -> Self {
        let kept = earlier.filter(|earlier| nat && earlier.signalled == path.remote);
        kept.unwrap_or(Self {
            signalled: path.remote,
            current: path.remote,
        })
    }

    fn move_to(&mut self, source: SocketAddr) -> bool {
        std::mem::replace(&mut self.current, source) != source
    }
}

/// The part of [`Addresses`] that outlives a change of plan or a restart.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Latch {
    media: Remote,
    floor: Remote,
    /// Where the newest authenticated floor message came from.
    proved: Option<IpAddr>,
    /// Floor control has moved and media has not followed yet.
    media_lags: bool,
}

#[derive(Debug)]
pub(super) struct Addresses {
    latch: Latch,
    nat: bool,
    multiplexed: bool,
    has_floor_control: bool,
    /// When floor control last gave a proof that media has not yet spent.
    proved_at: Option<Instant>,
    media_heard: Option<Instant>,
}

impl Addresses {
    pub fn new(plan: &HopPlan, earlier: Option<Latch>) -> Self {
        let floor = Remote::new(plan.floor, earlier.map(|latch| latch.floor), plan.nat);
        let same_floor = earlier.filter(|latch| latch.floor == floor);
        let multiplexed = plan.floor == plan.media;
        // Clear floor control can prove nothing, so media keeps to its signalled IP address.
        let given = plan.keys.is_empty().then_some(plan.floor.remote.ip());
        Self {
            latch: Latch {
                media: if multiplexed {
                    floor
                } else {
                    Remote::new(plan.media, earlier.map(|latch| latch.media), plan.nat)
                },
                floor,
                proved: given.or(same_floor.and_then(|latch| latch.proved)),
                media_lags: same_floor.is_some_and(|latch| latch.media_lags),
            },
            nat: plan.nat,
            multiplexed,
            has_floor_control: plan.has_floor_control,
            proved_at: None,
            media_heard: None,
        }
    }

    pub fn replan(&mut self, plan: &HopPlan) {
        *self = Self {
            media_heard: self.media_heard,
            proved_at: self.proved_at,
            ..Self::new(plan, Some(self.latch))
        };
    }

    pub fn latch(&self) -> Latch {
        self.latch
    }

    /// Of media, and of floor control.
    pub fn signalled(&self) -> [SocketAddr; 2] {
        [self.latch.media.signalled, self.latch.floor.signalled]
    }

    pub fn media(&self) -> SocketAddr {
        self.latch.media.current
    }

    pub fn floor(&self) -> SocketAddr {
        self.latch.floor.current
    }

    /// Takes note of the newest authenticated floor message. True if the address moved.
    pub fn prove_floor(&mut self, source: SocketAddr, now: Instant) -> bool {
        if !self.nat {
            return false;
        }
        self.latch.proved = Some(source.ip());
        self.proved_at = Some(now);
        let moved = self.latch.floor.move_to(source);
        if self.multiplexed {
            self.latch.media = self.latch.floor;
        } else {
            self.latch.media_lags |= moved;
        }
        moved
    }

    /// Whether media may move to `source` if its packet proves to be authentic.
    pub fn admits_proof_from(&self, source: SocketAddr) -> bool {
        self.nat && (!self.has_floor_control || self.latch.proved == Some(source.ip()))
    }

    /// Whether media that cannot be authenticated may move to `source` on floor control's proof.
    pub fn admits_unproved_from(&self, source: SocketAddr, now: Instant) -> bool {
        let since = |then: Instant| now.saturating_duration_since(then);
        let silent = self
            .media_heard
            .is_none_or(|heard| since(heard) >= MEDIA_SILENCE);
        let just_proved = self
            .proved_at
            .is_some_and(|proved| since(proved) < PROOF_LIFETIME);
        self.nat
            && !self.multiplexed
            && self.latch.proved == Some(source.ip())
            && (self.latch.media_lags || (silent && just_proved))
    }

    /// Takes note of media from a source that was admitted. True if the address moved.
    pub fn hear_media(&mut self, source: SocketAddr, now: Instant) -> bool {
        self.media_heard = Some(now);
        self.latch.media_lags &= self.latch.proved != Some(source.ip());
        let moved = self.latch.media.move_to(source);
        if moved {
            self.proved_at = None;
            if self.multiplexed {
                self.latch.floor = self.latch.media;
            }
        }
        moved
    }
}
