//! Rate limits, as the generic cell rate algorithm: a bucket is one point in time.

pub(super) mod moment;

use std::time::Duration;

use moment::Moment;

/// A full bucket holds this much time's worth of its rate.
const BURST: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    interval: Duration,
}

impl Rate {
    /// Zero means no limit.
    pub(crate) fn per_second(count: u32) -> Self {
        Self {
            interval: Duration::from_nanos(
                1_000_000_000_u32.checked_div(count).unwrap_or(0).into(),
            ),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Bucket {
    full_at: Moment,
}

impl Bucket {
    pub(crate) fn is_full(self, now: Moment) -> bool {
        self.full_at <= now
    }

    pub(crate) fn has_room(self, now: Moment) -> bool {
        self.full_at < now + BURST
    }

    /// Takes `cost` units, unless the bucket is empty.
    pub(crate) fn take(&mut self, rate: Rate, cost: u32, now: Moment) -> bool {
        let room = self.has_room(now);
        if room {
            self.charge(rate, cost, now);
        }
        room
    }

    /// Takes `cost` units for what has been done already, even from an empty bucket.
    pub(crate) fn charge(&mut self, rate: Rate, cost: u32, now: Moment) {
        self.full_at = self.full_at.max(now) + rate.interval * cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_the_rate() {
        let (mut bucket, start) = (Bucket::default(), Moment::default());
        let mut taken = |rate, now| {
            (0..1000)
                .filter(|_| bucket.take(Rate::per_second(rate), 1, now))
                .count()
        };
        assert_eq!(taken(50, start), 200);
        assert_eq!(taken(50, start + Duration::from_secs(1)), 50);
        assert_eq!(taken(0, start + Duration::from_secs(2)), 1000);
    }
}
