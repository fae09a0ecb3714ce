//! Who gets the floor next (TS 24.380 6.3.4.3.3, 6.3.4.4.7, 6.3.5.4.4).

use std::time::Instant;

use super::burst::{Grant, Talker};
use super::queue::{Rank, Ticket, position};
use super::{
    DenyCause, Event, MAX_QUEUE, MemberId, ReleaseReason, RevokeCause, Server, Sink, Talkers,
    Urgency,
};

impl Server {
    /// The rank of a request that names this priority and flags this urgency.
    pub(super) fn rank(&self, id: MemberId, priority: Option<u8>, flagged: Urgency) -> Rank {
        let mut rank = Rank {
            urgency: Urgency::Normal,
            priority: self.policy.default_priority,
        };
        let Some(participant) = self.roster.get(id) else {
            return rank;
        };
        rank.urgency = participant.raised;
        if participant.member.may_raise_urgency {
            rank.urgency = rank.urgency.max(flagged);
        }
        if let Some(limit) = participant
            .member
            .priority
            .filter(|_| !self.policy.audio_cut_in)
        {
            rank.priority = priority.unwrap_or(rank.priority).min(limit);
        }
        rank
    }

    /// An implicit request has the highest priority that its member negotiated (6.3.2.2).
    pub(super) fn implicit_rank(&self, id: MemberId) -> Rank {
        self.rank(id, Some(u8::MAX), Urgency::Normal)
    }

    /// Grants or queues a request from a member that is not talking. A refusal is left to the
    /// caller, because an implicit request gets no Floor Deny.
    pub(super) fn arbitrate(
        &mut self,
        ticket: Ticket,
        grant: Grant,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), DenyCause> {
        let id = ticket.member;
        if !self.may_talk(id) {
            return Err(DenyCause::ReceiveOnly);
        }
        if self.is_initialising() {
            return self.enqueue(ticket, now, sink);
        }
        if self.roster.is_alone(id) {
            return Err(DenyCause::OnlyParticipant);
        }
        if self.end_provisional_talkers(&ticket, now, sink) {
            self.advance(now, sink);
            return Ok(());
        }
        while self.policy.audio_cut_in
            && !self.has_room(&ticket)
            && let Some(index) = self.lowest_talker(|_| true)
        {
            self.revoke_talker(index, RevokeCause::Preempted, now, sink);
            self.end_burst(index, ReleaseReason::Revoked, sink);
        }
        if self.has_room(&ticket) {
            let queued = self.queue.remove(id).is_some();
            self.start_burst(
                ticket,
                if queued { Grant::FromQueue } else { grant },
                now,
                sink,
            );
        } else {
            self.enqueue(ticket, now, sink)?;
        }
        self.advance(now, sink);
        Ok(())
    }

    /// Draws the consequences of any change to the talkers or the queue.
    pub(super) fn advance(&mut self, now: Instant, sink: &mut impl Sink) {
        if self.is_initialising() {
            return;
        }
        loop {
            self.serve_queue(now, sink);
            self.preempt(now, sink);
            // T3 may be zero, so this cannot be left to the next tick.
            let Some(index) = self.talkers.iter().position(|talker| talker.t3.is_due(now)) else {
                break;
            };
            self.end_burst(index, ReleaseReason::Revoked, sink);
        }
        self.deny_stranded(now, sink);
        if self.talkers.is_empty() && !self.idle {
            self.enter_idle(now, sink);
        }
    }

    pub(super) fn serve_queue(&mut self, now: Instant, sink: &mut impl Sink) {
        while let Some(&head) = self.queue.first().filter(|head| self.has_room(head)) {
            self.queue.remove(head.member);
            // An update that `apply_joins` has yet to see may have taken its permission.
            if self.may_talk(head.member) {
                self.start_burst(head, Grant::FromQueue, now, sink);
            } else {
                self.roster.emit(
                    Event::Dequeued {
                        member: head.member,
                    },
                    sink,
                );
                self.deny(head.member, DenyCause::ReceiveOnly, now, sink);
            }
        }
    }

    pub(super) fn has_room(&self, ticket: &Ticket) -> bool {
        match (self.policy.talkers, self.talkers.as_slice()) {
            (Talkers::Dual, [first]) => ticket.displaces(first.rank, &self.policy),
            (talkers, present) => present.len() < talkers.limit(),
        }
    }

    /// Refuses a request, and drops any that the member has queued.
    pub(super) fn deny(
        &mut self,
        member: MemberId,
        cause: DenyCause,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        self.dequeue(member, sink);
        self.send_deny(member, cause, now, sink);
        self.roster.emit(Event::Denied { member, cause }, sink);
    }

    pub(super) fn dequeue(&mut self, member: MemberId, sink: &mut impl Sink) -> bool {
        if let Some(participant) = self.roster.get_mut(member) {
            participant.forget_request();
        }
        let queued = self.queue.remove(member).is_some();
        if queued {
            self.roster.emit(Event::Dequeued { member }, sink);
        }
        queued
    }

    pub(super) fn trim_queue(&mut self, len: usize, now: Instant, sink: &mut impl Sink) {
        while let Some(last) = self.queue.last().filter(|_| self.queue.len() > len) {
            self.deny(last.member, DenyCause::QueueFull, now, sink);
        }
    }

    /// Denies the last requests that exceed the queue limit of the partner that `member` is behind.
    pub(super) fn trim_partner_queue(
        &mut self,
        member: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        while self.partner_queue_room(member).is_some_and(|room| room < 0)
            && let Some(last) = self.partner_queue(member).last()
        {
            self.deny(last, DenyCause::QueueFull, now, sink);
        }
    }

    /// How many more may wait behind the partner that `member` is behind. `None` if there is none.
    fn partner_queue_room(&self, member: MemberId) -> Option<isize> {
        if !member.is_behind_partner() {
            return None;
        }
        let limit = self.roster.partner_settings(member)?.queue_limit;
        Some(isize::from(limit) - self.partner_queue(member).count() as isize)
    }

    fn partner_queue(&self, member: MemberId) -> impl Iterator<Item = MemberId> {
        let waiting = self.queue.iter().map(|ticket| ticket.member);
        waiting.filter(move |&other| self.roster.share_queue_limit(member, other))
    }

    /// The talker to displace first: the lowest in rank and, among equals, the longest talking.
    pub(super) fn lowest_talker(&self, eligible: impl Fn(&Talker) -> bool) -> Option<usize> {
        let candidates = self.talkers.iter().enumerate().filter(|(_, t)| eligible(t));
        candidates
            .min_by_key(|(_, t)| t.rank)
            .map(|(index, _)| index)
    }

    /// How many places are about to come free.
    pub(super) fn vacancies(&self) -> usize {
        self.talkers.iter().filter(|t| t.is_revoked()).count()
    }

    fn enqueue(
        &mut self,
        ticket: Ticket,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), DenyCause> {
        let member = ticket.member;
        let earlier = self.queue.iter().find(|other| other.member == member);
        let repeated =
            earlier.is_some_and(|e| e.is_order() || (e.rank == ticket.rank && !ticket.is_order()));
        if !repeated {
            if self.is_initialising() || !self.is_preemptive(&ticket) {
                if !self.may_queue(member) {
                    return Err(DenyCause::FloorTaken);
                }
                let is_full = self.queue.len() >= self.policy.queue_limit.into()
                    || self
                        .partner_queue_room(member)
                        .is_some_and(|room| room <= 0);
                if earlier.is_none() && is_full {
                    return Err(DenyCause::QueueFull);
                }
            }
            let position = position(self.queue.insert(ticket));
            self.roster.emit(Event::Queued { member, position }, sink);
            self.trim_partner_queue(member, now, sink);
            if self.queue.index_of(member).is_none() {
                return Ok(());
            }
            self.trim_queue(MAX_QUEUE.into(), now, sink);
        }
        if self.may_queue(member) {
            self.send_position(member, now, sink);
        }
        Ok(())
    }

    /// Whether there is a talker that this request displaces and that no queued request of its own
    /// class, or a higher one, has a claim on.
    fn is_preemptive(&self, ticket: &Ticket) -> bool {
        let displaces = |rank| ticket.displaces(rank, &self.policy);
        let victims = self.talkers.iter().filter(|t| displaces(t.rank)).count();
        let others = self.queue.iter().filter(|t| t.member != ticket.member);
        let rivals = others.filter(|t| !displaces(t.rank)).count();
        match self.policy.talkers {
            // The one place to be had is above the other talker.
            Talkers::Dual => victims == self.talkers.len() && rivals == 0,
            Talkers::Single | Talkers::Multi(_) => victims > rivals,
        }
    }

    /// Revokes a talker for each pre-emptive request that has no place coming free yet.
    fn preempt(&mut self, now: Instant, sink: &mut impl Sink) {
        while let Some(ticket) = self.queue.get(self.vacancies()) {
            let displaces = |talker: &Talker| ticket.displaces(talker.rank, &self.policy);
            if self.policy.talkers == Talkers::Dual
                && (self.vacancies() > 0 || !self.talkers.iter().all(displaces))
            {
                return;
            }
            let Some(index) = self.lowest_talker(|t| !t.is_revoked() && displaces(t)) else {
                return;
            };
            self.revoke_talker(index, RevokeCause::Preempted, now, sink);
        }
    }

    /// A member without queueing waits only while a talker is being revoked for it. Once another
    /// has taken that place, it must be told.
    fn deny_stranded(&mut self, now: Instant, sink: &mut impl Sink) {
        let mut index = self.queue.partition_point(Ticket::is_order) + self.vacancies();
        while let Some(ticket) = self.queue.get(index) {
            if self.may_queue(ticket.member) {
                index += 1;
            } else {
                self.deny(ticket.member, DenyCause::FloorTaken, now, sink);
            }
        }
    }
}
