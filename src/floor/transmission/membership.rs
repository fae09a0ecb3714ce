//! Joining, leaving and changes of policy (TS 24.581 6.3.5.2.2).

use std::time::Instant;

use super::{Member, Policy, Server, Sink, Slot, queue::Preemption, roster::Reception};
use crate::floor::{
    frame::Encoded,
    mcvideo::{RejectionCause, RevocationCause},
    server::{MemberId, ReleaseReason},
};

impl Server {
    /// Adds a member, or updates one. Nothing is sent until [`Server::apply_joins`]. An update is
    /// never an implicit request.
    pub(crate) fn join(&mut self, id: MemberId, member: Member) {
        self.roster.upsert(id, member);
        self.queue.reserve_for(self.roster.len());
    }

    /// Acts on the joins and updates since the last call: ends what members may no longer have,
    /// arbitrates implicit requests, and tells newcomers who transmits.
    pub(crate) fn apply_joins(&mut self, now: Instant, sink: &mut impl Sink) {
        if self.roster.unsettled.is_empty() {
            return;
        }
        // The standard starts these on a return to idle, and then an unused call would never end.
        if self.is_idle {
            self.t1.start_if_stopped(now, self.policy.timers.t1);
        }
        self.review_t5(now);
        if self.awaits_second_member() {
            return;
        }
        self.has_started = true;
        let mut unsettled = std::mem::take(&mut self.roster.unsettled);
        for &id in &unsettled {
            let participant = self.roster.get_mut(id);
            if participant.is_some_and(|it| std::mem::take(&mut it.was_passive)) {
                for slot in Slot::all() {
                    self.set_reception(id, slot, Reception::None, now);
                }
            }
            self.enforce_permissions(id, now, sink);
        }
        self.advance(now, sink);
        for &id in &unsettled {
            let participant = self.roster.get_mut(id);
            let is_pending = participant.is_some_and(|it| std::mem::take(&mut it.implicit_pending));
            if is_pending && self.may_transmit(id) {
                self.request_for(id, Preemption::ByRank, now, sink);
            }
        }
        // One sequence number serves them all: a large call must not run through the number space.
        let mut idle = None;
        for id in unsettled.drain(..) {
            let participant = self.roster.get_mut(id);
            let is_new = participant.is_some_and(|it| std::mem::take(&mut it.is_new));
            if is_new {
                self.tell_state(id, &mut idle, sink);
            }
            // An update must not bring back a reception that the member has ended.
            if is_new || self.member(id).is_some_and(|member| member.passive) {
                for slot in Slot::all() {
                    self.receive_unasked(id, slot, now, sink);
                }
            }
        }
        self.roster.unsettled = unsettled;
    }

    /// Removes a member, with its transmission, request and receptions. It is sent nothing more.
    pub(crate) fn leave(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        if self.roster.get(id).is_none() {
            return;
        }
        self.dequeue(id, sink);
        if let Some(slot) = self.slot_of(id) {
            self.end(slot, ReleaseReason::Left, now, sink);
        }
        for slot in Slot::all() {
            self.set_reception(id, slot, Reception::None, now);
        }
        self.roster.remove(id);
        self.advance(now, sink);
    }

    /// Takes on a new policy. Timers that are running keep their deadlines.
    pub(crate) fn configure(&mut self, policy: Policy, now: Instant, sink: &mut impl Sink) {
        let earlier = std::mem::replace(&mut self.policy, policy);
        let urgency = self.policy.urgency;
        if urgency < earlier.urgency {
            for participant in self.roster.iter_mut() {
                participant.raised = participant.raised.min(urgency);
            }
            for transmission in &mut self.transmissions {
                transmission.rank.urgency = transmission.rank.urgency.min(urgency);
            }
            self.queue.limit_urgency(urgency);
            self.queue.reserve_for(self.roster.len());
        }
        if self.policy.queue_limit < earlier.queue_limit {
            self.trim_queue(self.policy.queue_limit.into(), sink);
        }
        for id in self.roster.ids() {
            self.enforce_permissions(id, now, sink);
        }
        while self.staying() > self.limit()
            && let Some(slot) = self.lowest_sender(|_| true)
        {
            self.revoke_transmission(slot, RevocationCause::NoResources, now, sink);
        }
        for slot in Slot::all() {
            self.review_reception_mode(slot, now, sink);
        }
        self.advance(now, sink);
    }

    /// Sends a member Transmission Idle, or a notification of each transmission but its own. `idle`
    /// keeps the former for the next member.
    pub(super) fn tell_state(
        &mut self,
        id: MemberId,
        idle: &mut Option<Encoded>,
        sink: &mut impl Sink,
    ) {
        if self.transmissions.is_empty() {
            sink.send(id, idle.get_or_insert_with(|| self.next_idle()));
        }
        for transmission in self.transmissions.iter().filter(|it| it.sender != id) {
            sink.send(id, &self.notification(transmission));
        }
    }

    fn enforce_permissions(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        self.withdraw_receptions(id, now, sink);
        if self.may_transmit(id) {
            return;
        }
        if let Some(slot) = self.slot_of(id) {
            self.revoke_transmission(slot, RevocationCause::NoPermission, now, sink);
        } else if self.queue.find(id).is_some() {
            self.reject(id, RejectionCause::ReceiveOnly, sink);
        }
    }

    /// The implicit request that starts a call waits for someone to send to.
    fn awaits_second_member(&self) -> bool {
        !self.has_started
            && self.roster.len() < 2
            && self.roster.iter().any(|(_, it)| it.implicit_pending)
    }
}
