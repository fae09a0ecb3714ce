//! The transmission control server of one MCVideo call (TS 24.581 6.3).
//!
//! Messages, media packets and the time go in; messages and events come out through a [`Sink`].
//! The caller runs [`Server::tick`] at [`Server::next_deadline`], which any other call may move.
//! Only [`Server::join`] allocates.
//!
//! The standard has a general machine and one for each participant, for transmission (6.3.4, 6.3.5)
//! and again for reception (6.3.6, 6.3.7). Here all four are views of the same data:
//!
//! | State | Holds when |
//! |---|---|
//! | Transmit idle, or taken | There is no transmission, or there are some |
//! | Permitted | The member has a transmission |
//! | Pending revoke | That transmission has a revocation |
//! | Not permitted but sends media | The member has an intrusion |
//! | Reception idle | No transmission has a receiver |

mod compose;
mod event;
mod inbound;
mod membership;
mod policy;
mod queue;
mod reception;
mod resume;
mod roster;
mod sending;
mod stream;
#[cfg(test)]
mod tests;

use std::time::Instant;

use arrayvec::ArrayVec;

use super::{
    mcpt::SequenceNumber,
    server::{MAX_TALKERS, MemberId, timer::Timer},
};
pub(crate) use event::{Event, ReceptionEvent, Sink};
pub(crate) use policy::{KeyFrameRequest, Policy, Timers};
use queue::Queue;
pub(crate) use queue::Rank;
pub(crate) use resume::{Stored, StoredTransmission};
pub(crate) use roster::Member;
use roster::Roster;
pub(crate) use sending::{MediaError, Packet};
use stream::Repeat;
pub(crate) use stream::{Slot, Ssrcs, Transmission};

/// The most transmissions that a call can have at once.
const MAX_TRANSMISSIONS: usize = MAX_TALKERS as usize;

#[derive(Debug)]
pub(crate) struct Server {
    policy: Policy,
    roster: Roster,
    /// In the order of their grants.
    transmissions: ArrayVec<Transmission, MAX_TRANSMISSIONS>,
    queue: Queue,
    sequence: SequenceNumber,
    /// False from a grant until the Transmission Idle that follows the last transmission.
    is_idle: bool,
    /// The members have been told the call's state for the first time.
    has_started: bool,
    t1: Timer,
    t2: Repeat,
    t5: Timer,
}

impl Server {
    pub(crate) fn new(policy: Policy) -> Self {
        Self {
            policy,
            roster: Roster::default(),
            transmissions: ArrayVec::new(),
            queue: Queue::default(),
            sequence: SequenceNumber(0),
            is_idle: true,
            has_started: false,
            t1: Timer::STOPPED,
            t2: Repeat::STOPPED,
            t5: Timer::STOPPED,
        }
    }

    /// Runs the timers that are due.
    pub(crate) fn tick(&mut self, now: Instant, sink: &mut impl Sink) {
        let timers = self.policy.timers;
        for slot in Slot::all() {
            self.tick_transmission(slot, now, sink);
        }
        self.advance(now, sink);
        if self.roster.wake.fire(now) {
            for id in self.roster.ids() {
                self.repeat_revocation_of_intruder(id, now, sink);
                self.repeat_reception_messages(id, now, sink);
                self.roster.watch(id);
            }
        }
        if self.t2.is_due(now) && self.t2.again(now, timers.t2, timers.c2) {
            let idle = self.next_idle();
            sink.announce(&idle, self.roster.audience(None));
        }
        if self.t1.fire(now) {
            self.t1.start(now, timers.t1);
            sink.event(Event::Inactive { timer: "T1" });
        }
        if self.t5.fire(now) {
            self.t5.start(now, timers.t5);
            sink.event(Event::Inactive { timer: "T5" });
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let transmissions = self.transmissions.iter().flat_map(Transmission::timers);
        transmissions
            .chain([self.t1, self.t2.timer, self.t5, self.roster.wake])
            .filter_map(Timer::deadline)
            .min()
    }

    /// In the order of their grants.
    pub(crate) fn transmissions(&self) -> &[Transmission] {
        &self.transmissions
    }

    /// The members that wait, head first.
    pub(crate) fn queue(&self) -> impl ExactSizeIterator<Item = (MemberId, Rank)> {
        self.queue.iter().map(|ticket| (ticket.member, ticket.rank))
    }

    /// The members whose active list has the transmission in `slot` (6.3.7.4.3).
    pub(crate) fn receivers(&self, slot: Slot) -> impl Iterator<Item = MemberId> {
        let participants = self.roster.iter();
        participants.filter_map(move |(id, it)| it.receives(slot).then_some(id))
    }

    /// The members that received the transmission which ended last.
    pub(crate) fn last_receivers(&self) -> impl Iterator<Item = MemberId> {
        let participants = self.roster.iter();
        participants.filter_map(|(id, it)| it.received_last.then_some(id))
    }

    /// Whether `receiver` gets the media of `sender`.
    pub(crate) fn receives_from(&self, receiver: MemberId, sender: MemberId) -> bool {
        let found = self.roster.get(receiver).zip(self.slot_of(sender));
        found.is_some_and(|(participant, slot)| participant.receives(slot))
    }

    /// The slot of the member's transmission, if it has one.
    pub(crate) fn slot_of(&self, id: MemberId) -> Option<Slot> {
        let transmission = self.transmissions.iter().find(|it| it.sender == id);
        transmission.map(|it| it.slot)
    }

    /// What the member joined with.
    pub(crate) fn member(&self, id: MemberId) -> Option<&Member> {
        self.roster.get(id).map(|participant| &participant.member)
    }

    /// The number in the latest Transmission Idle.
    pub(crate) fn sequence(&self) -> SequenceNumber {
        self.sequence
    }

    fn transmission(&self, slot: Slot) -> Option<&Transmission> {
        self.transmissions.iter().find(|it| it.slot == slot)
    }

    fn transmission_mut(&mut self, slot: Slot) -> Option<&mut Transmission> {
        self.transmissions.iter_mut().find(|it| it.slot == slot)
    }

    fn may_transmit(&self, id: MemberId) -> bool {
        self.member(id)
            .is_some_and(|it| !it.receive_only && (it.originator || !self.policy.broadcast))
    }

    fn may_queue(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| member.queueing)
    }
}
