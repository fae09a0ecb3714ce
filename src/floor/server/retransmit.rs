//! Messages that have asked for a Floor Ack and have not had one (TS 24.380 6.3.5.3.3).
//!
//! The standard leaves it open what a sender does about them. They are repeated like Floor
//! Granted, on T20 and up to C20, for as long as they are true.

use std::time::Instant;

use super::timer::Timer;
use super::{MemberId, Timers};
use crate::floor::frame::Encoded;
use crate::floor::mcpt::MessageType;

/// How many members of a call can be waited for at once. A message to another is sent only once.
const MAX_PENDING: usize = 64;

#[derive(Debug)]
pub(super) struct Pending {
    pub to: MemberId,
    pub kind: MessageType,
    pub message: Encoded,
    transmissions: u8,
    timer: Timer,
}

/// The latest unacknowledged message of each member.
#[derive(Debug, Default)]
pub(super) struct Retransmissions(Vec<Pending>);

impl Retransmissions {
    /// Makes room for a call of this size, so that [`Self::insert`] does not allocate.
    pub(super) fn reserve_for(&mut self, members: usize) {
        let most = members.min(MAX_PENDING);
        self.0.reserve_exact(most.saturating_sub(self.0.len()));
    }

    /// Keeps a message that has just been sent, in place of any earlier one to that member.
    pub(super) fn insert(
        &mut self,
        to: MemberId,
        kind: MessageType,
        message: Encoded,
        timer: Timer,
    ) {
        self.cancel(to);
        if self.0.len() < MAX_PENDING {
            self.0.push(Pending {
                to,
                kind,
                message,
                transmissions: 1,
                timer,
            });
        }
    }

    pub(super) fn acknowledge(&mut self, from: MemberId, kind: MessageType) {
        self.0
            .retain(|pending| (pending.to, pending.kind) != (from, kind));
    }

    pub(super) fn cancel(&mut self, to: MemberId) {
        self.0.retain(|pending| pending.to != to);
    }

    /// Forgets every Floor Taken and Floor Idle, because the floor's state has changed.
    pub(super) fn cancel_states(&mut self) {
        self.0
            .retain(|pending| !matches!(pending.kind, MessageType::Taken | MessageType::Idle));
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let deadlines = self.0.iter().filter_map(|pending| pending.timer.deadline());
        deadlines.min()
    }

    /// Hands `send` the messages that are due, and forgets those that have had their last try.
    pub(super) fn tick(&mut self, now: Instant, timers: &Timers, mut send: impl FnMut(&Pending)) {
        self.0.retain_mut(|pending| {
            if pending.timer.is_due(now) && pending.transmissions < timers.c20 {
                pending.transmissions += 1;
                pending.timer.start(now, timers.t20);
                send(pending);
            }
            pending.transmissions < timers.c20
        });
    }
}
