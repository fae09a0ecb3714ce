//! Ranks, and the requests that wait for a place to transmit.

use std::ops::Deref;

use super::Policy;
use crate::floor::server::{MAX_QUEUE, MemberId, Urgency};

/// The effective priority of a request: urgency first, then the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
}

/// Whose transmission a request may end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Preemption {
    /// One of less urgency, or one whose priority is not pre-emptive if the request's is.
    ByRank,
    /// Anyone's: the request is a dispatcher's command.
    Always,
    /// Nobody's: a dispatcher's command has passed the request, which must not undo it.
    Never,
}

/// A request to transmit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ticket {
    pub member: MemberId,
    pub rank: Rank,
    pub preemption: Preemption,
}

impl Ticket {
    pub(super) fn by_rank(member: MemberId, rank: Rank) -> Self {
        Self {
            member,
            rank,
            preemption: Preemption::ByRank,
        }
    }

    pub(super) fn is_command(&self) -> bool {
        self.preemption == Preemption::Always
    }

    pub(super) fn preempts(&self, other: Rank, policy: &Policy) -> bool {
        let class = |rank: Rank| (rank.urgency, rank.priority >= policy.preemptive_priority);
        match self.preemption {
            Preemption::ByRank => class(self.rank) > class(other),
            Preemption::Always => true,
            Preemption::Never => false,
        }
    }
}

/// Commands first, then by rank, then by arrival. A member has at most one ticket.
#[derive(Debug, Default)]
pub(super) struct Queue(Vec<Ticket>);

impl Deref for Queue {
    type Target = [Ticket];

    fn deref(&self) -> &[Ticket] {
        &self.0
    }
}

impl Queue {
    /// Makes room for all that a call of this size can queue, and one about to be turned away.
    pub(super) fn reserve_for(&mut self, members: usize) {
        let most = members.min(usize::from(MAX_QUEUE) + 1);
        self.0.reserve(most.saturating_sub(self.len()));
    }

    pub(super) fn find(&self, id: MemberId) -> Option<Ticket> {
        self.iter().find(|ticket| ticket.member == id).copied()
    }

    /// The member's place, as the wire and events give it. 1 is the head.
    pub(super) fn position(&self, id: MemberId) -> Option<u8> {
        let index = self.iter().position(|ticket| ticket.member == id)?;
        Some(u8::try_from(index + 1).unwrap_or(MAX_QUEUE).min(MAX_QUEUE))
    }

    /// Puts a ticket in its place, instead of any earlier one of its member.
    pub(super) fn insert(&mut self, ticket: Ticket) {
        self.remove(ticket.member);
        let stays_ahead = |other: &Ticket| {
            other.is_command() || (!ticket.is_command() && other.rank >= ticket.rank)
        };
        let index = self.iter().take_while(|other| stays_ahead(other)).count();
        self.0.insert(index, ticket);
    }

    /// Returns whether the member had a ticket.
    pub(super) fn remove(&mut self, id: MemberId) -> bool {
        let before = self.len();
        self.0.retain(|ticket| ticket.member != id);
        self.len() < before
    }

    /// Keeps the requests that a command passes from pre-empting the member it favours.
    pub(super) fn overrule(&mut self) {
        for passed in self.0.iter_mut().filter(|ticket| !ticket.is_command()) {
            passed.preemption = Preemption::Never;
        }
    }

    /// Lowers the urgency of the tickets, which keep their order within each new rank.
    pub(super) fn limit_urgency(&mut self, limit: Urgency) {
        for mut ticket in std::mem::take(&mut self.0) {
            ticket.rank.urgency = ticket.rank.urgency.min(limit);
            self.insert(ticket);
        }
    }
}
