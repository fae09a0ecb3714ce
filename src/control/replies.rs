//! The replies that the control thread owes.

use std::ops::Range;

use super::{Error, ErrorKind, State, state::replans::Place, thread::Reply};

/// Replies that wait for their batch, or for the calls that have yet to follow their change.
#[derive(Default)]
pub(super) struct Replies {
    /// Each with the places that its change has taken in the queue of such calls.
    batch: Vec<(Reply, Range<Place>)>,
    held: Vec<(Reply, Range<Place>)>,
}

impl Replies {
    /// Runs a change, and keeps its reply.
    pub(super) fn run(&mut self, change: impl FnOnce(&mut State) -> Reply, state: &mut State) {
        let first = state.waiting_replans().end;
        let reply = change(state);
        self.batch.push((reply, first..state.waiting_replans().end));
    }

    pub(super) fn batch_len(&self) -> usize {
        self.batch.len()
    }

    /// Answers the changes of the batch, apart from those that calls have yet to follow.
    pub(super) fn end_batch(&mut self, outcome: &Result<(), Error>) {
        for (reply, places) in self.batch.drain(..) {
            if outcome.is_ok() && !places.is_empty() {
                self.held.push((reply, places));
            } else {
                reply(outcome.clone());
            }
        }
    }

    /// Answers the changes that have no call left from `front` on.
    pub(super) fn release(&mut self, front: Place) {
        for (reply, _) in self.held.extract_if(.., |(_, places)| places.end <= front) {
            reply(Ok(()));
        }
    }

    /// Answers the change that waits for `place`, or with `None` all that wait.
    pub(super) fn fail(&mut self, place: Option<Place>, error: &Error) {
        let waits = |(_, places): &mut (_, Range<_>)| place.is_none_or(|it| places.contains(&it));
        for (reply, _) in self.held.extract_if(.., waits) {
            let cause = format!("the change is stored, but calls have yet to follow it: {error}");
            reply(Err(Error::new(ErrorKind::Unavailable, cause)));
        }
    }
}
