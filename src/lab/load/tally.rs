//! What a generator has counted and timed.

use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use hdrhistogram::Histogram;
use serde::Serialize;

#[derive(Default)]
pub(super) struct Tally {
    pub elapsed: Duration,
    /// Used in that time by one thread.
    pub cpu: Duration,
    /// Voice packets that were due and never sent, because the generator was behind.
    pub skipped: u64,
    pub sent: u64,
    /// Copies that should come back.
    pub expected: u64,
    pub received: u64,
    /// Packets that came back and did not open.
    pub corrupt: u64,
    pub bad_sent: u64,
    /// Lost in the generator's own sockets.
    pub own_drops: u64,
    pub floor: FloorTally,
    /// From the planned send time to the kernel's stamp on arrival.
    pub latency: Times,
    /// From the planned send time to the real one.
    pub lag: Times,
    pub time_to_grant: Times,
}

#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct FloorTally {
    pub requests: u64,
    pub granted: u64,
    pub denied: u64,
    pub preempted: u64,
    pub messages_received: u64,
}

impl Tally {
    pub(super) fn merged(self, other: Self) -> Self {
        let (a, b) = (self.floor, other.floor);
        Self {
            elapsed: self.elapsed.max(other.elapsed),
            cpu: self.cpu.max(other.cpu),
            skipped: self.skipped + other.skipped,
            sent: self.sent + other.sent,
            expected: self.expected + other.expected,
            received: self.received + other.received,
            corrupt: self.corrupt + other.corrupt,
            bad_sent: self.bad_sent + other.bad_sent,
            own_drops: self.own_drops + other.own_drops,
            floor: FloorTally {
                requests: a.requests + b.requests,
                granted: a.granted + b.granted,
                denied: a.denied + b.denied,
                preempted: a.preempted + b.preempted,
                messages_received: a.messages_received + b.messages_received,
            },
            latency: Times(self.latency.0 + other.latency.0),
            lag: Times(self.lag.0 + other.lag.0),
            time_to_grant: Times(self.time_to_grant.0 + other.time_to_grant.0),
        }
    }
}

/// In microseconds.
pub(super) struct Times(Histogram<u64>);

#[derive(Clone, Copy, Serialize)]
pub(super) struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Default for Times {
    fn default() -> Self {
        const HOUR_US: u64 = 3_600_000_000;
        Self(Histogram::new_with_max(HOUR_US, 3).expect("these bounds are valid"))
    }
}

impl Times {
    pub(super) fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_micros() as u64);
    }

    /// `None` with no samples.
    pub(super) fn percentiles(&self) -> Option<Percentiles> {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| self.0.value_at_quantile(quantile));
        (!self.0.is_empty()).then_some(Percentiles {
            p50,
            p90,
            p99,
            p999,
            max,
        })
    }
}

/// Running totals over all threads.
#[derive(Default)]
pub(super) struct Progress {
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "sent {:>11}  received {:>11}",
            self.sent.load(Relaxed),
            self.received.load(Relaxed)
        )
    }
}
