//! Joining and leaving (TS 24.380 6.3.4.2.2, 6.3.5.2.2, 6.3.5.8.2).

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;

use super::burst::Grant;
use super::partner::{MAX_PARTNER_MEMBERS, ReportedTalker};
use super::queue::{Claim, Rank, Ticket};
use super::{
    DenyCause, Event, Member, MemberId, Phase, ReleaseReason, RevokeCause, Route, Server, Sink,
    Talkers,
};

impl Server {
    /// Makes room for just so many members in all.
    pub(crate) fn reserve(&mut self, members: usize) {
        self.roster.reserve(members);
        self.intruders
            .reserve_exact(members.saturating_sub(self.intruders.len()));
    }

    /// Adds a member, or updates one. Nothing is sent until [`Server::apply_joins`].
    ///
    /// An update is never an implicit request (6.2.1). An ID that is not below
    /// [`MAX_MEMBERS`](super::roster::MAX_MEMBERS) is ignored.
    pub(crate) fn join(&mut self, id: MemberId, member: Member) {
        if self.phase == Phase::Released {
            return;
        }
        let Some(participant) = self.roster.upsert(id, member, self.announcements) else {
            return;
        };
        if !std::mem::replace(&mut participant.unsettled, true) {
            self.unsettled.push(id);
        }
        self.make_room();
        self.intruders
            .reserve(self.roster.len().saturating_sub(self.intruders.len()));
    }

    /// Adds a member that has been in the call before, and so asks for nothing by joining (6.2.1).
    pub(crate) fn rejoin(&mut self, id: MemberId, member: Member) {
        self.join(id, member);
        if let Some(participant) = self.roster.get_mut(id) {
            participant.implicit_pending = false;
            participant.report_pending = false;
        }
    }

    /// The member behind the partner `leg` that `route` leads to, which is added if it is new.
    /// `None` if the leg can have no members.
    pub(crate) fn admit(&mut self, leg: MemberId, route: Route) -> Option<MemberId> {
        let settings = self.roster.partner_settings(leg)?;
        self.mark_partner(leg);
        let id = match self.roster.partners.find(leg, &route, settings) {
            Some(id) => id,
            None => {
                if self.roster.partners.is_full() {
                    let is_busy = |id| self.is_talker(id) || self.queue.index_of(id).is_some();
                    let stalest = self.roster.partners.stalest(is_busy)?;
                    self.roster.remove(stalest);
                    self.retransmissions.cancel(stalest);
                }
                self.roster.add_behind(leg, route)?
            }
        };
        self.roster.partners.touch(id);
        Some(id)
    }

    /// Takes note that a leg has sent Track Info.
    pub(crate) fn mark_partner(&mut self, leg: MemberId) {
        self.pardon(leg);
        if let Some(participant) = self.roster.get_mut(leg) {
            participant.has_members = true;
        }
    }

    /// Reserves what the present members and policy can need on the packet path.
    pub(super) fn make_room(&mut self) {
        let talkers = self.policy.talkers.limit();
        self.talkers
            .reserve_exact(talkers.saturating_sub(self.talkers.len()));
        let members = self.roster.reserve_partners(talkers);
        self.queue.reserve_for(members);
        if self.policy.request_acks {
            self.retransmissions.reserve_for(members);
        }
    }

    /// Acts on the joins and updates since the last call: takes the floor from those that may no
    /// longer have it, arbitrates implicit requests, and tells newcomers who is talking.
    pub(crate) fn apply_joins(&mut self, now: Instant, sink: &mut impl Sink) {
        let was_initialising = self.is_initialising();
        if was_initialising && self.policy.initialising {
            return self.review_queue(now, sink);
        }
        if self.unsettled.is_empty() && !was_initialising {
            return;
        }
        if self.idle {
            self.t4.start_if_stopped(now, self.policy.timers.t4);
        }
        if self.awaits_second_member() {
            return;
        }
        self.phase = Phase::Running;
        let mut unsettled = std::mem::take(&mut self.unsettled);
        for &id in &unsettled {
            self.enforce_permission(id, now, sink);
        }
        for index in 0..self.talkers.len() {
            self.enforce_permission(self.talkers[index].member, now, sink);
        }
        self.review_queue(now, sink);
        self.settle_reported_talkers(&unsettled, was_initialising, now, sink);
        if was_initialising {
            // If nobody is granted the floor, all are told that it is idle.
            self.idle = false;
        }
        self.advance(now, sink);
        for &id in &unsettled {
            self.implicit_request(id, now, sink);
        }
        // One sequence number serves them all: a large call must not run through the number space.
        let mut state = None;
        for id in unsettled.drain(..) {
            let Some(participant) = self.roster.get_mut(id) else {
                continue;
            };
            participant.unsettled = false;
            if participant.untold_since.take() == Some(self.announcements) {
                self.name_talkers(self.talkers.last(), sink);
                let message = state.get_or_insert_with(|| self.state_message(None));
                self.send_once(id, message, sink);
            }
        }
        self.unsettled = unsettled;
    }

    /// Removes a member, with its talk burst or its queued request. It is sent nothing more.
    pub(crate) fn leave(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        self.pardon(id);
        let Some(participant) = self.roster.get_mut(id) else {
            return;
        };
        participant.leaving = true;
        if participant.unsettled {
            self.unsettled.retain(|&other| other != id);
        }
        let behind = self.roster.partners.behind(id);
        let members: ArrayVec<_, MAX_PARTNER_MEMBERS> = behind.map(|entry| entry.id).collect();
        for member in members.into_iter().chain([id]) {
            self.last_released.take_if(|last| *last == member);
            self.dequeue(member, sink);
            if let Some(index) = self.talker_index(member) {
                self.end_burst(index, ReleaseReason::Left, sink);
            }
            self.roster.remove(member);
            self.retransmissions.cancel(member);
        }
        self.advance(now, sink);
    }

    /// Denies the requests that an update has left without permission or without a place.
    fn review_queue(&mut self, now: Instant, sink: &mut impl Sink) {
        for index in (0..self.queue.len()).rev() {
            if let Some(member) = self.queue.get(index).map(|ticket| ticket.member) {
                self.enforce_permission(member, now, sink);
                self.trim_partner_queue(member, now, sink);
            }
        }
    }

    /// Gives the free places to the highest of the talkers that partners have reported, and revokes
    /// the others (6.3.4.8.4). As a temporary group starts, implicit requests compete with them.
    fn settle_reported_talkers(
        &mut self,
        legs: &[MemberId],
        is_start: bool,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let mut claims: Vec<(Rank, Option<Arc<ReportedTalker>>, MemberId)> = Vec::new();
        for &leg in legs {
            let Some(participant) = self.roster.get_mut(leg) else {
                continue;
            };
            let is_implicit = is_start && participant.implicit_pending;
            if std::mem::take(&mut participant.report_pending)
                && let Some(report) = participant.member.reported_talker.clone()
            {
                let rank = self.rank(leg, report.priority, report.urgency);
                claims.push((rank, Some(report), leg));
            }
            if is_implicit && !self.roster.is_alone(leg) {
                claims.push((self.implicit_rank(leg), None, leg));
            }
        }
        // Among equals, one who is talking already goes first.
        claims.sort_by_key(|(rank, report, leg)| {
            (!self.may_talk(*leg), Reverse(*rank), report.is_none())
        });
        let places = match self.policy.talkers {
            Talkers::Dual => 1,
            talkers => talkers.limit(),
        };
        let permitted = claims.iter().filter(|(.., leg)| self.may_talk(*leg));
        let free = places.saturating_sub(self.talkers.len());
        let (winners, losers) = claims.split_at(permitted.count().min(free));

        // A partner passes a Floor Revoke on only until it has had a Floor Taken (6.5.5.4).
        for (_, report, leg) in losers {
            if let Some(member) = report.as_ref().and_then(|it| self.admit_reported(*leg, it))
                && !self.is_talker(member)
            {
                let cause = RevokeCause::Preempted;
                self.send_revoke(member, cause, sink);
                self.roster.emit(Event::Revoked { member, cause }, sink);
            }
        }
        for (rank, report, leg) in winners {
            let member = match report {
                Some(report) => self.admit_reported(*leg, report),
                None => Some(*leg),
            };
            if let Some(member) = member
                && !self.is_talker(member)
            {
                let grant = match self.queue.remove(member) {
                    Some(_) => Grant::FromQueue,
                    None => Grant::Unasked,
                };
                self.start_burst(Ticket::new(member, *rank, Claim::ByRank), grant, now, sink);
            }
        }
    }

    fn admit_reported(&mut self, leg: MemberId, report: &ReportedTalker) -> Option<MemberId> {
        let id = self.admit(leg, report.route)?;
        let entry = self.roster.partners.get_mut(id)?;
        entry.describe(report.route, report.user.as_deref());
        Some(id)
    }

    /// Revokes or denies a member that holds or awaits a floor it may not have.
    pub(super) fn enforce_permission(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        if self.may_talk(id) {
            return;
        }
        if let Some(index) = self.talker_index(id) {
            self.revoke_talker(index, RevokeCause::NoPermission, now, sink);
        } else if self.queue.index_of(id).is_some() {
            self.deny(id, DenyCause::ReceiveOnly, now, sink);
        }
    }

    /// The implicit request that starts a call waits for someone to talk to (6.3.2.2).
    fn awaits_second_member(&self) -> bool {
        let pending = |&id| {
            self.roster
                .get(id)
                .is_some_and(|participant| participant.implicit_pending)
        };
        self.phase == Phase::Starting && self.roster.len() < 2 && self.unsettled.iter().any(pending)
    }

    fn implicit_request(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        let Some(participant) = self
            .roster
            .get_mut(id)
            .filter(|participant| participant.implicit_pending)
        else {
            return;
        };
        participant.implicit_pending = false;
        // Floor Granted follows a grant in the answer (14.2.4), and may overtake that answer.
        let grant = if participant.member.granted_in_answer {
            Grant::Unasked
        } else {
            Grant::Answer
        };
        let ticket = Ticket::new(id, self.implicit_rank(id), Claim::ByRank);
        // Floor Queue Position Info answers it if it is queued, and the floor's state if refused.
        if self.arbitrate(ticket, grant, now, sink).is_ok()
            && self.may_queue(id)
            && let Some(participant) = self.roster.get_mut(id)
        {
            participant.untold_since = None;
        }
    }
}
