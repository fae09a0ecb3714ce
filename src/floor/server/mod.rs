//! The floor control server of one call (TS 24.380 6.3).
//!
//! Messages, voice packets and the time go in; messages and events come out through a [`Sink`].
//! The caller runs [`Server::tick`] at [`Server::next_deadline`], which any other call may move.
//! Only [`Server::join`], [`Server::apply_joins`] and [`Server::configure`] allocate.
//!
//! The standard describes a general machine (6.3.4) and one per participant (6.3.5). Here both are
//! views of the same data, so they cannot disagree and a change of talker touches no listener:
//!
//! | State | Holds when |
//! |---|---|
//! | Floor idle, or taken | There is no talker, or there is one |
//! | Permitted | The member is a talker |
//! | Pending revoke | That talker has been sent Floor Revoke |
//! | Not permitted but sends media | The member is an intruder |
//! | Not permitted, floor idle or taken | Any other member |

mod arbitrate;
mod audio_ssrc;
mod burst;
mod compose;
mod deliver;
mod details;
mod event;
mod inbound;
mod intruder;
mod membership;
mod order;
mod partner;
mod policy;
mod queue;
mod reconfigure;
mod resume;
mod retransmit;
mod roster;
mod route;
#[cfg(test)]
mod tests;
pub(super) mod timer;

use std::collections::VecDeque;
use std::time::Instant;

pub(crate) use super::mcpt::{DenyCause, RevokeCause, SequenceNumber};
pub(crate) use details::{Details, SpareDetails};
pub(crate) use event::{Event, ReleaseReason, Sink, Standing};
pub(crate) use order::CommandError;
pub(crate) use partner::{Identity, PartnerSettings, ReportedTalker};
pub use policy::Urgency;
pub(crate) use policy::{MAX_QUEUE, MAX_TALKERS, Policy, Talkers, Timers};
pub(crate) use roster::{Compat, Member, MemberId};
pub(crate) use route::{MAX_PARTICIPANT_TYPE, References, Route, UNKNOWN_PARTICIPANT_TYPE};

use burst::Talker;
use intruder::Intruder;
use queue::Queue;
use retransmit::Retransmissions;
use roster::Roster;
use timer::Timer;

#[derive(Debug)]
pub(crate) struct Server {
    policy: Policy,
    phase: Phase,
    roster: Roster,
    /// Members that joined or changed since the last [`Server::apply_joins`].
    unsettled: Vec<MemberId>,
    /// In the order of their grants. In a dual floor call the second one overrides the first.
    talkers: Vec<Talker>,
    queue: Queue,
    /// Earliest T8 first.
    intruders: VecDeque<Intruder>,
    retransmissions: Retransmissions,
    /// Whose Floor Release left the floor idle (6.3.5.3.8).
    last_released: Option<MemberId>,
    sequence: SequenceNumber,
    /// How many times the floor's state has been announced to the whole call.
    announcements: u64,
    /// False from a grant until the Floor Idle that follows the last talker.
    idle: bool,
    t4: Timer,
    t7: Timer,
    c7: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// A temporary group waits for its groups to answer (6.3.4.8).
    Initialising,
    Starting,
    Running,
    Released,
}

impl Server {
    pub(crate) fn new(policy: Policy) -> Self {
        let phase = if policy.initialising {
            Phase::Initialising
        } else {
            Phase::Starting
        };
        Self {
            policy: policy.clamped(),
            phase,
            roster: Roster::default(),
            unsettled: Vec::new(),
            talkers: Vec::new(),
            queue: Queue::default(),
            intruders: VecDeque::new(),
            retransmissions: Retransmissions::default(),
            last_released: None,
            sequence: SequenceNumber(0),
            announcements: 0,
            idle: true,
            t4: Timer::STOPPED,
            t7: Timer::STOPPED,
            c7: 0,
        }
    }

    /// Runs the timers that are due.
    pub(crate) fn tick(&mut self, now: Instant, sink: &mut impl Sink) {
        self.tick_talkers(now, sink);
        self.advance(now, sink);
        self.tick_intruders(now, sink);
        if self.t7.fire(now) && self.c7 < self.policy.timers.c7 {
            self.repeat_idle(now, sink);
        }
        if self.t4.fire(now) {
            self.t4.start(now, self.policy.timers.t4);
            sink.event(Event::Inactive);
        }
        self.retransmit(now, sink);
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let talkers = self.talkers.iter().flat_map(Talker::timers);
        let intruder = self.intruders.front().map(|intruder| intruder.t8);
        talkers
            .chain(intruder)
            .chain([self.t4, self.t7])
            .filter_map(Timer::deadline)
            .chain(self.retransmissions.next_deadline())
            .min()
    }

    /// The first step of call release (6.3.4.6.2): no more messages, media or events. Dropping the
    /// server is the second.
    pub(crate) fn release(&mut self) {
        // With no members left, and none admitted, every input is from a stranger.
        *self = Self {
            phase: Phase::Released,
            sequence: self.sequence,
            ..Self::new(self.policy.clone())
        };
    }

    /// Whether the member's media is forwarded, which includes the grace after a revocation.
    pub(crate) fn is_talker(&self, id: MemberId) -> bool {
        self.talker_index(id).is_some()
    }

    /// How many talk on a leg. Only a partner can have more than one.
    pub(crate) fn talkers_on(&self, leg: MemberId) -> usize {
        let talkers = self.talkers.iter();
        talkers.filter(|talker| talker.member.leg() == leg).count()
    }

    /// Whether a leg is a partner: it was declared one, or has sent Track Info.
    pub(crate) fn is_partner(&self, leg: MemberId) -> bool {
        self.roster.is_partner(leg)
    }

    /// How many members the server knows behind a leg.
    pub(crate) fn members_behind(&self, leg: MemberId) -> usize {
        self.roster.partners.behind(leg).count()
    }

    /// Whether voice from a leg goes back to it, for a partner's other members.
    pub(crate) fn returns_voice(&self, leg: MemberId) -> bool {
        self.is_partner(leg)
            && !self.is_talker(leg)
            && self
                .roster
                .partner_settings(leg)
                .is_some_and(|settings| settings.return_voice)
    }

    /// The way to a member behind a partner.
    pub(crate) fn partner_route(&self, id: MemberId) -> Option<Route> {
        Some(self.roster.partners.get(id)?.route)
    }

    /// The identity that a partner has given for a member behind it.
    pub(crate) fn partner_user(&self, id: MemberId) -> Option<&str> {
        self.roster.partners.get(id)?.user()
    }

    pub(crate) fn is_initialising(&self) -> bool {
        self.phase == Phase::Initialising
    }

    /// False for a member that has stopped its unicast media (8.2.16), and for a stranger.
    pub(crate) fn wants_media(&self, id: MemberId) -> bool {
        self.roster
            .get(id)
            .is_some_and(|participant| participant.wants_media)
    }

    /// In the order of their grants.
    pub(crate) fn talkers(&self) -> impl Iterator<Item = Standing> {
        self.talkers
            .iter()
            .map(|talker| talker.rank.standing(talker.member, talker.is_revoked()))
    }

    /// Head first.
    pub(crate) fn queue(&self) -> impl Iterator<Item = Standing> {
        self.queue
            .iter()
            .map(|ticket| ticket.rank.standing(ticket.member, false))
    }

    pub(crate) fn queue_len(&self) -> usize {
        self.queue.len()
    }

    /// What the member joined with.
    pub(crate) fn member(&self, id: MemberId) -> Option<&Member> {
        self.roster.get(id).map(|participant| &participant.member)
    }

    /// The number in the latest Floor Taken or Floor Idle.
    pub(crate) fn sequence(&self) -> SequenceNumber {
        self.sequence
    }

    fn talker_index(&self, id: MemberId) -> Option<usize> {
        self.talkers.iter().position(|talker| talker.member == id)
    }

    /// Whether a member behind this leg talks.
    fn has_partner_talker(&self, leg: MemberId) -> bool {
        let mut talkers = self.talkers.iter().map(|talker| talker.member);
        talkers.any(|id| id.is_behind_partner() && id.leg() == leg)
    }

    fn may_talk(&self, id: MemberId) -> bool {
        self.roster.get(id).is_some_and(|participant| {
            !participant.member.receive_only
                && (participant.member.originator || !self.policy.broadcast)
        })
    }

    fn compat(&self, id: MemberId) -> Compat {
        let own = self
            .roster
            .get(id)
            .and_then(|participant| participant.member.compat);
        own.unwrap_or(self.policy.compat)
    }

    fn may_queue(&self, id: MemberId) -> bool {
        self.policy.has_queue() && self.roster.is_queueing(id)
    }
}
