//! A talk burst, from its grant to its end (TS 24.380 6.3.4.4, 6.3.4.5, 6.3.6).

use std::time::{Duration, Instant};

use super::audio_ssrc::{AudioSsrc, partner_talker};
use super::queue::{Rank, Ticket};
use super::timer::Timer;
use super::{Event, MemberId, ReleaseReason, RevokeCause, Server, Sink, Talkers};
use crate::floor::frame::Ssrc;

#[derive(Debug)]
pub(super) struct Talker {
    pub member: MemberId,
    pub rank: Rank,
    pub ssrc: AudioSsrc,
    /// Restored after a restart, and not heard from since.
    pub provisional: bool,
    revoked: Option<RevokeCause>,
    pub t1: Timer,
    pub t2: Timer,
    pub t3: Timer,
    t8: Timer,
    pub t20: Timer,
    c20: u8,
}

impl Talker {
    fn new(member: MemberId, rank: Rank, ssrc: AudioSsrc, t1: Timer) -> Self {
        Self {
            member,
            rank,
            ssrc,
            provisional: false,
            revoked: None,
            t1,
            t2: Timer::STOPPED,
            t3: Timer::STOPPED,
            t8: Timer::STOPPED,
            t20: Timer::STOPPED,
            c20: 1,
        }
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked.is_some()
    }

    pub(super) fn timers(&self) -> [Timer; 5] {
        [self.t1, self.t2, self.t3, self.t8, self.t20]
    }
}

/// How a grant reaches its member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grant {
    /// As the answer to a request, which the client repeats if the grant is lost.
    Answer,
    /// With no Floor Request that the client would repeat, so it is repeated on T20.
    Unasked,
    /// After a wait, so it too is repeated.
    FromQueue,
}

impl Server {
    /// Takes note of an RTP packet, and says whether to forward it to the other members. If they
    /// do not know its SSRC, a Floor Taken goes first.
    pub(crate) fn media(
        &mut self,
        from: MemberId,
        ssrc: Ssrc,
        now: Instant,
        sink: &mut impl Sink,
    ) -> bool {
        let Some(index) = self.source_of_voice(from, ssrc, now) else {
            self.stray_media(from, now, sink);
            return false;
        };
        let is_news = self.follow_ssrc(index, ssrc);
        if !self.confirm_talker(index, now, sink) && is_news {
            self.announce_taken(index, sink);
        }
        let talker = &mut self.talkers[index];
        talker.t1.start(now, self.policy.timers.t1);
        talker.t20.stop();
        if !talker.is_revoked() {
            talker.t2.start_if_stopped(now, self.policy.timers.t2);
        }
        true
    }

    /// The talker whose voice a leg has sent.
    fn source_of_voice(&mut self, leg: MemberId, ssrc: Ssrc, now: Instant) -> Option<usize> {
        if !self.has_partner_talker(leg) {
            return self.talker_index(leg);
        }
        let index = partner_talker(leg, ssrc, &self.roster, &self.talkers, now)?;
        self.expect_late_voice(self.talkers[index].member, now);
        Some(index)
    }

    /// Takes note of the SSRC of a talker's voice. True if the listeners need to be told.
    fn follow_ssrc(&mut self, index: usize, ssrc: Ssrc) -> bool {
        let talker = &mut self.talkers[index];
        let is_first_packet = !talker.ssrc.has_heard_voice();
        if !talker.ssrc.follow(ssrc) {
            return false;
        }
        let Some(participant) = self.roster.get_mut(talker.member) else {
            return false;
        };
        participant.rtp_ssrc = Some(ssrc);
        // The grant has already named the gateway's own stream.
        !(participant.member.interworks && is_first_packet)
    }

    /// 6.3.4.4.2. The caller has checked that there is room.
    pub(super) fn start_burst(
        &mut self,
        ticket: Ticket,
        grant: Grant,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let Ticket { member, rank, .. } = ticket;
        let timers = self.policy.timers;
        let index = self.talkers.len();
        self.add_talker(member, rank, Timer::started(now, timers.t1));
        let repeat = match grant {
            Grant::Answer => self.policy.request_acks,
            Grant::Unasked | Grant::FromQueue => true,
        };
        if repeat {
            self.talkers[index].t20.start(now, timers.t20);
        }
        if index == 0 {
            sink.sole_talker();
        }
        self.send_granted(index, now, sink);
        self.roster.emit(
            Event::Granted {
                member,
                priority: rank.priority,
                from_queue: grant == Grant::FromQueue,
            },
            sink,
        );
        self.announce_taken(index, sink);
    }

    pub(super) fn add_talker(&mut self, member: MemberId, rank: Rank, t1: Timer) {
        self.pardon(member);
        self.retransmissions.cancel(member);
        if let Some(participant) = self.roster.get_mut(member) {
            participant.implicit_pending = false;
            participant.untold_since = None;
        }
        let ssrc = AudioSsrc::choose(member, &self.roster, &self.talkers);
        self.talkers.push(Talker::new(member, rank, ssrc, t1));
        self.idle = false;
        self.last_released = None;
        self.t4.stop();
        self.t7.stop();
    }

    /// Answers a talker that asks again (6.3.4.4.8). If it has become more urgent, all are told.
    pub(super) fn regrant(&mut self, index: usize, rank: Rank, now: Instant, sink: &mut impl Sink) {
        let talker = &mut self.talkers[index];
        let raised = rank.urgency > talker.rank.urgency;
        if raised {
            talker.rank = rank;
        }
        if self.policy.request_acks {
            talker.c20 = 1;
            talker.t20.start(now, self.policy.timers.t20);
        }
        self.send_granted(index, now, sink);
        if !self.confirm_talker(index, now, sink) && raised {
            self.announce_taken(index, sink);
        }
    }

    /// 6.3.4.5.2. A second revocation neither changes the cause nor extends the grace.
    pub(super) fn revoke_talker(
        &mut self,
        index: usize,
        cause: RevokeCause,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let talker = &mut self.talkers[index];
        if talker.is_revoked() {
            return;
        }
        talker.revoked = Some(cause);
        if !talker.provisional {
            talker.t1.stop();
        }
        talker.t2.stop();
        talker.t20.stop();
        // Waiting for a Floor Release that cannot come would only hold the next talker up.
        let passive = self
            .roster
            .get(talker.member)
            .is_some_and(|participant| participant.member.passive);
        talker.t3.start(
            now,
            if passive {
                Duration::ZERO
            } else {
                self.policy.timers.t3
            },
        );
        talker.t8.start(now, self.policy.timers.t8);
        let member = talker.member;
        self.send_revoke(member, cause, sink);
        self.roster.emit(Event::Revoked { member, cause }, sink);
    }

    /// Removes a talker. What becomes of its place is for [`Server::advance`] to decide.
    pub(super) fn end_burst(&mut self, index: usize, why: ReleaseReason, sink: &mut impl Sink) {
        let overriding = self.is_overriding(index);
        let talker = self.talkers.remove(index);
        let member = talker.member;
        self.roster.emit(Event::Released { member, why }, sink);
        match self.policy.talkers {
            Talkers::Multi(_) => self.announce_talker_ended(&talker, sink),
            Talkers::Dual if !self.talkers.is_empty() => {
                self.announce_dual_floor_ended(overriding, sink);
                self.announce_taken(0, sink);
            }
            Talkers::Single | Talkers::Dual => {}
        }
        if let Some(participant) = self.roster.get_mut(member) {
            participant.set_route(None, sink);
            participant.forget_request();
        }
    }

    pub(super) fn is_overriding(&self, index: usize) -> bool {
        self.policy.talkers == Talkers::Dual && index > 0
    }

    /// 6.3.4.3.2.
    pub(super) fn enter_idle(&mut self, now: Instant, sink: &mut impl Sink) {
        self.idle = true;
        self.c7 = 0;
        self.t4.start(now, self.policy.timers.t4);
        self.repeat_idle(now, sink);
        sink.event(Event::Idle);
    }

    /// 6.3.4.3.4.
    pub(super) fn repeat_idle(&mut self, now: Instant, sink: &mut impl Sink) {
        self.announce_idle(sink);
        self.c7 = self.c7.saturating_add(1);
        if self.c7 < self.policy.timers.c7 {
            self.t7.start(now, self.policy.timers.t7);
        }
    }

    pub(super) fn tick_talkers(&mut self, now: Instant, sink: &mut impl Sink) {
        let timers = self.policy.timers;
        // Backwards, so that a removal moves no talker that is still to come.
        for index in (0..self.talkers.len()).rev() {
            let talker = &mut self.talkers[index];
            if talker.t3.fire(now) {
                self.end_burst(index, ReleaseReason::Revoked, sink);
            } else if talker.t1.fire(now) {
                let why = if talker.provisional {
                    ReleaseReason::NotResumed
                } else {
                    ReleaseReason::Silence
                };
                self.end_burst(index, why, sink);
            } else if talker.t2.fire(now) {
                self.revoke_talker(index, RevokeCause::TalkedTooLong, now, sink);
            } else if let Some(cause) = talker.revoked
                && talker.t8.fire(now)
            {
                talker.t8.start(now, timers.t8);
                let member = talker.member;
                self.send_revoke(member, cause, sink);
            } else if talker.t20.fire(now) && talker.c20 < timers.c20 {
                talker.c20 += 1;
                talker.t20.start(now, timers.t20);
                self.send_granted(index, now, sink);
            }
        }
    }
}
