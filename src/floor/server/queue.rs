//! Ranks, and the requests that wait for the floor.

use std::cmp::Reverse;
use std::ops::Deref;

use super::{MAX_QUEUE, MemberId, Policy, Standing, Urgency};

/// The effective priority of TS 24.380 4.1.1.4: urgency first, then the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
}

impl Rank {
    /// A higher number is not enough: it takes more urgency, or a pre-emptive priority against one
    /// that is not.
    pub(super) fn preempts(self, other: Self, policy: &Policy) -> bool {
        let class = |rank: Self| (rank.urgency, rank.priority >= policy.preemptive_priority);
        class(self) > class(other)
    }

    pub(super) fn standing(self, member: MemberId, revoking: bool) -> Standing {
        Standing {
            member,
            priority: self.priority,
            urgency: self.urgency,
            revoking,
        }
    }
}

/// What a request may do to a talker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    /// Displace one that its rank pre-empts.
    ByRank,
    /// A dispatcher's order: displace anyone.
    Ordered,
    /// Nothing. An order has passed it, and it must not undo that order.
    Overruled,
}

/// A request for the floor.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket {
    pub member: MemberId,
    pub rank: Rank,
    pub claim: Claim,
    arrival: u64,
}

impl Ticket {
    pub(super) fn new(member: MemberId, rank: Rank, claim: Claim) -> Self {
        Self {
            member,
            rank,
            claim,
            arrival: u64::MAX,
        }
    }

    pub(super) fn is_order(&self) -> bool {
        self.claim == Claim::Ordered
    }

    pub(super) fn displaces(&self, rank: Rank, policy: &Policy) -> bool {
        match self.claim {
            Claim::ByRank => self.rank.preempts(rank, policy),
            Claim::Ordered => true,
            Claim::Overruled => false,
        }
    }

    /// Orders come first, then the highest rank, then the earliest.
    fn place(&self) -> (Option<Reverse<Rank>>, u64) {
        (
            (!self.is_order()).then_some(Reverse(self.rank)),
            self.arrival,
        )
    }
}

/// Head first, with at most one ticket for each member.
#[derive(Debug, Default)]
pub(super) struct Queue {
    tickets: Vec<Ticket>,
    arrivals: u64,
}

impl Deref for Queue {
    type Target = [Ticket];

    fn deref(&self) -> &[Ticket] {
        &self.tickets
    }
}

impl Queue {
    /// Makes room for all that a call of this size can queue, and one about to be turned away.
    pub(super) fn reserve_for(&mut self, members: usize) {
        let most = members.min(usize::from(MAX_QUEUE) + 1);
        self.tickets.reserve(most.saturating_sub(self.len()));
    }

    pub(super) fn index_of(&self, id: MemberId) -> Option<usize> {
        self.iter().position(|ticket| ticket.member == id)
    }

    /// Puts a ticket in its place, instead of any earlier one of its member. Returns its index.
    pub(super) fn insert(&mut self, mut ticket: Ticket) -> usize {
        self.remove(ticket.member);
        self.arrivals += 1;
        ticket.arrival = self.arrivals;
        let index = self.partition_point(|other| other.place() < ticket.place());
        self.tickets.insert(index, ticket);
        index
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<Ticket> {
        self.index_of(id).map(|index| self.tickets.remove(index))
    }

    /// Keeps the requests that an order passes from pre-empting the member it favours.
    pub(super) fn overrule(&mut self) {
        for passed in self.tickets.iter_mut().filter(|ticket| !ticket.is_order()) {
            passed.claim = Claim::Overruled;
        }
    }

    pub(super) fn limit_urgency(&mut self, limit: Urgency) {
        for ticket in &mut self.tickets {
            ticket.rank.urgency = ticket.rank.urgency.min(limit);
        }
        self.tickets.sort_unstable_by_key(Ticket::place);
    }
}

/// The position that the wire and events give for an index into the queue.
pub(super) fn position(index: usize) -> u8 {
    u8::try_from(index + 1).unwrap_or(u8::MAX).min(MAX_QUEUE)
}
