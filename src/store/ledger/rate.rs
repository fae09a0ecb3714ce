//! How fast a key's indexes are spent, and how long the rest will last.

use std::time::Duration;

use crate::keys::UnixMillis;

/// The rate is the mean over one to two of these. A cluster's counter moves in blocks that last
/// about as long, so a shorter period would mistake a block for a burst.
const PERIOD_MS: u64 = 3_600_000;
/// The first burst under a key is spread over this time.
const MIN_SPAN_MS: u64 = 10_000;

/// What is left of a key's SRTCP indexes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct IndexesLeft {
    pub count: u32,
    /// How long they last at the present rate. `None` while none is being spent.
    pub time: Option<Duration>,
}

impl IndexesLeft {
    pub(crate) fn seconds(self) -> Option<u64> {
        self.time.map(|time| time.as_secs())
    }

    /// The lesser count and the lesser time, which may be of different keys.
    pub(crate) fn least(self, other: Self) -> Self {
        Self {
            count: self.count.min(other.count),
            time: self.time.into_iter().chain(other.time).min(),
        }
    }
}

/// Where a counter stood at the starts of this period and the last.
#[derive(Debug)]
pub(crate) struct RateMeter {
    older: Sample,
    newer: Sample,
}

#[derive(Clone, Copy, Debug)]
struct Sample {
    next: u32,
    at: UnixMillis,
}

impl RateMeter {
    pub(super) fn new(next: u32, at: UnixMillis) -> Self {
        let sample = Sample { next, at };
        Self {
            older: sample,
            newer: sample,
        }
    }

    pub(super) fn sample(&mut self, next: u32, now: UnixMillis) {
        match now.0.checked_sub(self.newer.at.0) {
            Some(age) if age < PERIOD_MS => {}
            Some(age) if age < 2 * PERIOD_MS => {
                self.older = self.newer;
                self.newer = Sample { next, at: now };
            }
            // The gateway has been idle, or the clock has been set.
            _ => *self = Self::new(next, now),
        }
    }

    /// What is left for a counter that stands at `next` and stops at `end`.
    pub(super) fn forecast(&self, next: u32, end: u32, now: UnixMillis) -> IndexesLeft {
        let count = end.saturating_sub(next);
        let spent = next.saturating_sub(self.older.next);
        let span_ms = now.0.saturating_sub(self.older.at.0).max(MIN_SPAN_MS);
        let time_ms = match count {
            0 => Some(0),
            _ => span_ms
                .saturating_mul(count.into())
                .checked_div(spent.into()),
        };
        IndexesLeft {
            count,
            time: time_ms.map(Duration::from_millis),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const END: u32 = 1 << 31;

    /// Spends `rate` indexes a second for `minutes`, and returns the rate that the forecast implies.
    fn spend(meter: &mut RateMeter, at: &mut Sample, rate: u32, minutes: u32) -> Option<u64> {
        for _ in 0..minutes {
            at.next += 60 * rate;
            at.at.0 += 60_000;
            meter.sample(at.next, at.at);
        }
        let left = meter.forecast(at.next, END, at.at);
        assert_eq!(left.count, END - at.next);
        left.time.map(|time| u64::from(left.count) / time.as_secs())
    }

    #[test]
    fn the_forecast_follows_the_rate_of_the_last_two_hours() {
        let mut meter = RateMeter::new(1 << 24, UnixMillis(1 << 40));
        let mut at = meter.newer;
        assert_eq!(spend(&mut meter, &mut at, 0, 0), None);
        assert_eq!(spend(&mut meter, &mut at, 100, 600), Some(100));
        assert_eq!(spend(&mut meter, &mut at, 20_000, 20), Some(5075));
        assert_eq!(spend(&mut meter, &mut at, 20_000, 100), Some(20_000));
        assert_eq!(spend(&mut meter, &mut at, 0, 120), None);
    }

    #[test]
    fn a_long_pause_or_a_clock_that_is_set_back_does_not_hide_the_rate() {
        for step in [1 << 30, -(1 << 30)] {
            let mut meter = RateMeter::new(1 << 24, UnixMillis(1 << 40));
            let mut at = meter.newer;
            at.at.0 = at.at.0.saturating_add_signed(step);
            assert_eq!(spend(&mut meter, &mut at, 5000, 3), Some(5000));
        }
    }
}
