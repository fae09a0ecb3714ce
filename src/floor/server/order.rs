//! Orders that come from signalling or an operator, not from the floor protocol.

use std::time::Instant;

use arrayvec::ArrayVec;

use super::burst::Grant;
use super::queue::{Claim, Ticket};
use super::{
    MAX_TALKERS, MemberId, References, ReleaseReason, RevokeCause, Route, Server, Sink,
    UNKNOWN_PARTICIPANT_TYPE, Urgency,
};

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
    #[error("the leg is no partner, and so has no members")]
    NotPartner,
    #[error("the leg is a partner; name one of its members")]
    NeedsMember,
    #[error("the temporary group is still initialising")]
    Initialising,
}

impl Server {
    /// The member behind a partner that an order names. It need not have sent anything yet.
    pub(crate) fn named_member(
        &mut self,
        leg: MemberId,
        references: References,
    ) -> Result<MemberId, CommandError> {
        self.roster.get(leg).ok_or(CommandError::UnknownMember)?;
        let route = Route::new(references, UNKNOWN_PARTICIPANT_TYPE, false);
        self.admit(leg, route).ok_or(CommandError::NotPartner)
    }

    /// As [`Server::named_member`], for an order that could do nothing to a new member.
    pub(crate) fn known_member(
        &self,
        leg: MemberId,
        references: References,
    ) -> Result<MemberId, CommandError> {
        let settings = self
            .roster
            .partner_settings(leg)
            .ok_or(CommandError::NotPartner)?;
        let route = Route::new(references, UNKNOWN_PARTICIPANT_TYPE, false);
        let found = self.roster.partners.find(leg, &route, settings);
        found.ok_or(CommandError::NotTalkingOrQueued)
    }

    /// Gives a member the floor, ahead of the queue. If there is no room, the lowest talker is
    /// revoked whatever its rank, and the grant follows when that one ends.
    ///
    /// A partner stands for the first of its members in the queue, or else for its talker.
    pub(crate) fn grant(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        let claimant = self
            .queue()
            .chain(self.talkers())
            .find(|it| it.member.leg() == id);
        let id = claimant.map_or(id, |it| it.member);
        self.check_may_talk(id)?;
        if self.is_initialising() {
            return Err(CommandError::Initialising);
        }
        if self.roster.is_alone(id) {
            return Err(CommandError::OnlyParticipant);
        }
        if claimant.is_none() {
            self.check_is_one_member(id)?;
        }
        self.queue.overrule();
        self.request_for(id, Claim::Ordered, now, sink);
        Ok(())
    }

    /// Revokes a talker, or cancels a queued request.
    ///
    /// A partner stands for its talkers or, if it has none, for its members in the queue.
    pub(crate) fn revoke(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.roster.get(id).ok_or(CommandError::UnknownMember)?;
        let is_meant = |member: MemberId| member == id || member.leg() == id;
        let talkers: ArrayVec<_, { MAX_TALKERS as usize }> = (0..self.talkers.len())
            .filter(|&index| is_meant(self.talkers[index].member))
            .collect();
        if talkers.is_empty() {
            let waiting = self.queue.len();
            while let Some(ticket) = self.queue.iter().find(|it| is_meant(it.member)).copied() {
                self.dequeue(ticket.member, sink);
                self.send_cancelled(ticket.member, None, now, sink);
            }
            if self.queue.len() == waiting {
                return Err(CommandError::NotTalkingOrQueued);
            }
        }
        for index in talkers {
            // Clients before Release 19 do not know cause 7.
            self.revoke_talker(index, RevokeCause::Preempted, now, sink);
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
        self.check_is_one_member(id)?;
        let alone = self.roster.is_alone(id);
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

    /// A partner could pass a Floor Granted without Track Info to nobody.
    fn check_is_one_member(&self, id: MemberId) -> Result<(), CommandError> {
        let is_declared = self.member(id).is_some_and(|it| it.partner.is_some());
        if is_declared && !id.is_behind_partner() {
            return Err(CommandError::NeedsMember);
        }
        Ok(())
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
