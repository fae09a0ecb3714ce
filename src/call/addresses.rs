//! Where a hop's far end is, and the proof it takes to move it.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{HopPlan, Path, moment::Moment};
use crate::prefetch::prefetch;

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
    fn new(path: Path, earlier: Option<Self>) -> Self {
        let kept = earlier.filter(|earlier| earlier.signalled == path.remote);
        kept.unwrap_or(Self {
            signalled: path.remote,
            current: path.remote,
        })
    }

    fn move_to(&mut self, source: SocketAddr) -> bool {
        std::mem::replace(&mut self.current, source) != source
    }
}

/// The part of [`Roaming`] that outlives a change of plan or a restart.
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
    media: SocketAddr,
    floor: SocketAddr,
    /// Only a hop with `nat` has it.
    roaming: Option<Box<Roaming>>,
}

#[derive(Debug)]
struct Roaming {
    latch: Latch,
    multiplexed: bool,
    has_floor_control: bool,
    /// When floor control last gave a proof that media has not yet spent.
    proved_at: Moment,
    media_heard: Moment,
}

impl Addresses {
    pub fn new(plan: &HopPlan, earlier: Option<Latch>) -> Self {
        let mut addresses = Self {
            media: plan.media.remote,
            floor: plan.floor.remote,
            roaming: plan.nat.then(|| Box::new(Roaming::new(plan, earlier))),
        };
        addresses.roam(|_| false);
        addresses
    }

    pub fn replan(&mut self, plan: &HopPlan) {
        let earlier = std::mem::replace(self, Self::new(plan, self.latch()));
        if let (Some(new), Some(old)) = (&mut self.roaming, earlier.roaming) {
            (new.proved_at, new.media_heard) = (old.proved_at, old.media_heard);
        }
    }

    pub fn may_move(&self) -> bool {
        self.roaming.is_some()
    }

    pub fn prefetch(&self) {
        self.roaming.as_deref().into_iter().for_each(prefetch);
    }

    pub fn latch(&self) -> Option<Latch> {
        self.roaming.as_ref().map(|roaming| roaming.latch)
    }

    /// Of media, and of floor control.
    pub fn signalled(&self) -> [SocketAddr; 2] {
        self.latch().map_or([self.media, self.floor], |latch| {
            [latch.media.signalled, latch.floor.signalled]
        })
    }

    pub fn media(&self) -> SocketAddr {
        self.media
    }

    pub fn floor(&self) -> SocketAddr {
        self.floor
    }

    /// Takes note of the newest authenticated floor message. True if the address moved.
    pub fn prove_floor(&mut self, source: SocketAddr, now: Moment) -> bool {
        self.roam(|roaming| roaming.prove_floor(source, now))
    }

    /// Whether media may move to `source` if its packet proves to be authentic.
    pub fn admits_proof_from(&self, source: SocketAddr) -> bool {
        self.roaming.as_ref().is_some_and(|roaming| {
            !roaming.has_floor_control || roaming.latch.proved == Some(source.ip())
        })
    }

    /// Whether media that cannot be authenticated may move to `source` on floor control's proof.
    pub fn admits_unproved_from(&self, source: SocketAddr, now: Moment) -> bool {
        self.roaming.as_ref().is_some_and(|roaming| {
            let silent = now >= roaming.media_heard + MEDIA_SILENCE;
            let just_proved = now < roaming.proved_at + PROOF_LIFETIME;
            !roaming.multiplexed
                && roaming.latch.proved == Some(source.ip())
                && (roaming.latch.media_lags || (silent && just_proved))
        })
    }

    /// Takes note of media from a source that was admitted. True if the address moved.
    pub fn hear_media(&mut self, source: SocketAddr, now: Moment) -> bool {
        self.roam(|roaming| roaming.hear_media(source, now))
    }

    fn roam(&mut self, step: impl FnOnce(&mut Roaming) -> bool) -> bool {
        self.roaming.as_deref_mut().is_some_and(|roaming| {
            let moved = step(roaming);
            (self.media, self.floor) = (roaming.latch.media.current, roaming.latch.floor.current);
            moved
        })
    }
}

impl Roaming {
    fn new(plan: &HopPlan, earlier: Option<Latch>) -> Self {
        let floor = Remote::new(plan.floor, earlier.map(|latch| latch.floor));
        let same_floor = earlier.filter(|latch| latch.floor == floor);
        let multiplexed = plan.floor == plan.media;
        // Clear floor control can prove nothing, so media keeps to its signalled IP address.
        let given = plan.keys.is_empty().then_some(plan.floor.remote.ip());
        Self {
            latch: Latch {
                media: if multiplexed {
                    floor
                } else {
                    Remote::new(plan.media, earlier.map(|latch| latch.media))
                },
                floor,
                proved: given.or(same_floor.and_then(|latch| latch.proved)),
                media_lags: same_floor.is_some_and(|latch| latch.media_lags),
            },
            multiplexed,
            has_floor_control: plan.has_floor_control,
            proved_at: Moment::default(),
            media_heard: Moment::default(),
        }
    }

    fn prove_floor(&mut self, source: SocketAddr, now: Moment) -> bool {
        self.latch.proved = Some(source.ip());
        self.proved_at = now;
        let moved = self.latch.floor.move_to(source);
        if self.multiplexed {
            self.latch.media = self.latch.floor;
        } else {
            self.latch.media_lags |= moved;
        }
        moved
    }

    fn hear_media(&mut self, source: SocketAddr, now: Moment) -> bool {
        self.media_heard = now;
        self.latch.media_lags &= self.latch.proved != Some(source.ip());
        let moved = self.latch.media.move_to(source);
        if moved {
            self.proved_at = Moment::default();
            if self.multiplexed {
                self.latch.floor = self.latch.media;
            }
        }
        moved
    }
}
