//! The messages that the server sends (TS 24.380 8.2).

use std::time::Instant;

use arrayvec::ArrayVec;

use super::burst::Talker;
use super::queue::position;
use super::roster::Participant;
use super::route::Route;
use super::{Compat, DenyCause, MAX_TALKERS, MemberId, RevokeCause, Server, Sink, Urgency};
use crate::floor::frame::{Encoded, Ssrc};
use crate::floor::mcpt::{
    CancelResult, Field, FloorIndicator, List, MessageType, QueueInfo, QueuePosition, QueuePurpose,
    Source,
};

/// Holds the place of a withheld identity, so that the lists of users and SSRCs stay in step
/// (RFC 3323 4.1.1.3).
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

type PerTalker<T> = ArrayVec<T, { MAX_TALKERS as usize }>;

impl Server {
    pub(super) fn send_granted(&self, index: usize, now: Instant, sink: &mut impl Sink) {
        let talker = &self.talkers[index];
        let left = talker.t2.remaining(now).unwrap_or(self.policy.timers.t2);
        // Rounded down, but never to zero.
        let seconds = u16::try_from(left.as_secs()).unwrap_or(u16::MAX).max(1);
        let to = talker.member;
        let fields = [
            Field::Duration(seconds),
            Field::Ssrc(talker.ssrc.named()),
            Field::Priority(talker.rank.priority),
            Field::Indicator(self.talker_flags(Some(to), index)),
        ];
        let message = self.build(Some(to), MessageType::Granted, fields);
        self.send_once(to, &message, sink);
    }

    pub(super) fn send_deny(
        &mut self,
        to: MemberId,
        cause: DenyCause,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let flags = self.flags(Some(to), Urgency::Normal);
        let fields = [Field::RejectCause(cause.into()), Field::Indicator(flags)];
        let message = self.build(Some(to), MessageType::Deny, fields);
        self.send_reliably(to, message, now, sink);
    }

    pub(super) fn send_revoke(&self, to: MemberId, cause: RevokeCause, sink: &mut impl Sink) {
        let flags = match self.talker_index(to) {
            Some(index) => self.talker_flags(Some(to), index),
            None => self.flags(Some(to), Urgency::Normal),
        };
        let fields = [Field::RejectCause(cause.into()), Field::Indicator(flags)];
        let message = self.build(Some(to), MessageType::Revoke, fields);
        self.send_once(to, &message, sink);
    }

    pub(super) fn send_position(&mut self, to: MemberId, now: Instant, sink: &mut impl Sink) {
        let (position, rank) = match self.queue.index_of(to) {
            Some(index) => (QueuePosition(position(index)), self.queue[index].rank),
            None => (
                QueuePosition::NOT_QUEUED,
                self.rank(to, None, Urgency::Normal),
            ),
        };
        let fields = [
            Field::QueueInfo(QueueInfo {
                position,
                priority: rank.priority,
            }),
            Field::Indicator(self.flags(Some(to), rank.urgency)),
        ];
        let message = self.build(Some(to), MessageType::QueuePositionInfo, fields);
        self.send_reliably(to, message, now, sink);
    }

    pub(super) fn send_ack(&self, to: MemberId, of: MessageType, sink: &mut impl Sink) {
        let fields = [Field::Source(Source::Controlling), Field::MessageType(of)];
        let message = self.build(Some(to), MessageType::Ack, fields);
        self.send_once(to, &message, sink);
    }

    /// `not_cancelled` are the users that the request named in vain (8.2.15).
    pub(super) fn send_cancel_result(
        &mut self,
        to: MemberId,
        result: CancelResult,
        not_cancelled: &[&str],
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let fields = [
            Some(Field::QueuePurpose(QueuePurpose::CancelResult)),
            Some(Field::CancelResult(result)),
            (!not_cancelled.is_empty()).then(|| Field::QueuedUsers(List::new(not_cancelled))),
        ];
        let message = self.build(
            Some(to),
            MessageType::QueuedRequests,
            fields.into_iter().flatten(),
        );
        self.send_reliably(to, message, now, sink);
    }

    /// Tells a member that its queued request is cancelled, and by whom if by another member.
    pub(super) fn send_cancelled(
        &mut self,
        to: MemberId,
        by: Option<MemberId>,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let user = by.and_then(|id| self.roster.public_user(id));
        let fields = [
            Some(Field::QueuePurpose(QueuePurpose::CancelNotification)),
            user.map(Field::User),
        ];
        let message = self.build(
            Some(to),
            MessageType::QueuedRequests,
            fields.into_iter().flatten(),
        );
        self.send_reliably(to, message, now, sink);
    }

    pub(super) fn send_state(&mut self, to: MemberId, now: Instant, sink: &mut impl Sink) {
        // A partner would pass it to its talker too, and so end that burst (6.5.5.4.6).
        if self.is_initialising() || self.has_partner_talker(to) {
            return;
        }
        self.name_talkers(self.talkers.last(), sink);
        let message = self.state_message(Some(to));
        self.send_reliably(to, message, now, sink);
    }

    /// Goes before a Floor Taken for `subject`.
    pub(super) fn name_talkers(&self, subject: Option<&Talker>, sink: &mut impl Sink) {
        let talkers = subject.into_iter().chain(&self.talkers);
        sink.name_talkers(talkers.map(|talker| talker.member));
    }

    /// Floor Idle, or Floor Taken for the latest talker. `None` is for any number of members.
    pub(super) fn state_message(&mut self, to: Option<MemberId>) -> Encoded {
        match self.talkers.len().checked_sub(1) {
            Some(latest) => self.taken(to, latest),
            None => self.idle(to, FloorIndicator::default()),
        }
    }

    pub(super) fn announce_taken(&mut self, index: usize, sink: &mut impl Sink) {
        self.announcements += 1;
        self.name_talkers(self.talkers.get(index), sink);
        let message = self.taken(None, index);
        // A partner makes the Floor Taken for its other members from the Floor Granted (6.5.4.6).
        self.announce(&message, Some(self.talkers[index].member.leg()), sink);
    }

    pub(super) fn announce_idle(&mut self, sink: &mut impl Sink) {
        self.announcements += 1;
        let message = self.idle(None, FloorIndicator::default());
        self.announce(&message, None, sink);
    }

    /// The Floor Idle for one of two talkers, which the other gets too (6.2.4.5.7). The dual floor
    /// flag says that it is the overriding one that has ended (6.3.6.3.6).
    pub(super) fn announce_dual_floor_ended(&mut self, overriding: bool, sink: &mut impl Sink) {
        let flags = if overriding {
            FloorIndicator::DUAL_FLOOR
        } else {
            FloorIndicator::default()
        };
        let message = self.idle(None, flags);
        self.announce(&message, None, sink);
    }

    /// Floor Release Multi Talker (8.2.14). The former talker gets it too, as its answer.
    pub(super) fn announce_talker_ended(&mut self, talker: &Talker, sink: &mut impl Sink) {
        sink.name_talkers(std::iter::once(talker.member));
        let fields = [
            self.roster.public_user(talker.member).map(Field::User),
            Some(Field::Indicator(self.flags(None, talker.rank.urgency))),
            Some(Field::Ssrc(talker.ssrc.named())),
        ];
        let message = self.build(
            None,
            MessageType::ReleaseMultiTalker,
            fields.into_iter().flatten(),
        );
        self.announce(&message, None, sink);

        // Release 13 has no such message, so its listeners are told who is still talking.
        if self.talkers.is_empty() || !self.roster.any_release13(self.policy.compat) {
            return;
        }
        self.name_talkers(self.talkers.last(), sink);
        let taken = self.state_message(None);
        for id in self.audience(Compat::Release13, None) {
            if self.talkers_on(id) == 0 {
                self.send_once(id, &taken, sink);
            }
        }
    }

    fn idle(&mut self, to: Option<MemberId>, extra: FloorIndicator) -> Encoded {
        self.sequence = self.sequence.advanced(1);
        let flags = self.flags(to, Urgency::Normal) | extra;
        self.build(
            to,
            MessageType::Idle,
            [Field::Sequence(self.sequence), Field::Indicator(flags)],
        )
    }

    fn taken(&mut self, to: Option<MemberId>, index: usize) -> Encoded {
        self.sequence = self.sequence.advanced(1);
        let talker = &self.talkers[index];
        let participant = self.roster.get(talker.member);
        let multi = self.policy.is_multi_talker();
        let participants = || {
            self.talkers
                .iter()
                .filter_map(|t| self.roster.get(t.member))
        };
        let users: PerTalker<_> = self
            .talkers
            .iter()
            .map(|t| self.roster.public_user(t.member).unwrap_or(ANONYMOUS))
            .collect();
        let ssrcs: PerTalker<_> = self.talkers.iter().map(|t| t.ssrc.named()).collect();
        let aliases: PerTalker<_> = participants()
            .map(|s| s.public_alias().unwrap_or_default())
            .collect();
        let any_alias = aliases.iter().any(|alias| !alias.is_empty());
        let locations: PerTalker<_> = participants().map(Participant::public_location).collect();
        let fields = [
            self.roster
                .public_user(talker.member)
                .map(Field::GrantedParty),
            Some(Field::Permission(!self.policy.broadcast)),
            Some(Field::Sequence(self.sequence)),
            Some(Field::Indicator(self.talker_flags(to, index))),
            Some(Field::Ssrc(talker.ssrc.named())),
            participant
                .and_then(Participant::public_alias)
                .map(Field::FunctionalAlias),
            participant
                .map(Participant::public_location)
                .map(Field::Location),
            multi.then(|| Field::GrantedUsers(List::new(&users))),
            (multi && any_alias).then(|| Field::FunctionalAliases(List::new(&aliases))),
            multi.then(|| Field::Locations(List::new(&locations))),
            (multi && self.policy.list_of_ssrcs).then(|| Field::Ssrcs(List::new(&ssrcs))),
        ];
        self.build(to, MessageType::Taken, fields.into_iter().flatten())
    }

    fn talker_flags(&self, to: Option<MemberId>, index: usize) -> FloorIndicator {
        let mut flags = self.flags(to, self.talkers[index].rank.urgency);
        if self.is_overriding(index) {
            flags |= FloorIndicator::DUAL_FLOOR;
        }
        flags
    }

    /// The call's flags, raised to `urgency`.
    fn flags(&self, to: Option<MemberId>, urgency: Urgency) -> FloorIndicator {
        let policy = &self.policy;
        let mut flags = match urgency.max(policy.urgency) {
            Urgency::Emergency => FloorIndicator::EMERGENCY,
            Urgency::ImminentPeril => FloorIndicator::IMMINENT_PERIL,
            Urgency::Normal if policy.broadcast => FloorIndicator::default(),
            Urgency::Normal => FloorIndicator::NORMAL,
        };
        let queueing = match to {
            Some(id) => self.may_queue(id),
            None => policy.has_queue() && self.roster.any_queueing(),
        };
        let is_for_partner = to.is_some_and(|id| self.roster.is_partner(id));
        for (set, flag) in [
            (
                policy.temporary_group || is_for_partner,
                FloorIndicator::TEMPORARY_GROUP,
            ),
            (policy.broadcast, FloorIndicator::BROADCAST),
            (queueing, FloorIndicator::QUEUEING),
            (policy.is_multi_talker(), FloorIndicator::MULTI_TALKER),
        ] {
            if set {
                flags |= flag;
            }
        }
        flags
    }

    /// A message for one member echoes its Track Info and may ask for an acknowledgement.
    fn build<'a>(
        &self,
        to: Option<MemberId>,
        kind: MessageType,
        fields: impl IntoIterator<Item = Field<'a>>,
    ) -> Encoded {
        let mut writer = kind.writer(to.is_some() && self.policy.request_acks, Ssrc(0));
        // Only an identity or a list of them can be too long. Those are optional, and the message
        // matters more than they do.
        let mut put = |field: Field<'_>| field.write(&mut writer).unwrap_or_default();
        fields.into_iter().for_each(&mut put);
        let route = to.and_then(|id| self.roster.route(id));
        if let Some(track) = route.map(Route::track_info) {
            put(Field::TrackInfo(track));
        }
        writer.finish()
    }
}
