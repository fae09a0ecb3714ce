//! The time by which a node judges leases and its contact with etcd.

use std::{
    thread,
    time::{Duration, Instant},
};

/// A monotonic clock. Tests supply one that they can move forward.
pub trait Clock: Send + Sync {
    fn now(&self) -> Instant;

    /// Pauses a loop that polls or retries. It may return early.
    fn sleep(&self, time: Duration);

    fn since(&self, earlier: Instant) -> Duration {
        self.now().saturating_duration_since(earlier)
    }
}

/// The operating system's clock.
pub(super) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn sleep(&self, time: Duration) {
        thread::sleep(time);
    }
}
