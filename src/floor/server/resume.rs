//! Carrying on from stored state after a restart. The standard has no procedure for this.

use std::time::{Duration, Instant};

use super::queue::{Claim, Rank, Ticket};
use super::timer::Timer;
use super::{MAX_QUEUE, Phase, ReleaseReason, RevokeCause, SequenceNumber, Server, Sink, Standing};

/// The stored number may lag behind what was sent, and clients discard old numbers.
const SEQUENCE_MARGIN: u16 = 256;
/// How long a stored talker has to show that it is still talking.
const PROBATION: Duration = Duration::from_secs(1);

impl Server {
    /// Takes the place of the first [`Server::apply_joins`] when a call is restored.
    ///
    /// Implicit requests are not replayed. A stored talker may have stopped long ago, so it is
    /// provisional: its first packet or request confirms it, while a second of silence, or a
    /// request for its place, ends it. Entries for members that are gone, or may not talk, are
    /// skipped.
    pub(crate) fn resume(
        &mut self,
        sequence: SequenceNumber,
        talkers: &[Standing],
        queue: &[Standing],
        now: Instant,
        sink: &mut impl Sink,
    ) {
        if self.phase == Phase::Released {
            return;
        }
        // Nothing is numbered before a temporary group starts.
        if self.is_initialising() && sequence == SequenceNumber(0) && talkers.is_empty() {
            return self.restore_queue(queue);
        }
        self.phase = Phase::Running;
        self.sequence = sequence.advanced(SEQUENCE_MARGIN);
        self.unsettled.clear();
        for participant in self.roster.seats_mut() {
            participant.implicit_pending = false;
            participant.report_pending = false;
            participant.untold_since = None;
            participant.unsettled = false;
        }
        for stored in talkers {
            if self.talkers.len() < self.policy.talkers.limit()
                && let Some(rank) = self.restore(stored)
            {
                let index = self.talkers.len();
                self.add_talker(stored.member, rank, Timer::started(now, PROBATION));
                self.talkers[index].provisional = true;
                if stored.revoking {
                    let cause = match queue {
                        [] => RevokeCause::Other,
                        _ => RevokeCause::Preempted,
                    };
                    self.revoke_talker(index, cause, now, sink);
                }
            }
        }
        self.restore_queue(queue);
        // Whatever the clients last heard, an idle floor is announced.
        self.idle = false;
        self.advance(now, sink);
    }

    /// Ends a talker's probation, and says whether it was on probation.
    pub(super) fn confirm_talker(
        &mut self,
        index: usize,
        now: Instant,
        sink: &mut impl Sink,
    ) -> bool {
        let talker = &mut self.talkers[index];
        let provisional = std::mem::take(&mut talker.provisional);
        if provisional {
            talker.t1.start(now, self.policy.timers.t1);
            self.announce_taken(index, sink);
        }
        provisional
    }

    /// Clears provisional talkers out of a request's way. The restored queue goes first; true if
    /// that has given the requester the floor.
    pub(super) fn end_provisional_talkers(
        &mut self,
        ticket: &Ticket,
        now: Instant,
        sink: &mut impl Sink,
    ) -> bool {
        if self.policy.is_multi_talker() && self.has_room(ticket) {
            return false;
        }
        let before = self.talkers.len();
        while let Some(index) = self.talkers.iter().rposition(|talker| talker.provisional) {
            self.end_burst(index, ReleaseReason::NotResumed, sink);
        }
        if self.talkers.len() < before {
            self.serve_queue(now, sink);
        }
        self.is_talker(ticket.member)
    }

    fn restore_queue(&mut self, queue: &[Standing]) {
        for stored in queue {
            if self.queue.len() < MAX_QUEUE.into()
                && let Some(rank) = self.restore(stored)
            {
                self.queue
                    .insert(Ticket::new(stored.member, rank, Claim::ByRank));
            }
        }
    }

    fn restore(&mut self, stored: &Standing) -> Option<Rank> {
        let Standing {
            member,
            priority,
            urgency,
            ..
        } = *stored;
        if !self.may_talk(member) || self.is_talker(member) || self.queue.index_of(member).is_some()
        {
            return None;
        }
        self.roster.get_mut(member)?.raised = urgency.min(self.policy.urgency);
        Some(Rank { urgency, priority })
    }
}
