//! Messages from members (TS 24.380 6.3.5).

use std::time::Instant;

use arrayvec::ArrayVec;

use super::burst::Grant;
use super::queue::{Claim, Ticket};
use super::route::Route;
use super::{MemberId, ReleaseReason, RevokeCause, Server, Sink, Urgency};
use crate::floor::mcpt::{
    CancelResult, FloorIndicator, List, MediaFlow, Message, MessageType, QueuePurpose,
};

/// A list's count is one octet.
const MAX_LISTED: usize = u8::MAX as usize;

impl Server {
    /// Handles a message. False if there is no procedure for it in this state, in which case it is
    /// discarded (6.3.4.1).
    pub(crate) fn receive(
        &mut self,
        from: MemberId,
        message: &Message<'_>,
        now: Instant,
        sink: &mut impl Sink,
    ) -> bool {
        let Some(from) = self.sender(from, message) else {
            return false;
        };
        if !self.has_procedure(from, message) {
            return false;
        }
        if let Some(participant) = self.roster.get_mut(from) {
            let track = message.track_info();
            // The table of partners' members has their routes.
            if (track.is_some() || message.kind == MessageType::Request)
                && !from.is_behind_partner()
            {
                let route = track.and_then(|track| Route::of(track, message.ssrc));
                participant.set_route(route, sink);
            }
            match message.kind {
                MessageType::Request => {
                    participant.note_request(message, sink);
                    participant.implicit_pending = false;
                }
                MessageType::Release => participant.implicit_pending = false,
                MessageType::MediaFlowControl => {
                    participant.wants_media = message.media_flow() == Some(MediaFlow::Resume);
                }
                _ => {}
            }
        }
        if matches!(message.kind, MessageType::Request | MessageType::Release) {
            // The client would take a repeat of an earlier answer for the answer to this.
            self.retransmissions.cancel(from);
        }
        if message.ack_required {
            self.send_ack(from, message.kind, sink);
        }
        match message.kind {
            MessageType::Request => self.on_request(from, message, now, sink),
            MessageType::Release => self.on_release(from, now, sink),
            MessageType::QueuePositionRequest => self.send_position(from, now, sink),
            MessageType::RevokeRequest => self.on_revoke_request(message, now, sink),
            MessageType::QueuedRequests => self.on_cancel(from, message, now, sink),
            MessageType::Ack => self.on_ack(from, message),
            _ => {}
        }
        true
    }

    /// Who has sent a message that came on `leg`: the leg itself, or the member behind it that the
    /// Track Info names. `None` if no answer could reach that member.
    fn sender(&mut self, leg: MemberId, message: &Message<'_>) -> Option<MemberId> {
        let (Some(settings), Some(track)) =
            (self.roster.partner_settings(leg), message.track_info())
        else {
            return Some(leg);
        };
        let route = Route::of(track, message.ssrc)?;
        match message.kind {
            MessageType::Request => {
                let id = self.admit(leg, route)?;
                let entry = self.roster.partners.get_mut(id)?;
                entry.describe(route, message.user());
                Some(id)
            }
            MessageType::Release
            | MessageType::QueuePositionRequest
            | MessageType::RevokeRequest
            | MessageType::QueuedRequests
            | MessageType::MediaFlowControl => self.admit(leg, route),
            _ => self.roster.partners.find(leg, &route, settings),
        }
    }

    fn has_procedure(&self, from: MemberId, message: &Message<'_>) -> bool {
        let Some(participant) = self.roster.get(from) else {
            return false;
        };
        let talker = self.talkers.iter().find(|talker| talker.member == from);
        match message.kind {
            MessageType::Request => talker.is_none_or(|talker| !talker.is_revoked()),
            MessageType::Release | MessageType::Ack | MessageType::MediaFlowControl => true,
            MessageType::QueuePositionRequest => {
                let may_wait = !self.idle || self.is_initialising();
                talker.is_none() && may_wait && !participant.intruding
            }
            MessageType::RevokeRequest => {
                participant.member.dispatcher && self.target_of(message).is_some()
            }
            MessageType::QueuedRequests => {
                message.queue_purpose() == Some(QueuePurpose::CancelRequest)
            }
            MessageType::Granted
            | MessageType::Taken
            | MessageType::Deny
            | MessageType::Idle
            | MessageType::Revoke
            | MessageType::QueuePositionInfo
            | MessageType::ReleaseMultiTalker => false,
        }
    }

    fn on_request(
        &mut self,
        from: MemberId,
        message: &Message<'_>,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let flagged = match message.indicator().unwrap_or_default() {
            flags if flags.contains(FloorIndicator::EMERGENCY) => Urgency::Emergency,
            flags if flags.contains(FloorIndicator::IMMINENT_PERIL) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        let rank = self.rank(from, message.priority(), flagged);
        if let Some(index) = self.talker_index(from) {
            return self.regrant(index, rank, now, sink);
        }
        // 6.3.5.7 has no procedure for this. But one late packet makes an intruder of a client that
        // has stopped talking, and its next request may be an emergency.
        self.pardon(from);
        let ticket = Ticket::new(from, rank, Claim::ByRank);
        if let Err(cause) = self.arbitrate(ticket, Grant::Answer, now, sink) {
            self.deny(from, cause, now, sink);
            self.advance(now, sink);
        }
    }

    fn on_release(&mut self, from: MemberId, now: Instant, sink: &mut impl Sink) {
        self.expect_late_voice(from, now);
        if let Some(index) = self.talker_index(from) {
            self.last_released = Some(from);
            self.end_burst(index, ReleaseReason::Released, sink);
        } else {
            self.pardon(from);
            self.dequeue(from, sink);
            self.send_state(from, now, sink);
        }
        self.advance(now, sink);
    }

    fn on_ack(&mut self, from: MemberId, message: &Message<'_>) {
        let Some(kind) = message.acknowledged() else {
            return;
        };
        self.retransmissions.acknowledge(from, kind);
        if kind == MessageType::Granted
            && let Some(index) = self.talker_index(from)
        {
            self.talkers[index].t20.stop();
        }
    }

    fn on_revoke_request(&mut self, message: &Message<'_>, now: Instant, sink: &mut impl Sink) {
        if let Some(index) = self.target_of(message) {
            self.revoke_talker(index, RevokeCause::ByAnotherClient, now, sink);
            self.advance(now, sink);
        }
    }

    /// The talker that a Floor Revoke Request names.
    fn target_of(&self, message: &Message<'_>) -> Option<usize> {
        let user = message.revoke_user()?;
        self.talkers
            .iter()
            .position(|talker| self.roster.user(talker.member) == Some(user))
    }

    fn on_cancel(
        &mut self,
        from: MemberId,
        message: &Message<'_>,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let listed = || message.queued_users().into_iter().flat_map(List::iter);
        let unqueued = listed().filter(|user| !self.is_queued(user)).collect();
        let result = self.cancel_queued(from, message, now, sink);
        let not_cancelled: ArrayVec<_, MAX_LISTED> = if result == CancelResult::NOT_AUTHORISED {
            listed().collect()
        } else {
            unqueued
        };
        self.send_cancel_result(from, result, &not_cancelled, now, sink);
        self.advance(now, sink);
    }

    fn is_queued(&self, user: &str) -> bool {
        self.queue
            .iter()
            .any(|ticket| self.roster.user(ticket.member) == Some(user))
    }

    /// Cancels the listed users' requests or, with no list, all that the sender may cancel: any for
    /// a dispatcher, otherwise its own (8.2.15).
    fn cancel_queued(
        &mut self,
        from: MemberId,
        message: &Message<'_>,
        now: Instant,
        sink: &mut impl Sink,
    ) -> CancelResult {
        let dispatcher = self
            .roster
            .get(from)
            .is_some_and(|participant| participant.member.dispatcher);
        let users = message.queued_users();
        let listed = || users.into_iter().flat_map(|users| users.iter());
        if !dispatcher && listed().any(|user| self.roster.user(from) != Some(user)) {
            return CancelResult::NOT_AUTHORISED;
        }
        if self.queue.is_empty() {
            return CancelResult::QUEUE_EMPTY;
        }
        // An unreadable list must not be taken for no list, which would empty the queue.
        let everyone = !message.names_queued_users();
        let all_queued = listed().all(|user| self.is_queued(user));
        let before = self.queue.len();
        for index in (0..before).rev() {
            let member = self.queue[index].member;
            let named = everyone || listed().any(|user| self.roster.user(member) == Some(user));
            if named && (dispatcher || member == from) {
                self.dequeue(member, sink);
                if member != from {
                    self.send_cancelled(member, Some(from), now, sink);
                }
            }
        }
        match (self.queue.len() < before, all_queued) {
            (false, _) => CancelResult::NOT_QUEUED,
            (true, false) => CancelResult::PARTLY_DONE,
            (true, true) => CancelResult::DONE,
        }
    }
}
