//! Where a key without a row starts.
//!
//! It is new, or has been pruned, or was used in a time that a lost or restored store does not
//! know of. The base sees to the second case. For the third there is only an estimate, the *head
//! start*. A row stays until the base has made up for its head start, so keys that come in large
//! numbers get one only on the day after a start or a restore.

use std::time::Duration;

use super::{
    Base, CLOCK_RANGE, Downtime, LOWEST_INDEX, MAX_SKIP, MIN_BLOCK, Usage, base::FIRST_BASE,
};
use crate::keys::UnixMillis;

const HEAD_START_MS: u64 = 24 * 3600 * 1000;

/// What this run knows of indexes that may have been used without a row to tell of it.
#[derive(Debug, Default)]
pub(super) struct FirstIndex {
    started_at: UnixMillis,
    /// What a key could have used since the store's last write.
    skip: u32,
    restored_at: Option<UnixMillis>,
}

impl FirstIndex {
    pub(super) fn after(downtime: Downtime, now: UnixMillis) -> Self {
        Self {
            started_at: now,
            skip: downtime.skip(MIN_BLOCK).min(MAX_SKIP) as u32,
            restored_at: None,
        }
    }

    pub(super) fn note_restore(&mut self, now: UnixMillis) {
        self.restored_at = Some(now);
    }

    pub(super) fn get(&self, base: Option<Base>, usage: Usage, now: UnixMillis) -> u32 {
        match base {
            Some(base) => base.at(now).saturating_add(self.head_start(usage, now)),
            // What was lost may have had a base.
            None if self.follows_restore(usage, now) => FIRST_BASE + self.head_start(usage, now),
            None => LOWEST_INDEX + by_clock(now),
        }
    }

    /// How far above the base a key starts. After a known restore, that is a whole `CLOCK_RANGE`
    /// above any ordinary start, whatever the clock says.
    pub(super) fn head_start(&self, usage: Usage, now: UnixMillis) -> u32 {
        if self.follows_restore(usage, now) {
            by_clock(now) + 2 * CLOCK_RANGE
        } else if usage == Usage::ServerSrtcp {
            by_clock(now)
        } else if is_recent(self.started_at, now) {
            self.skip
        } else {
            0
        }
    }

    fn follows_restore(&self, usage: Usage, now: UnixMillis) -> bool {
        self.restored_at
            .is_some_and(|at| usage == Usage::ServerSrtcp || is_recent(at, now))
    }
}

/// Starting by the clock puts a key ahead of moderate use in the past.
fn by_clock(now: UnixMillis) -> u32 {
    let since_epoch = Downtime {
        elapsed: Duration::from_millis(now.0),
        copied: false,
    };
    (since_epoch.skip(MIN_BLOCK) % u64::from(CLOCK_RANGE)) as u32
}

fn is_recent(at: UnixMillis, now: UnixMillis) -> bool {
    now.0.saturating_sub(at.0) < HEAD_START_MS
}
