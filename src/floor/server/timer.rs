//! A one-shot timer on the caller's clock.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub(super) struct Timer(Option<Instant>);

impl Timer {
    pub(super) const STOPPED: Self = Self(None);

    /// A timer too long for the clock to represent never fires.
    pub(super) fn started(now: Instant, duration: Duration) -> Self {
        Self(now.checked_add(duration))
    }

    pub(super) fn start(&mut self, now: Instant, duration: Duration) {
        *self = Self::started(now, duration);
    }

    pub(super) fn start_if_stopped(&mut self, now: Instant, duration: Duration) {
        if self.0.is_none() {
            self.start(now, duration);
        }
    }

    pub(super) fn stop(&mut self) {
        self.0 = None;
    }

    pub(super) fn deadline(self) -> Option<Instant> {
        self.0
    }

    pub(super) fn remaining(self, now: Instant) -> Option<Duration> {
        self.0
            .map(|deadline| deadline.saturating_duration_since(now))
    }

    pub(super) fn is_due(self, now: Instant) -> bool {
        self.0.is_some_and(|deadline| deadline <= now)
    }

    /// Stops the timer if it is due, and says whether it was.
    pub(super) fn fire(&mut self, now: Instant) -> bool {
        self.0.take_if(|deadline| *deadline <= now).is_some()
    }
}
