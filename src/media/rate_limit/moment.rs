//! A point in time in half the room of an `Instant`, for state that every hop has.

use std::{
    ops::Add,
    time::{Duration, Instant},
};

/// Longer than anything that a hop waits for.
const LONG_AGO: Duration = Duration::from_secs(3600);

/// Nanoseconds on a pipeline's own clock. The default lies long before its first input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    /// `start` is the time of the pipeline's first input.
    pub(crate) fn of(now: Instant, start: Instant) -> Self {
        Self::default() + LONG_AGO + now.saturating_duration_since(start)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos() as u64))
    }
}
