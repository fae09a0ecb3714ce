//! The base: an index that lies above all that has been sent under any key whose row was pruned.
//!
//! It rises by one a second, whatever is pruned, and a row can go once the base has passed its
//! limit. So a busy key cannot raise it for the others, and its cost over the years is known.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{CLOCK_RANGE, LOWEST_INDEX};
use crate::{keys::UnixMillis, srtp::SsrcPermutation};

/// Above every ordinary start of a store that has no base.
pub(super) const FIRST_BASE: u32 = LOWEST_INDEX + CLOCK_RANGE;
/// Reached after 25 years. The base then stops, and so does pruning.
pub(super) const LAST_BASE: u32 = 1 << 30;
/// A clock that jumps ahead costs no more indexes than this.
const MAX_STEP: u64 = 7 * 24 * 3600;
/// A wrong date, or a time under the first release, shortens the wait for pruning by no more than this.
const MAX_WAIT_STEP_MS: u64 = 24 * 3600 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Base {
    pub index: u32,
    pub raised_at: UnixMillis,
    /// Archived permutations are stored XOR this, so that all can be renewed at once.
    mask: u32,
}

impl Base {
    /// Where it would stand if it were raised now.
    pub(super) fn at(self, now: UnixMillis) -> u32 {
        let seconds = now.0.saturating_sub(self.raised_at.0) / 1000;
        let index = self.index.saturating_add(seconds.min(MAX_STEP) as u32);
        index.min(LAST_BASE).max(self.index)
    }

    /// Turns a permutation into its archived form, and back.
    pub(super) fn masked(self, permutation: SsrcPermutation) -> SsrcPermutation {
        SsrcPermutation(permutation.0 ^ self.mask)
    }
}

/// How far a store has come with pruning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// For how long releases that know of pruning have run on the store.
    waited_ms: u64,
    /// When that was last added to.
    counted_at: UnixMillis,
    /// `None` until pruning begins.
    pub base: Option<Base>,
}

impl Progress {
    pub(crate) fn waiting_from(now: UnixMillis) -> Self {
        Self {
            waited_ms: 0,
            counted_at: now,
            base: None,
        }
    }

    /// Raises the base, or sets the first one once `wait` is over.
    pub(crate) fn advanced(self, wait: Duration, now: UnixMillis) -> Self {
        let step = now
            .0
            .saturating_sub(self.counted_at.0)
            .min(MAX_WAIT_STEP_MS);
        let waited_ms = self.waited_ms.saturating_add(step);
        let base = match self.base {
            Some(base) => Some(Base {
                index: base.at(now),
                raised_at: now,
                ..base
            }),
            None if Duration::from_millis(waited_ms) >= wait => Some(Base {
                index: FIRST_BASE,
                raised_at: now,
                mask: 0,
            }),
            None => None,
        };
        Self {
            waited_ms,
            counted_at: now,
            base,
        }
    }

    /// Gives every archived key a new permutation, as a restore does to the keys that have rows.
    pub(crate) fn renew_permutations(&mut self) {
        if let Some(base) = &mut self.base {
            base.mask = rand::random();
        }
    }

    /// The progress of a store that takes in another, whose base is `other`.
    pub(crate) fn raised_to(self, other: Base) -> Self {
        let own = self.base.unwrap_or(other);
        let base = Base {
            index: own.index.max(other.index),
            ..own
        };
        Self {
            base: Some(base),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_jump_of_the_clock_ends_the_wait() {
        let day = |number: u64| UnixMillis(number * MAX_WAIT_STEP_MS);
        let wait = Duration::from_millis(day(3).0);
        let mut progress = Progress::waiting_from(day(20_000));
        for number in [0, 20_000, 30_000] {
            progress = progress.advanced(wait, day(number));
            assert_eq!(progress.base, None);
        }
        assert!(progress.advanced(wait, day(30_001)).base.is_some());
    }
}
