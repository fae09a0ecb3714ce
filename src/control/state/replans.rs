//! The calls that have yet to follow a change to one of their keys.
//!
//! A key may serve every leg there is. Planning them all in one batch would hold up every other
//! change, so a batch plans about [`SLICE`] legs, and the rest wait here. Meanwhile they go on under
//! the replaced material. Revocation needs no plan, and so never waits.

use std::collections::{BTreeSet, VecDeque};

use crate::{control::calls::KeyUse, media::Name};

/// The legs that one batch plans anew because of keys.
const SLICE: usize = 500;

/// A place in the queue of [`Replans`]. Places are numbered from the start of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(usize);

/// A queue of parts of calls, none larger than a slice.
#[derive(Default)]
pub(super) struct Replans {
    queue: VecDeque<KeyUse>,
    /// How many parts have left the queue.
    finished: usize,
    /// How many at its front have been planned by the present batch.
    taken: usize,
    /// The work of the present batch, in legs.
    spent: usize,
    /// The store has refused the last slice.
    is_paused: bool,
    /// The calls that could not be planned.
    failed: BTreeSet<Name>,
}

impl Replans {
    /// Whether the present batch has room for all of `uses`. If so, they count against it.
    pub(super) fn admit(&mut self, uses: &[KeyUse]) -> bool {
        let spent = self.spent + uses.iter().map(cost).sum::<usize>();
        if spent <= SLICE {
            self.spent = spent;
        }
        spent <= SLICE
    }

    pub(super) fn push(&mut self, mut user: KeyUse) {
        // The settings come last. They open voice under the new key, and a leg that lacks its
        // GUK-ID for that key could not be held to it.
        while user.legs.len() > SLICE {
            self.queue.push_back(KeyUse {
                call: user.call.clone(),
                worker: user.worker,
                in_settings: false,
                legs: user.legs.split_off(user.legs.len() - SLICE),
            });
        }
        self.queue.push_back(user);
    }

    /// The next part, while the present batch has room.
    pub(super) fn take(&mut self) -> Option<(Place, KeyUse)> {
        if self.spent >= SLICE {
            return None;
        }
        let user = self.queue.get(self.taken)?.clone();
        let place = Place(self.finished + self.taken);
        self.spent += cost(&user);
        self.taken += 1;
        Some((place, user))
    }

    pub(super) fn has_work(&self) -> bool {
        !self.queue.is_empty() || !self.failed.is_empty()
    }

    /// Whether any of these calls is queued, or has failed.
    pub(super) fn holds_any(&self, uses: &[KeyUse]) -> bool {
        let queued: BTreeSet<_> = self.queue.iter().map(|part| &part.call).collect();
        uses.iter()
            .any(|it| queued.contains(&it.call) || self.failed.contains(&it.call))
    }

    pub(super) fn is_due(&self) -> bool {
        !self.queue.is_empty() && !self.is_paused
    }

    /// Every earlier place has been dealt with.
    pub(super) fn front(&self) -> Place {
        Place(self.finished)
    }

    /// The place that the next part will get.
    pub(super) fn end(&self) -> Place {
        Place(self.finished + self.queue.len())
    }

    pub(super) fn note_failure(&mut self, call: Name) {
        self.failed.insert(call);
    }

    pub(super) fn take_failed(&mut self) -> BTreeSet<Name> {
        std::mem::take(&mut self.failed)
    }

    pub(super) fn resume(&mut self) {
        self.is_paused = false;
    }

    pub(super) fn savepoint(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn roll_back(&mut self, savepoint: usize) {
        self.queue.truncate(savepoint);
    }

    /// What the present batch has taken is to be planned again, after [`Self::resume`].
    pub(super) fn abort(&mut self) {
        self.is_paused |= self.taken > 0;
        self.taken = 0;
    }

    pub(super) fn confirm(&mut self) {
        self.queue.drain(..self.taken);
        self.finished += self.taken;
        self.taken = 0;
        self.spent = 0;
    }
}

fn cost(user: &KeyUse) -> usize {
    user.legs.len().max(1)
}

#[cfg(test)]
mod tests;
