//! The ID of an event, as in the `id` field of server-sent events.

use std::{fmt, str::FromStr};

/// A place in the events of one run of one gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventId {
    /// Random, so that an ID from before a restart or from another node is never taken for ours.
    run: u64,
    /// How many events the run has had, up to and including this one.
    count: u64,
}

impl EventId {
    /// The place before the first event of a new run.
    pub(super) fn start_of_run() -> Self {
        Self {
            run: rand::random(),
            count: 0,
        }
    }

    /// The place `events` further on.
    #[must_use]
    pub fn after(self, events: u64) -> Self {
        Self {
            count: self.count + events,
            ..self
        }
    }

    /// How many events follow `earlier` up to this place. `None` if it is not on the way here.
    pub(super) fn since(self, earlier: Self) -> Option<u64> {
        if self.run != earlier.run {
            return None;
        }
        self.count.checked_sub(earlier.count)
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.run, self.count)
    }
}

impl FromStr for EventId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (run, count) = text.split_once('-').ok_or(())?;
        Ok(Self {
            run: u64::from_str_radix(run, 16).map_err(drop)?,
            count: count.parse().map_err(drop)?,
        })
    }
}
