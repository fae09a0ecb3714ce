//! A one-shot timer on the caller's clock.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub(in crate::floor) struct Timer(Option<Instant>);

impl Timer {
    pub(in crate::floor) const STOPPED: Self = Self(None);

    /// A timer too long for the clock to represent never fires.
    pub(in crate::floor) fn started(now: Instant, duration: Duration) -> Self {
        Self(now.checked_add(duration))
    }

    pub(in crate::floor) fn start(&mut self, now: Instant, duration: Duration) {
        *self = Self::started(now, duration);
    }

    pub(in crate::floor) fn start_if_stopped(&mut self, now: Instant, duration: Duration) {
        if self.0.is_none() {
            self.start(now, duration);
        }
    }

    pub(in crate::floor) fn stop(&mut self) {
        self.0 = None;
    }

    pub(in crate::floor) fn deadline(self) -> Option<Instant> {
        self.0
    }

    pub(in crate::floor) fn remaining(self, now: Instant) -> Option<Duration> {
        self.0
            .map(|deadline| deadline.saturating_duration_since(now))
    }

    pub(in crate::floor) fn is_due(self, now: Instant) -> bool {
        self.0.is_some_and(|deadline| deadline <= now)
    }

    /// Stops the timer if it is due, and says whether it was.
    pub(in crate::floor) fn fire(&mut self, now: Instant) -> bool {
        self.0.take_if(|deadline| *deadline <= now).is_some()
    }
}
