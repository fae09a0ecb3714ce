//! Joining and leaving (TS 24.380 6.3.4.2.2, 6.3.5.2.2, 6.3.5.8.2).

use std::time::Instant;

use super::burst::Grant;
use super::queue::{Claim, Ticket};
use super::{DenyCause, Member, MemberId, Phase, ReleaseReason, RevokeCause, Server, Sink};

impl Server {
    /// Makes room for just so many members in all.
    pub(crate) fn reserve(&mut self, members: usize) {
        self.roster.reserve(members);
        self.intruders
            .reserve_exact(members.saturating_sub(self.intruders.len()));
    }

    /// Adds a member, or updates one. Nothing is sent until [`Server::apply_joins`].
    ///
    /// An update is never an implicit request (6.2.1). An ID that is not below
    /// [`MAX_MEMBERS`](super::roster::MAX_MEMBERS) is ignored.
    pub(crate) fn join(&mut self, id: MemberId, member: Member) {
        if self.phase == Phase::Released {
            return;
        }
        let Some(participant) = self.roster.upsert(id, member, self.announcements) else {
            return;
        };
        if !std::mem::replace(&mut participant.unsettled, true) {
            self.unsettled.push(id);
        }
        let members = self.roster.len();
        self.queue.reserve_for(members);
        if self.policy.request_acks {
            self.retransmissions.reserve_for(members);
        }
        self.intruders
            .reserve(members.saturating_sub(self.intruders.len()));
    }

    /// Acts on the joins and updates since the last call: takes the floor from those that may no
    /// longer have it, arbitrates implicit requests, and tells newcomers who is talking.
    pub(crate) fn apply_joins(&mut self, now: Instant, sink: &mut impl Sink) {
        if self.unsettled.is_empty() {
            return;
        }
        if self.idle {
            self.t4.start_if_stopped(now, self.policy.timers.t4);
        }
        if self.awaits_second_member() {
            return;
        }
        self.phase = Phase::Running;
        let mut unsettled = std::mem::take(&mut self.unsettled);
        for &id in &unsettled {
            self.enforce_permission(id, now, sink);
        }
        self.advance(now, sink);
        for &id in &unsettled {
            self.implicit_request(id, now, sink);
        }
        // One sequence number serves them all: a large call must not run through the number space.
        let mut state = None;
        for id in unsettled.drain(..) {
            let Some(participant) = self.roster.get_mut(id) else {
                continue;
            };
            participant.unsettled = false;
            if participant.untold_since.take() == Some(self.announcements) {
                self.name_talkers(self.talkers.last(), sink);
                let message = state.get_or_insert_with(|| self.state_message(None));
                self.send_once(id, message, sink);
            }
        }
        self.unsettled = unsettled;
    }

    /// Removes a member, with its talk burst or its queued request. It is sent nothing more.
    pub(crate) fn leave(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        self.pardon(id);
        let Some(participant) = self.roster.get_mut(id) else {
            return;
        };
        participant.leaving = true;
        if participant.unsettled {
            self.unsettled.retain(|&other| other != id);
        }
        self.last_released.take_if(|last| *last == id);
        self.dequeue(id, sink);
        if let Some(index) = self.talker_index(id) {
            self.end_burst(index, ReleaseReason::Left, sink);
        }
        self.roster.remove(id);
        self.retransmissions.cancel(id);
        self.advance(now, sink);
    }

    /// Revokes or denies a member that holds or awaits a floor it may not have.
    pub(super) fn enforce_permission(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        if self.may_talk(id) {
            return;
        }
        if let Some(index) = self.talker_index(id) {
            self.revoke_talker(index, RevokeCause::NoPermission, now, sink);
        } else if self.queue.index_of(id).is_some() {
            self.deny(id, DenyCause::ReceiveOnly, now, sink);
        }
    }

    /// The implicit request that starts a call waits for someone to talk to (6.3.2.2).
    fn awaits_second_member(&self) -> bool {
        let pending = |&id| {
            self.roster
                .get(id)
                .is_some_and(|participant| participant.implicit_pending)
        };
        self.phase == Phase::Starting && self.roster.len() < 2 && self.unsettled.iter().any(pending)
    }

    fn implicit_request(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        let Some(participant) = self
            .roster
            .get_mut(id)
            .filter(|participant| participant.implicit_pending)
        else {
            return;
        };
        participant.implicit_pending = false;
        // Floor Granted follows a grant in the answer (14.2.4), and may overtake that answer.
        let grant = if participant.member.granted_in_answer {
            Grant::Unasked
        } else {
            Grant::Answer
        };
        let ticket = Ticket::new(id, self.implicit_rank(id), Claim::ByRank);
        // Floor Queue Position Info answers it if it is queued, and the floor's state if refused.
        if self.arbitrate(ticket, grant, now, sink).is_ok()
            && self.may_queue(id)
            && let Some(participant) = self.roster.get_mut(id)
        {
            participant.untold_since = None;
        }
    }
}
