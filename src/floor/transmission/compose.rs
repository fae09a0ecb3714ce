//! Builds the server's messages (TS 24.581 9.2).

use super::{Policy, Server, Transmission, roster::Participant};
use crate::floor::{
    frame::{Encoded, Ssrc, Writer},
    mcpt::{self, FloorIndicator, QueueInfo, QueuePosition, RejectCause, Source},
    mcvideo::{Coding, Field, Message, MessageType, ReceptionMode},
    server::{MemberId, Urgency},
};

/// A message under construction.
pub(super) struct Draft {
    writer: Writer,
    coding: Coding,
}

impl Draft {
    fn new(kind: MessageType, ack_required: bool, policy: &Policy) -> Self {
        Self {
            writer: kind.writer(ack_required, Ssrc::default()),
            coding: policy.coding,
        }
    }

    /// Only a URI can be too long for a field, and a message is of use without it.
    fn with<'a>(mut self, field: impl Into<Field<'a>>) -> Self {
        let _ = field.into().write(self.coding, &mut self.writer);
        self
    }

    fn with_some<'a>(self, field: Option<impl Into<Field<'a>>>) -> Self {
        field.into_iter().fold(self, Self::with)
    }

    fn with_cause(self, cause: impl Into<RejectCause<'static>>) -> Self {
        self.with(mcpt::Field::RejectCause(cause.into()))
    }

    /// The fields by which a client's message has named a transmission.
    fn with_stream_of(self, request: &Message) -> Self {
        self.with_some(request.transmitting_user().map(mcpt::Field::GrantedParty))
            .with_some(request.audio_ssrc().map(mcpt::Field::Ssrc))
            .with_some(request.video_ssrc().map(Field::VideoSsrc))
    }

    fn with_ssrcs(self, transmission: &Transmission) -> Self {
        self.with(mcpt::Field::Ssrc(transmission.ssrcs.audio))
            .with(Field::VideoSsrc(transmission.ssrcs.video))
    }

    fn finish(self) -> Encoded {
        self.writer.finish()
    }
}

impl Server {
    pub(super) fn granted(&self, transmission: &Transmission) -> Encoded {
        self.draft(MessageType::Granted)
            .with(mcpt::Field::Priority(transmission.rank.priority))
            .with_ssrcs(transmission)
            .with_some(self.indicator(transmission.rank.urgency))
            .finish()
    }

    /// Transmission Rejected, Transmission Revoked or Transmission End Request.
    pub(super) fn refusal(
        &self,
        kind: MessageType,
        cause: impl Into<RejectCause<'static>>,
        transmission: Option<&Transmission>,
    ) -> Encoded {
        let mut draft = self.draft(kind).with_cause(cause);
        if let (MessageType::EndRequest, Some(transmission)) = (kind, transmission) {
            draft = self.name(draft, transmission);
        }
        draft.with_some(self.indicator(Urgency::Normal)).finish()
    }

    pub(super) fn queue_position(&self, id: MemberId) -> Encoded {
        let position = self.queue.position(id).map(QueuePosition);
        let info = QueueInfo {
            position: position.unwrap_or(QueuePosition::NOT_QUEUED),
            priority: self.queue.find(id).map_or(0, |ticket| ticket.rank.priority),
        };
        self.draft(MessageType::QueuePositionInfo)
            .with(mcpt::Field::QueueInfo(info))
            .with_some(self.indicator(Urgency::Normal))
            .finish()
    }

    pub(super) fn notification(&self, transmission: &Transmission) -> Encoded {
        let mode = if transmission.is_automatic {
            ReceptionMode::Automatic
        } else {
            ReceptionMode::OnRequest
        };
        let sender = self.roster.get(transmission.sender);
        let alias = sender.and_then(Participant::public_alias);
        self.name(self.draft(MessageType::Notification), transmission)
            .with(mcpt::Field::Permission(!self.policy.broadcast))
            .with(Field::ReceptionMode(mode))
            .with_some(self.indicator(transmission.rank.urgency))
            .with_some(alias.map(Field::FunctionalAlias))
            .finish()
    }

    /// A message that has nothing but the fields which name a transmission.
    pub(super) fn about(&self, kind: MessageType, transmission: &Transmission) -> Encoded {
        self.name(self.draft(kind), transmission).finish()
    }

    /// The response to a request that names no live transmission.
    pub(super) fn echo(&self, kind: MessageType, request: &Message) -> Encoded {
        self.draft(kind).with_stream_of(request).finish()
    }

    /// It asks for an Ack, which stops T6.
    pub(super) fn reception_granted(&self, transmission: &Transmission) -> Encoded {
        let draft = Draft::new(MessageType::ReceiveResponse, true, &self.policy);
        self.name(draft.with(Field::Result(true)), transmission)
            .with_some(self.indicator(transmission.rank.urgency))
            .finish()
    }

    pub(super) fn reception_refused(
        &self,
        cause: impl Into<RejectCause<'static>>,
        request: &Message,
    ) -> Encoded {
        self.draft(MessageType::ReceiveResponse)
            .with(Field::Result(false))
            .with_cause(cause)
            .with_stream_of(request)
            .finish()
    }

    pub(super) fn override_notification(
        &self,
        overriding: Option<&Transmission>,
        overridden: &Transmission,
    ) -> Encoded {
        let overriding = overriding.and_then(|it| self.public_user(it));
        self.draft(MessageType::OverrideNotification)
            .with_some(overriding.map(Field::Overriding))
            .with_some(self.public_user(overridden).map(Field::Overridden))
            .with(mcpt::Field::Ssrc(overridden.ssrcs.audio))
            .finish()
    }

    /// Transmission Idle, with a new sequence number.
    pub(super) fn next_idle(&mut self) -> Encoded {
        self.sequence = self.sequence.advanced(1);
        self.draft(MessageType::Idle)
            .with(mcpt::Field::Sequence(self.sequence))
            .with_some(self.indicator(Urgency::Normal))
            .finish()
    }

    /// Types overlap between names, so the name is always there.
    pub(super) fn ack(&self, of: MessageType) -> Encoded {
        self.draft(MessageType::Ack)
            .with(mcpt::Field::Source(Source::Controlling))
            .with(Field::MessageName(of.name()))
            .with(Field::MessageType(of.code()))
            .finish()
    }

    pub(super) fn public_user(&self, transmission: &Transmission) -> Option<&str> {
        self.roster.get(transmission.sender)?.public_user()
    }

    fn draft(&self, kind: MessageType) -> Draft {
        Draft::new(kind, false, &self.policy)
    }

    fn name(&self, draft: Draft, transmission: &Transmission) -> Draft {
        let user = self.public_user(transmission);
        draft
            .with_some(user.map(mcpt::Field::GrantedParty))
            .with_ssrcs(transmission)
    }

    /// `None` in a normal call, which may leave the field out.
    fn indicator(&self, urgency: Urgency) -> Option<mcpt::Field<'static>> {
        let mut flags = match urgency.max(self.policy.urgency) {
            Urgency::Normal => FloorIndicator::default(),
            Urgency::ImminentPeril => FloorIndicator::IMMINENT_PERIL,
            Urgency::Emergency => FloorIndicator::EMERGENCY,
        };
        if self.policy.broadcast {
            flags |= FloorIndicator::BROADCAST;
        }
        (flags != FloorIndicator::default()).then_some(mcpt::Field::Indicator(flags))
    }
}
