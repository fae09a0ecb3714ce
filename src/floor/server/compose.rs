//! The messages that the server sends (TS 24.380 8.2).

use std::time::Instant;

use arrayvec::ArrayVec;

use super::burst::Talker;
use super::queue::position;
use super::roster::Seat;
use super::route::Route;
use super::{DenyCause, MAX_TALKERS, MemberId, RevokeCause, Server, Sink, Urgency};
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
            Some(Field::Duration(seconds)),
            self.roster.get(to).map(|seat| Field::Ssrc(seat.ssrc())),
            Some(Field::Priority(talker.rank.priority)),
            Some(Field::Indicator(self.talker_flags(Some(to), index))),
        ];
        self.send(to, MessageType::Granted, fields.into_iter().flatten(), sink);
    }

    pub(super) fn send_deny(&self, to: MemberId, cause: DenyCause, sink: &mut impl Sink) {
        let flags = self.flags(Some(to), Urgency::Normal);
        let fields = [Field::RejectCause(cause.into()), Field::Indicator(flags)];
        self.send(to, MessageType::Deny, fields, sink);
    }

    pub(super) fn send_revoke(&self, to: MemberId, cause: RevokeCause, sink: &mut impl Sink) {
        let flags = match self.talker_index(to) {
            Some(index) => self.talker_flags(Some(to), index),
            None => self.flags(Some(to), Urgency::Normal),
        };
        let fields = [Field::RejectCause(cause.into()), Field::Indicator(flags)];
        self.send(to, MessageType::Revoke, fields, sink);
    }

    pub(super) fn send_position(&self, to: MemberId, sink: &mut impl Sink) {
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
        self.send(to, MessageType::QueuePositionInfo, fields, sink);
    }

    pub(super) fn send_ack(&self, to: MemberId, of: MessageType, sink: &mut impl Sink) {
        let fields = [Field::Source(Source::Controlling), Field::MessageType(of)];
        self.send(to, MessageType::Ack, fields, sink);
    }

    pub(super) fn send_cancel_result(
        &self,
        to: MemberId,
        result: CancelResult,
        sink: &mut impl Sink,
    ) {
        let fields = [
            Field::QueuePurpose(QueuePurpose::CancelResult),
            Field::CancelResult(result),
        ];
        self.send(to, MessageType::QueuedRequests, fields, sink);
    }

    pub(super) fn send_cancelled(&self, to: MemberId, sink: &mut impl Sink) {
        let fields = [Field::QueuePurpose(QueuePurpose::CancelNotification)];
        self.send(to, MessageType::QueuedRequests, fields, sink);
    }

    pub(super) fn send_state(&mut self, to: MemberId, sink: &mut impl Sink) {
        self.name_talkers(self.talkers.last(), sink);
        sink.send(to, &self.state_message(Some(to)));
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
        sink.announce(
            &message,
            self.roster.audience(Some(self.talkers[index].member)),
        );
    }

    pub(super) fn announce_idle(&mut self, sink: &mut impl Sink) {
        self.announcements += 1;
        let message = self.idle(None, FloorIndicator::default());
        sink.announce(&message, self.roster.audience(None));
    }

    /// With the dual floor flag, Floor Idle ends only the overriding talker's burst (6.3.6).
    pub(super) fn announce_override_ended(&mut self, sink: &mut impl Sink) {
        let message = self.idle(None, FloorIndicator::DUAL_FLOOR);
        sink.announce(&message, self.roster.audience(None));
    }

    /// Floor Release Multi Talker (8.2.14). The former talker gets it too, as its answer.
    pub(super) fn announce_talker_ended(
        &self,
        id: MemberId,
        urgency: Urgency,
        sink: &mut impl Sink,
    ) {
        sink.name_talkers(std::iter::once(id));
        let seat = self.roster.get(id);
        let fields = [
            seat.and_then(Seat::public_user).map(Field::User),
            Some(Field::Indicator(self.flags(None, urgency))),
            seat.map(|seat| Field::Ssrc(seat.ssrc())),
        ];
        let message = self.build(
            None,
            MessageType::ReleaseMultiTalker,
            fields.into_iter().flatten(),
        );
        sink.announce(&message, self.roster.audience(None));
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
        let seat = self.roster.get(self.talkers[index].member);
        let multi = self.policy.is_multi_talker();
        let seats = || {
            self.talkers
                .iter()
                .filter_map(|t| self.roster.get(t.member))
        };
        let users: PerTalker<_> = seats()
            .map(|s| s.public_user().unwrap_or(ANONYMOUS))
            .collect();
        let ssrcs: PerTalker<_> = seats().map(Seat::ssrc).collect();
        let fields = [
            seat.and_then(Seat::public_user).map(Field::GrantedParty),
            Some(Field::Permission(!self.policy.broadcast)),
            Some(Field::Sequence(self.sequence)),
            Some(Field::Indicator(self.talker_flags(to, index))),
            seat.map(|seat| Field::Ssrc(seat.ssrc())),
            multi.then(|| Field::GrantedUsers(List::new(&users))),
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
        for (set, flag) in [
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

    fn send<'a>(
        &self,
        to: MemberId,
        kind: MessageType,
        fields: impl IntoIterator<Item = Field<'a>>,
        sink: &mut impl Sink,
    ) {
        sink.send(to, &self.build(Some(to), kind, fields));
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
        let route = to.and_then(|id| self.roster.get(id)?.route.as_ref());
        if let Some(track) = route.map(Route::track_info) {
            put(Field::TrackInfo(track));
        }
        writer.finish()
    }
}
