//! Orders that come from signalling or an operator, not from the floor protocol.

use std::time::Instant;

use super::burst::Grant;
use super::queue::{Claim, Ticket};
use super::{MemberId, ReleaseReason, RevokeCause, Server, Sink, Urgency};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("no such member in the call")]
    UnknownMember,
    #[error("the member may only listen")]
    ReceiveOnly,
    #[error("the member is neither talking nor queued")]
    NotTalkingOrQueued,
    #[error("nobody else is in the call")]
    OnlyParticipant,
    #[error("the call is neither an emergency nor an imminent peril call")]
    NotUrgent,
}

impl Server {
    /// Gives a member the floor, ahead of the queue. If there is no room, the lowest talker is
    /// revoked whatever its rank, and the grant follows when that one ends.
    pub(crate) fn grant(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_may_talk(id)?;
        if self.roster.len() < 2 {
            return Err(CommandError::OnlyParticipant);
        }
        self.queue.overrule();
        self.request_for(id, Claim::Ordered, now, sink);
        Ok(())
    }

    /// Revokes a talker, or cancels a queued request.
    pub(crate) fn revoke(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.roster.get(id).ok_or(CommandError::UnknownMember)?;
        if let Some(index) = self.talker_index(id) {
            // Clients before Release 19 do not know cause 7.
            self.revoke_talker(index, RevokeCause::Preempted, now, sink);
        } else if self.dequeue(id, sink) {
            self.send_cancelled(id, None, now, sink);
        } else {
            return Err(CommandError::NotTalkingOrQueued);
        }
        self.advance(now, sink);
        Ok(())
    }

    /// Makes the implicit request of the member that raised the call's urgency (TS 24.380
    /// 6.3.4.3.6), after [`Server::configure`] has raised it. The member's later requests keep that
    /// urgency until the call's is lowered.
    ///
    /// Against an equally urgent talker this is an ordinary request, which may be queued or denied.
    pub(crate) fn upgrade(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_may_talk(id)?;
        if self.policy.urgency == Urgency::Normal {
            return Err(CommandError::NotUrgent);
        }
        let alone = self.roster.len() < 2;
        let participant = self.roster.get_mut(id).ok_or(CommandError::UnknownMember)?;
        participant.raised = self.policy.urgency;
        // An implicit request that waits for `apply_joins` will have the new urgency.
        if !alone && !participant.implicit_pending {
            self.request_for(id, Claim::ByRank, now, sink);
        }
        Ok(())
    }

    fn check_may_talk(&self, id: MemberId) -> Result<(), CommandError> {
        self.roster.get(id).ok_or(CommandError::UnknownMember)?;
        self.may_talk(id)
            .then_some(())
            .ok_or(CommandError::ReceiveOnly)
    }

    fn request_for(&mut self, id: MemberId, claim: Claim, now: Instant, sink: &mut impl Sink) {
        let rank = self.implicit_rank(id);
        if let Some(index) = self.talker_index(id) {
            if !self.talkers[index].is_revoked() {
                return self.regrant(index, rank, now, sink);
            }
            // A revocation cannot be taken back, so this becomes a new burst.
            self.end_burst(index, ReleaseReason::Revoked, sink);
            let outranked = self.queue.first().is_some_and(|head| head.rank >= rank);
            if outranked && claim == Claim::ByRank {
                self.serve_queue(now, sink);
            }
        }
        let ticket = Ticket::new(id, rank, claim);
        if let Err(cause) = self.arbitrate(ticket, Grant::Unasked, now, sink) {
            self.deny(id, cause, now, sink);
            self.advance(now, sink);
        }
    }
}
