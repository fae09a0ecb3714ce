//! Watches how full etcd is, so that checkpoints stop while there is room for everything else.
//!
//! An etcd that has reached its quota may refuse every put, and so every revocation and takeover.

use std::{sync::Arc, time::Duration};

use super::{Cluster, lock};
use crate::cluster::etcd::Space;

/// The share of the quota at which checkpoints stop.
const PAUSE_AT: f64 = 0.8;
/// The share below which they start again.
const RESUME_BELOW: f64 = 0.75;
const MIN_INTERVAL: Duration = Duration::from_secs(5);
/// So that a member serves at most ten measurements a second, however many nodes there are.
const INTERVAL_PER_NODE: Duration = Duration::from_millis(100);

/// The last measurement of etcd's size, and what follows from it.
#[derive(Clone, Copy, Default)]
pub(crate) struct SpaceUse {
    /// `None` while etcd does not tell.
    pub space: Option<Space>,
    pub pauses_checkpoints: bool,
}

impl SpaceUse {
    /// Without a measurement checkpoints go on, or a pause could last for ever.
    fn after(self, space: Option<Space>) -> Self {
        let limit = if self.pauses_checkpoints {
            RESUME_BELOW
        } else {
            PAUSE_AT
        };
        Self {
            space,
            pauses_checkpoints: space.is_some_and(|space| space.share() >= limit),
        }
    }
}

impl Cluster {
    pub(crate) fn space_use(&self) -> SpaceUse {
        *lock(&self.space_use)
    }

    /// Runs until [`Self::end`].
    pub(super) fn watch_space(self: Arc<Self>) {
        let mut failures = 0;
        while !lock(&self.presence).ended {
            match self.etcd.space() {
                Ok(space) => {
                    failures = 0;
                    self.note_space(Some(space));
                }
                Err(error) if self.is_in_contact() => {
                    failures += 1_u64;
                    // The first may be the start of an outage, which the heartbeat reports.
                    if failures == 2 {
                        tracing::warn!(%error, "cannot tell how full etcd is, so checkpoints may fill it");
                        self.note_space(None);
                    }
                }
                Err(_) => {}
            }
            let nodes = self.view().nodes().len() as u32;
            self.clock
                .sleep(MIN_INTERVAL.max(INTERVAL_PER_NODE * nodes));
        }
    }

    fn note_space(&self, space: Option<Space>) {
        let earlier = self.space_use();
        let present = earlier.after(space);
        let percent = space.map(|space| (space.share() * 100.0) as u64);
        match (earlier.pauses_checkpoints, present.pauses_checkpoints) {
            (false, true) => tracing::error!(
                percent,
                "etcd is nearly full, so checkpoints are paused; compact it, or raise its quota"
            ),
            (true, false) => tracing::info!(percent, "checkpoints are stored again"),
            _ => {}
        }
        *lock(&self.space_use) = present;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_starts_at_four_fifths_and_ends_below_three_quarters() {
        let mut space_use = SpaceUse::default();
        for (used, pauses) in [
            (79, false),
            (80, true),
            (75, true),
            (74, false),
            (79, false),
            (99, true),
        ] {
            let quota = Some(100);
            space_use = space_use.after(Some(Space { used, quota }));
            assert_eq!(space_use.pauses_checkpoints, pauses, "{used}");
        }
        let unlimited = Space {
            used: u64::MAX,
            quota: None,
        };
        for space in [None, Some(unlimited)] {
            assert!(!space_use.after(space).pauses_checkpoints);
        }
    }
}
