//! Messages from members (TS 24.581 6.3.5), and a dispatcher's commands.

use std::time::Instant;

use arrayvec::ArrayString;

use super::{
    Server, Sink,
    queue::{Preemption, Ticket},
    sending::Grant,
};
use crate::floor::{
    mcpt::FloorIndicator,
    mcvideo::{Message, MessageType, RejectionCause, RevocationCause},
    server::{CommandError, MemberId, ReleaseReason, Urgency},
};

impl Server {
    /// Handles a message. False if there is no procedure for it in this state, in which case it is
    /// discarded (6.3.4.1).
    pub(crate) fn receive(
        &mut self,
        from: MemberId,
        message: &Message,
        now: Instant,
        sink: &mut impl Sink,
    ) -> bool {
        if self.roster.get(from).is_none() || !message.kind.is_from_client() {
            return false;
        }
        if message.ack_required {
            sink.send(from, &self.ack(message.kind));
        }
        let own = self.slot_of(from);
        let transmission = own.and_then(|slot| self.transmission(slot));
        let is_revoked = transmission.is_some_and(|it| it.is_revoked());
        match (message.kind, own) {
            (MessageType::Request, _) if !is_revoked => self.on_request(from, message, now, sink),
            (MessageType::EndRequest, _) => self.on_end_request(from, message, now, sink),
            (MessageType::EndResponse, Some(slot)) if is_revoked => {
                self.end(slot, ReleaseReason::Revoked, now, sink);
                self.advance(now, sink);
            }
            (MessageType::QueuePositionRequest, None) if !self.is_idle => {
                sink.send(from, &self.queue_position(from));
            }
            (MessageType::ReceiveRequest, _) => self.on_receive_request(from, message, now, sink),
            (MessageType::ReceptionEndRequest, _) => {
                self.on_reception_end_request(from, message, now, sink);
            }
            (MessageType::ReceptionEndResponse, _) => {
                return self.on_reception_end_response(from, message, now);
            }
            (MessageType::Ack, _) => {
                if message.acknowledges(MessageType::ReceiveResponse) {
                    self.on_reception_ack(from);
                }
            }
            _ => return false,
        }
        true
    }

    /// Lets a member transmit, ahead of the queue. If there is no room, the lowest sender is revoked
    /// whatever its rank, and the grant follows when that one ends.
    pub(crate) fn grant(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_may_transmit(id)?;
        if self.roster.len() < 2 {
            return Err(CommandError::OnlyParticipant);
        }
        self.queue.overrule();
        self.request_for(id, Preemption::Always, now, sink);
        Ok(())
    }

    /// Revokes a transmission, or rejects a queued request.
    pub(crate) fn revoke(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.roster.get(id).ok_or(CommandError::UnknownMember)?;
        if let Some(slot) = self.slot_of(id) {
            // After this cause, and no other, the standard has the client send End Request.
            self.revoke_transmission(slot, RevocationCause::StopStream, now, sink);
        } else if self.queue.find(id).is_some() {
            self.reject(id, RejectionCause::Other, sink);
        } else {
            return Err(CommandError::NotTalkingOrQueued);
        }
        self.advance(now, sink);
        Ok(())
    }

    /// Makes the implicit request of the member that raised the call's urgency, after
    /// [`Server::configure`] has raised it. Its later requests keep that urgency until the call's is
    /// lowered.
    pub(crate) fn upgrade(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_may_transmit(id)?;
        if self.policy.urgency == Urgency::Normal {
            return Err(CommandError::NotUrgent);
        }
        let is_alone = self.roster.len() < 2;
        let participant = self.roster.get_mut(id).ok_or(CommandError::UnknownMember)?;
        participant.raised = self.policy.urgency;
        if !is_alone && !participant.implicit_pending {
            self.request_for(id, Preemption::ByRank, now, sink);
        }
        Ok(())
    }

    /// Makes a request in a member's name, at the highest priority that it negotiated.
    pub(super) fn request_for(
        &mut self,
        member: MemberId,
        preemption: Preemption,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let rank = self.rank(member, Some(u8::MAX), Urgency::Normal);
        if let Some(slot) = self.slot_of(member) {
            if self.transmission(slot).is_some_and(|it| !it.is_revoked()) {
                return self.regrant(slot, rank, now, sink);
            }
            // A revocation cannot be taken back, so this becomes a new transmission.
            self.end(slot, ReleaseReason::Revoked, now, sink);
            let is_outranked = self.queue.first().is_some_and(|head| head.rank >= rank);
            if is_outranked && preemption == Preemption::ByRank {
                self.serve_queue(now, sink);
            }
        }
        let ticket = Ticket {
            member,
            rank,
            preemption,
        };
        self.arbitrate(ticket, Grant::Unasked, now, sink);
    }

    fn check_may_transmit(&self, id: MemberId) -> Result<(), CommandError> {
        self.roster.get(id).ok_or(CommandError::UnknownMember)?;
        if !self.may_transmit(id) {
            return Err(CommandError::ReceiveOnly);
        }
        Ok(())
    }

    fn on_request(
        &mut self,
        from: MemberId,
        request: &Message,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        if let Some(participant) = self.roster.get_mut(from) {
            let alias = request.functional_alias().filter(|it| !it.is_empty());
            participant.alias = alias.and_then(|it| ArrayString::from(it).ok());
            participant.implicit_pending = false;
            participant.intrusion = None;
        }
        let flags = request.indicator().unwrap_or_default();
        let flagged = if flags.contains(FloorIndicator::EMERGENCY) {
            Urgency::Emergency
        } else if flags.contains(FloorIndicator::IMMINENT_PERIL) {
            Urgency::ImminentPeril
        } else {
            Urgency::Normal
        };
        let rank = self.rank(from, request.priority(), flagged);
        match self.slot_of(from) {
            Some(slot) => self.regrant(slot, rank, now, sink),
            None => self.arbitrate(Ticket::by_rank(from, rank), Grant::Answer, now, sink),
        }
    }

    /// A client waits for End Response in every state, so it always gets one.
    fn on_end_request(
        &mut self,
        from: MemberId,
        request: &Message,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        if let Some(participant) = self.roster.get_mut(from) {
            participant.implicit_pending = false;
            participant.intrusion = None;
            participant.has_transmitted = true;
        }
        let kind = MessageType::EndResponse;
        if let Some(transmission) = self.transmissions.iter().find(|it| it.sender == from) {
            sink.send(from, &self.about(kind, transmission));
            self.end(transmission.slot, ReleaseReason::Released, now, sink);
        } else {
            sink.send(from, &self.echo(kind, request));
            self.dequeue(from, sink);
            self.tell_state(from, &mut None, sink);
        }
        self.advance(now, sink);
    }
}
