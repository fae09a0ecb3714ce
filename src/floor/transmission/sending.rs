//! Who may transmit: grants, the queue, revocations and their timers (TS 24.581 6.3.4, 6.3.5).

use std::time::{Duration, Instant};

use super::{
    Event, MAX_TRANSMISSIONS, Rank, Repeat, Server, Sink, Slot, Ssrcs, Transmission, queue::Ticket,
    stream::Revocation,
};
use crate::floor::{
    frame::Ssrc,
    mcvideo::{MessageType, RejectionCause, RevocationCause},
    server::{MAX_QUEUE, MemberId, ReleaseReason, Urgency},
};

/// Media that was on its way when a transmission ended is dropped for this long, and not revoked.
pub(super) const LATE_MEDIA: Duration = Duration::from_millis(500);

/// An RTP packet with a payload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet {
    pub ssrc: Ssrc,
    pub is_video: bool,
}

/// Why a packet is not forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MediaError {
    NoPermission,
    /// Receivers would take it for part of another member's transmission.
    ForeignSsrc,
}

/// What a grant answers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Grant {
    /// A request, which the client repeats by itself if the grant is lost.
    Answer,
    FromQueue,
    /// An implicit request or a command.
    Unasked,
}

impl Server {
    /// Judges a member's packet. It goes to the [receivers](Self::receivers) of the slot.
    pub(crate) fn media(
        &mut self,
        from: MemberId,
        packet: Packet,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<Slot, MediaError> {
        let Some(slot) = self.slot_of(from) else {
            self.revoke_intruder(from, now, sink);
            return Err(MediaError::NoPermission);
        };
        let own = self.transmission(slot);
        let is_granted = own.is_some_and(|it| it.ssrcs.contains(packet.ssrc));
        let mut others = self.transmissions.iter().filter(|it| it.slot != slot);
        if !is_granted && others.any(|other| other.uses(packet.ssrc)) {
            return Err(MediaError::ForeignSsrc);
        }
        let end_of_media = self.policy.timers.end_of_media;
        if let Some(transmission) = self.transmission_mut(slot) {
            transmission.t4 = Repeat::STOPPED;
            transmission.end_of_media.start(now, end_of_media);
            if packet.is_video {
                transmission.key_frames.heard = Some(packet.ssrc);
            } else {
                transmission.heard_audio = Some(packet.ssrc);
            }
        }
        self.confirm(slot, now, sink);
        Ok(slot)
    }

    /// The rank of a request that names this priority and flags this urgency.
    pub(super) fn rank(&self, id: MemberId, priority: Option<u8>, flagged: Urgency) -> Rank {
        let mut rank = Rank {
            urgency: Urgency::Normal,
            priority: self.policy.default_priority,
        };
        if let Some(participant) = self.roster.get(id) {
            rank.urgency = participant.raised;
            if participant.member.may_raise_urgency {
                rank.urgency = rank.urgency.max(flagged);
            }
            if let Some(limit) = participant.member.priority {
                rank.priority = priority.unwrap_or(rank.priority).min(limit);
            }
        }
        rank
    }

    /// Grants, queues or rejects the request of a member that has no transmission.
    pub(super) fn arbitrate(
        &mut self,
        ticket: Ticket,
        grant: Grant,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let id = ticket.member;
        if !self.may_transmit(id) {
            return self.reject(id, RejectionCause::ReceiveOnly, sink);
        }
        if self.roster.len() < 2 {
            return self.reject(id, RejectionCause::OnlyParticipant, sink);
        }
        self.end_provisional_in_the_way(now, sink);
        if self.slot_of(id).is_none() {
            if self.has_room() {
                self.start(ticket, grant, now, sink);
            } else {
                self.enqueue(ticket, sink);
            }
        }
        self.advance(now, sink);
    }

    /// Answers the request of a member that transmits already (6.3.4.4.8). Its rank can only rise.
    pub(super) fn regrant(&mut self, slot: Slot, rank: Rank, now: Instant, sink: &mut impl Sink) {
        if let Some(transmission) = self.transmission_mut(slot) {
            transmission.rank = transmission.rank.max(rank);
        }
        if let Some(transmission) = self.transmission(slot) {
            sink.send(transmission.sender, &self.granted(transmission));
        }
        self.confirm(slot, now, sink);
        self.review_reception_mode(slot, now, sink);
    }

    /// Draws the consequences of any change to the transmissions or the queue.
    pub(super) fn advance(&mut self, now: Instant, sink: &mut impl Sink) {
        self.serve_queue(now, sink);
        self.preempt(now, sink);
        self.reject_stranded(sink);
        if self.transmissions.is_empty() && !self.is_idle {
            // 6.3.4.3.2.
            self.is_idle = true;
            let idle = self.next_idle();
            sink.announce(&idle, self.roster.audience(None));
            self.t2 = Repeat::started(now, self.policy.timers.t2);
            self.t1.start(now, self.policy.timers.t1);
            sink.event(Event::Idle);
        }
    }

    pub(super) fn serve_queue(&mut self, now: Instant, sink: &mut impl Sink) {
        while self.has_room()
            && let Some(&head) = self.queue.first()
        {
            // An update that has not been settled yet may have taken its permission.
            if self.may_transmit(head.member) {
                self.queue.remove(head.member);
                self.start(head, Grant::FromQueue, now, sink);
            } else {
                self.reject(head.member, RejectionCause::ReceiveOnly, sink);
            }
        }
    }

    /// Tells a sender to stop, and repeats that on T3. Its media is still forwarded (6.3.4.5.3).
    pub(super) fn revoke_transmission(
        &mut self,
        slot: Slot,
        cause: RevocationCause,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let message = match cause {
            RevocationCause::NoReceiver => MessageType::EndRequest,
            _ => MessageType::Revoked,
        };
        let t3 = Repeat::started(now, self.policy.timers.t3);
        let Some(transmission) = self.transmission_mut(slot).filter(|it| !it.is_revoked()) else {
            return;
        };
        transmission.t4 = Repeat::STOPPED;
        transmission.revocation = Some(Revocation { message, cause, t3 });
        let member = transmission.sender;
        self.send_revocation(slot, sink);
        sink.event(Event::Revoked { member, cause });
    }

    /// Ends a transmission and its receptions. The caller [advances](Self::advance).
    pub(super) fn end(
        &mut self,
        slot: Slot,
        why: ReleaseReason,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let Some(index) = self.transmissions.iter().position(|it| it.slot == slot) else {
            return;
        };
        let ended = self.transmissions.remove(index);
        let member = ended.sender;
        if let Some(participant) = self.roster.get_mut(member) {
            participant.late_media.start(now, LATE_MEDIA);
        }
        self.end_receptions_of(&ended, now, sink);
        sink.event(Event::Ended { member, why });
    }

    /// Refuses a request, and drops any that the member has queued.
    pub(super) fn reject(&mut self, member: MemberId, cause: RejectionCause, sink: &mut impl Sink) {
        self.dequeue(member, sink);
        sink.send(member, &self.refusal(MessageType::Rejected, cause, None));
        sink.event(Event::Rejected { member, cause });
    }

    pub(super) fn dequeue(&mut self, member: MemberId, sink: &mut impl Sink) {
        if self.queue.remove(member) {
            sink.event(Event::Dequeued { member });
        }
    }

    pub(super) fn trim_queue(&mut self, len: usize, sink: &mut impl Sink) {
        while self.queue.len() > len
            && let Some(last) = self.queue.last()
        {
            self.reject(last.member, RejectionCause::LimitReached, sink);
        }
    }

    /// The sender to displace first: the lowest in rank and, among equals, the longest sending.
    pub(super) fn lowest_sender(&self, eligible: impl Fn(Rank) -> bool) -> Option<Slot> {
        let candidates = self.transmissions.iter();
        let candidates = candidates.filter(|it| !it.is_revoked() && eligible(it.rank));
        candidates.min_by_key(|it| it.rank).map(|it| it.slot)
    }

    /// How many transmissions have not been told to stop.
    pub(super) fn staying(&self) -> usize {
        let staying = self.transmissions.iter().filter(|it| !it.is_revoked());
        staying.count()
    }

    pub(super) fn limit(&self) -> usize {
        usize::from(self.policy.max_transmissions).clamp(1, MAX_TRANSMISSIONS)
    }

    pub(super) fn has_room(&self) -> bool {
        self.transmissions.len() < self.limit()
    }

    /// Adds a transmission, with its timers running and nobody told. `None` if no slot is free.
    pub(super) fn add_transmission(
        &mut self,
        sender: MemberId,
        rank: Rank,
        wanted: Ssrcs,
        now: Instant,
    ) -> Option<&mut Transmission> {
        let slot = Slot::all().find(|&slot| self.transmission(slot).is_none())?;
        let participant = self.roster.get_mut(sender)?;
        participant.intrusion = None;
        participant.has_transmitted = true;
        let mut transmission = Transmission::new(sender, slot, rank, self.unique_ssrcs(wanted));
        transmission.is_automatic = self.policy.is_automatic(rank.urgency);
        let timers = self.policy.timers;
        transmission.end_of_media.start(now, timers.end_of_media);
        if !transmission.is_automatic {
            transmission.t11.start(now, timers.t11);
        }
        self.is_idle = false;
        self.t1.stop();
        self.t2 = Repeat::STOPPED;
        self.transmissions.push(transmission);
        self.transmissions.last_mut()
    }

    pub(super) fn tick_transmission(&mut self, slot: Slot, now: Instant, sink: &mut impl Sink) {
        let timers = self.policy.timers;
        let Some(transmission) = self.transmission_mut(slot) else {
            return;
        };
        let sender = transmission.sender;
        if transmission.end_of_media.fire(now) {
            if transmission.is_provisional {
                return self.end(slot, ReleaseReason::NotResumed, now, sink);
            }
            let cause = RevocationCause::Other;
            let request = self.refusal(MessageType::EndRequest, cause, self.transmission(slot));
            sink.send(sender, &request);
            return self.end(slot, ReleaseReason::Silence, now, sink);
        }
        let repeats_grant =
            transmission.t4.is_due(now) && transmission.t4.again(now, timers.t4, timers.c4);
        let has_no_receiver = transmission.t11.fire(now);
        let wants_key_frame = transmission.key_frames.deferred.fire(now);
        if let Some(revocation) = &mut transmission.revocation
            && revocation.t3.is_due(now)
        {
            if !revocation.t3.again(now, timers.t3, timers.c3) {
                return self.end(slot, ReleaseReason::Revoked, now, sink);
            }
            self.send_revocation(slot, sink);
        }
        if repeats_grant && let Some(transmission) = self.transmission(slot) {
            sink.send(sender, &self.granted(transmission));
        }
        if has_no_receiver {
            self.revoke_transmission(slot, RevocationCause::NoReceiver, now, sink);
        }
        if wants_key_frame {
            self.request_key_frame(slot, now, sink);
        }
    }

    /// 6.3.5.7.3.
    pub(super) fn repeat_revocation_of_intruder(
        &mut self,
        member: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let timers = self.policy.timers;
        let participant = self.roster.get_mut(member);
        let intrusion = participant.and_then(|it| it.intrusion.as_mut());
        let Some(t3) = intrusion.filter(|t3| t3.is_due(now)) else {
            return;
        };
        if t3.again(now, timers.t3, timers.c3) {
            let cause = RevocationCause::NoPermission;
            sink.send(member, &self.refusal(MessageType::Revoked, cause, None));
        } else {
            sink.event(Event::Unresponsive { member });
        }
    }

    /// 6.3.4.4.2.
    fn start(&mut self, ticket: Ticket, grant: Grant, now: Instant, sink: &mut impl Sink) {
        let Ticket { member, rank, .. } = ticket;
        let wanted = self.member(member).map(|it| it.ssrcs).unwrap_or_default();
        let t4 = self.policy.timers.t4;
        let Some(transmission) = self.add_transmission(member, rank, wanted, now) else {
            return;
        };
        if grant != Grant::Answer {
            transmission.t4 = Repeat::started(now, t4);
        }
        let slot = transmission.slot;
        sink.event(Event::Granted {
            member,
            priority: rank.priority,
            from_queue: grant == Grant::FromQueue,
            ssrcs: transmission.ssrcs,
        });
        if let Some(transmission) = self.transmission(slot) {
            sink.send(member, &self.granted(transmission));
        }
        self.notify(slot, now, sink);
    }

    /// The wanted SSRCs, each replaced if it is 0 or in use (6.3.4.3.3).
    fn unique_ssrcs(&self, wanted: Ssrcs) -> Ssrcs {
        let is_free = |ssrc: Ssrc| {
            ssrc.0 != 0 && !self.transmissions.iter().any(|it| it.ssrcs.contains(ssrc))
        };
        let first_free = |mut ssrc: Ssrc, sibling: Ssrc| {
            while ssrc == sibling || !is_free(ssrc) {
                // The golden ratio's bits take it far from SSRCs that were counted up.
                ssrc.0 = ssrc.0.wrapping_add(0x9e37_79b9);
            }
            ssrc
        };
        let audio = first_free(wanted.audio, Ssrc(0));
        let video = match wanted.video {
            Ssrc(0) => first_free(audio, audio),
            video => first_free(video, audio),
        };
        Ssrcs { audio, video }
    }

    fn enqueue(&mut self, ticket: Ticket, sink: &mut impl Sink) {
        let member = ticket.member;
        let earlier = self.queue.find(member);
        let is_repeated = earlier
            .is_some_and(|it| it.is_command() || (it.rank == ticket.rank && !ticket.is_command()));
        if !is_repeated {
            let has_room = earlier.is_some() || self.queue.len() < self.policy.queue_limit.into();
            let may_wait = self.may_queue(member) && has_room;
            if !may_wait && !self.is_preemptive(&ticket) {
                return self.reject(member, RejectionCause::LimitReached, sink);
            }
            self.queue.insert(ticket);
            let position = self.queue.position(member).unwrap_or_default();
            sink.event(Event::Queued { member, position });
            self.trim_queue(MAX_QUEUE.into(), sink);
        }
        if self.may_queue(member) && self.queue.find(member).is_some() {
            sink.send(member, &self.queue_position(member));
        }
    }

    /// Whether the request pre-empts more senders than there are requests that go before it.
    fn is_preemptive(&self, ticket: &Ticket) -> bool {
        let preempts = |rank| ticket.preempts(rank, &self.policy);
        let senders = self.transmissions.iter().filter(|it| preempts(it.rank));
        let others = self.queue.iter().filter(|it| it.member != ticket.member);
        senders.count() > others.filter(|it| !preempts(it.rank)).count()
    }

    /// How many places are about to come free.
    fn vacancies(&self) -> usize {
        self.limit().saturating_sub(self.staying())
    }

    /// Revokes a sender for each pre-emptive request that has no place coming free (6.3.4.4.7).
    fn preempt(&mut self, now: Instant, sink: &mut impl Sink) {
        while let Some(ticket) = self.queue.get(self.vacancies())
            && let Some(slot) = self.lowest_sender(|rank| ticket.preempts(rank, &self.policy))
        {
            self.revoke_transmission(slot, RevocationCause::Preempted, now, sink);
        }
    }

    /// A member without queueing waits only while a sender is being revoked for it.
    fn reject_stranded(&mut self, sink: &mut impl Sink) {
        let mut index = self.vacancies();
        while let Some(&ticket) = self.queue.get(index) {
            if ticket.is_command() || self.may_queue(ticket.member) {
                index += 1;
            } else {
                self.reject(ticket.member, RejectionCause::LimitReached, sink);
            }
        }
    }

    fn send_revocation(&self, slot: Slot, sink: &mut impl Sink) {
        if let Some(transmission) = self.transmission(slot)
            && let Some(Revocation { message, cause, .. }) = transmission.revocation
        {
            let message = self.refusal(message, cause, Some(transmission));
            sink.send(transmission.sender, &message);
        }
    }

    /// 6.3.5.3.8 and 6.3.5.4.6.
    fn revoke_intruder(&mut self, member: MemberId, now: Instant, sink: &mut impl Sink) {
        let Some(participant) = self.roster.get_mut(member) else {
            return;
        };
        let is_late = participant.late_media.deadline().is_some_and(|it| now < it);
        let has_procedure = !self.is_idle || participant.has_transmitted;
        let is_told = participant.intrusion.is_some() || participant.member.passive;
        if is_late || is_told || !has_procedure {
            return;
        }
        participant.intrusion = Some(Repeat::started(now, self.policy.timers.t3));
        self.roster.watch(member);
        let cause = RevocationCause::NoPermission;
        sink.send(member, &self.refusal(MessageType::Revoked, cause, None));
        sink.event(Event::Revoked { member, cause });
    }
}
