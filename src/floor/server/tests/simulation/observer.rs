//! Keeps its own account of the floor from the server's input and output, and holds the server to
//! it.

use std::time::Instant;

use super::super::harness::*;
use super::partners::seat_of;
use super::{SEATS, STEP};

type Rank = (Urgency, u8);

struct Holder {
    member: MemberId,
    heard: Instant,
    first_packet: Option<Instant>,
    revoked: Option<Instant>,
}

pub(super) struct Observer {
    pub policy: Policy,
    /// Orders pass the queue, and the observer does not model them.
    pub checks_order: bool,
    holders: Vec<Holder>,
    /// In order of arrival.
    waiting: Vec<(MemberId, Rank)>,
    limits: [u8; SEATS],
    asked: [Rank; SEATS],
    idle: bool,
    grants: usize,
    most_holders: usize,
    refused_packets: usize,
}

impl Observer {
    pub(super) fn new(policy: Policy) -> Self {
        Self {
            policy,
            checks_order: true,
            holders: Vec::new(),
            waiting: Vec::new(),
            limits: [0; SEATS],
            asked: Default::default(),
            idle: true,
            grants: 0,
            most_holders: 0,
            refused_packets: 0,
        }
    }

    pub(super) fn joined(&mut self, id: MemberId, member: &Member) {
        let limit = member.priority.unwrap();
        self.limits[id.0 as usize] = limit;
        self.asked[id.0 as usize] = (Urgency::Normal, limit);
    }

    pub(super) fn heard(&mut self, id: MemberId, message: &Message<'_>) {
        let urgency = match message.indicator() {
            Some(FloorIndicator::EMERGENCY) => Urgency::Emergency,
            Some(FloorIndicator::IMMINENT_PERIL) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        if let Some(priority) = message.priority() {
            self.asked[id.0 as usize] = (urgency, priority.min(self.limits[id.0 as usize]));
        }
    }

    pub(super) fn voice(&mut self, id: MemberId, forwarded: bool, now: Instant) {
        let holder = self.holder(id);
        assert_eq!(forwarded, holder.is_some(), "exactly the holders are heard");
        match holder {
            Some(holder) => {
                holder.heard = now;
                holder.first_packet.get_or_insert(now);
            }
            None => self.refused_packets += 1,
        }
    }

    /// Takes in the output of one call into the server.
    pub(super) fn judge(&mut self, log: &Log, server: &Server, now: Instant) {
        for &event in &log.events {
            self.apply(event, now);
        }
        let limit = self.policy.talkers.limit();
        assert!(self.holders.len() <= limit, "too many talkers");
        assert_eq!(
            self.idle,
            self.holders.is_empty(),
            "a free floor is reported idle"
        );
        let places = if self.policy.talkers == Talkers::Dual {
            1
        } else {
            limit
        };
        assert!(
            self.waiting.is_empty() || self.holders.len() >= places,
            "waiting for a free place"
        );
        assert!(
            server
                .talkers()
                .map(|t| seat_of(server, t.member))
                .eq(self.holders.iter().map(|h| h.member))
        );
        assert_eq!(server.queue_len(), self.waiting.len());
        for (to, _, packet) in &log.messages {
            let message = decode(packet);
            if message.kind == MessageType::Granted {
                let granted =
                    |e: &Event| matches!(e, Event::Granted { member, .. } if *member == to[0]);
                assert!(self.holder(to[0]).is_some() || log.events.iter().any(granted));
            }
        }
    }

    /// The floor always comes free: nobody holds it beyond T1, T2 or T3.
    pub(super) fn check_deadlines(&self, now: Instant) {
        let Timers { t1, t2, t3, .. } = self.policy.timers;
        for holder in &self.holders {
            let due = match (holder.revoked, holder.first_packet) {
                (Some(revoked), _) => revoked + t3,
                (None, Some(first)) => (first + t2).min(holder.heard + t1),
                (None, None) => holder.heard + t1,
            };
            assert!(
                now < due + STEP,
                "{:?} has outstayed a timer",
                holder.member
            );
        }
    }

    pub(super) fn finish(&self) {
        assert!(
            self.idle && self.waiting.is_empty(),
            "the floor never came free"
        );
        assert!(
            self.grants > 10 && self.refused_packets > 0,
            "the run proved too little"
        );
        assert!(!self.checks_order || self.most_holders == self.policy.talkers.limit());
    }

    fn apply(&mut self, event: Event, now: Instant) {
        match event {
            Event::Granted {
                member, from_queue, ..
            } => {
                assert!(self.holder(member).is_none(), "granted twice");
                if self.checks_order {
                    self.check_turn(member, from_queue);
                }
                assert_eq!(self.stop_waiting(member), from_queue);
                self.holders.push(Holder {
                    member,
                    heard: now,
                    first_packet: None,
                    revoked: None,
                });
                self.most_holders = self.most_holders.max(self.holders.len());
                self.grants += 1;
                self.idle = false;
            }
            Event::Released { member, .. } => {
                assert!(self.holder(member).is_some(), "released without a grant");
                self.holders.retain(|holder| holder.member != member);
            }
            Event::Revoked { member, .. } => {
                if let Some(holder) = self.holder(member) {
                    assert!(holder.revoked.replace(now).is_none(), "revoked twice");
                }
            }
            Event::Queued { member, position } => {
                self.stop_waiting(member);
                let rank = self.asked[member.0 as usize];
                let ahead = self
                    .waiting
                    .iter()
                    .filter(|(_, other)| *other >= rank)
                    .count();
                assert!(
                    !self.checks_order || usize::from(position) == ahead + 1,
                    "wrong position"
                );
                self.waiting.push((member, rank));
            }
            Event::Dequeued { member } => assert!(self.stop_waiting(member)),
            Event::Idle => self.idle = true,
            Event::Denied { .. } | Event::Inactive | Event::Unresponsive { .. } => {}
        }
    }

    /// A grant goes to the earliest of the highest requests, or to a new one above them all.
    fn check_turn(&self, member: MemberId, from_queue: bool) {
        let Some(&(next, best)) = self.waiting.iter().rev().max_by_key(|(_, rank)| *rank) else {
            return;
        };
        let overrides = self.policy.talkers == Talkers::Dual
            && !self.holders.is_empty()
            && self.asked[member.0 as usize] > best;
        assert!(
            overrides || (from_queue && member == next),
            "{member:?} passed {next:?}"
        );
    }

    fn holder(&mut self, id: MemberId) -> Option<&mut Holder> {
        self.holders.iter_mut().find(|holder| holder.member == id)
    }

    fn stop_waiting(&mut self, id: MemberId) -> bool {
        let before = self.waiting.len();
        self.waiting.retain(|(member, _)| *member != id);
        self.waiting.len() < before
    }
}
