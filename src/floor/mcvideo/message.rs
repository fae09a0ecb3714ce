//! Whole messages (TS 24.581 9.1).

use super::{Coding, Field, MessageType, ReceptionMode};
use crate::floor::{
    frame::{ACK_BIT, App, Compound, Encoded, FrameError, Ssrc, Writer},
    mcpt::{self, FloorIndicator, QueueInfo, RejectCause, SequenceNumber},
};

/// Why a whole message is to be ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The packet's name is not `MCV0`, `MCV1` or `MCV2`.
    #[error("not a transmission control message")]
    WrongName,
    /// No message has this subtype under the packet's name.
    #[error("unknown transmission control subtype {0}")]
    UnknownSubtype(u8),
    /// The fields cannot be told apart.
    #[error(transparent)]
    Frame(#[from] FrameError),
}

/// A received message that is well framed. No field is demanded, because some clients send none.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    /// The message's type.
    pub kind: MessageType,
    /// Whether the sender asks for an Ack.
    pub ack_required: bool,
    /// The SSRC in the RTCP header.
    pub ssrc: Ssrc,
    app: App<'a>,
}

macro_rules! accessors {
    ($($(#[$doc:meta])* $name:ident: $pattern:pat => $found:ident: $value:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(&self) -> Option<$value> {
            self.fields().find_map(|field| match field {
                $pattern => Some($found),
                _ => None,
            })
        }
    )*};
}

impl<'a> Message<'a> {
    /// Reads an APP packet as a transmission control message.
    pub fn decode(app: App<'a>) -> Result<Self, DecodeError> {
        if !MessageType::has_name(app.name) {
            return Err(DecodeError::WrongName);
        }
        let ack_required = app.subtype & ACK_BIT != 0;
        let kind = MessageType::from_code(app.name, app.subtype & !ACK_BIT)
            .filter(|kind| kind.has_ack_bit() || !ack_required)
            .ok_or(DecodeError::UnknownSubtype(app.subtype))?;
        app.fields().try_for_each(|raw| raw.map(drop))?;
        Ok(Self {
            kind,
            ack_required,
            ssrc: app.ssrc,
            app,
        })
    }

    /// The fields in wire order, without the malformed ones.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        self.app.fields().flatten().filter_map(Field::parse)
    }

    accessors! {
        /// The priority of a request or grant.
        priority: Field::Common(mcpt::Field::Priority(it)) => it: u8;
        /// The Reject Cause field.
        cause: Field::Common(mcpt::Field::RejectCause(it)) => it: RejectCause<'a>;
        /// A request's place in the queue.
        queue_info: Field::Common(mcpt::Field::QueueInfo(it)) => it: QueueInfo;
        /// The user whose transmission the message is about.
        transmitting_user: Field::Common(mcpt::Field::GrantedParty(it)) => it: &'a str;
        /// The number of a Transmission Idle.
        sequence: Field::Common(mcpt::Field::Sequence(it)) => it: SequenceNumber;
        /// The kind of call.
        indicator: Field::Common(mcpt::Field::Indicator(it)) => it: FloorIndicator;
        /// The SSRC of the transmission's audio.
        audio_ssrc: Field::Common(mcpt::Field::Ssrc(it)) => it: Ssrc;
        /// The SSRC of the transmission's video.
        video_ssrc: Field::VideoSsrc(it) => it: Ssrc;
        /// Whether a Receive Media Request is granted.
        result: Field::Result(it) => it: bool;
        /// The functional alias of the transmitting user.
        functional_alias: Field::FunctionalAlias(it) => it: &'a str;
        /// Whether reception takes a request.
        reception_mode: Field::ReceptionMode(it) => it: ReceptionMode;
    }

    /// Whether this is an Ack for a message of type `kind`. Some clients leave the name out.
    pub fn acknowledges(&self, kind: MessageType) -> bool {
        let is_other_name = |field| matches!(field, Field::MessageName(it) if it != kind.name());
        self.kind == MessageType::Ack
            && self
                .fields()
                .any(|it| it == Field::MessageType(kind.code()))
            && !self.fields().any(is_other_name)
    }
}

/// The transmission control messages in a clear RTCP datagram, without those that do not decode.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    Compound::parse(datagram)
        .into_iter()
        .flat_map(Compound::packets)
        .filter_map(App::parse)
        .filter_map(|app| Message::decode(app).ok())
}

/// Encodes `fields` in the order given. `ack_required` is ignored for an Ack.
pub fn encode(
    kind: MessageType,
    ack_required: bool,
    ssrc: Ssrc,
    coding: Coding,
    fields: &[Field<'_>],
) -> Result<Encoded, FrameError> {
    let mut writer = kind.writer(ack_required, ssrc);
    for field in fields {
        field.write(coding, &mut writer)?;
    }
    Ok(writer.finish())
}

impl MessageType {
    /// Starts a message of this type, to be filled by [`Field::write`].
    pub(crate) fn writer(self, ack_required: bool, ssrc: Ssrc) -> Writer {
        let mut subtype = self.code();
        if ack_required && self.has_ack_bit() {
            subtype |= ACK_BIT;
        }
        Writer::new(self.name(), subtype, ssrc)
    }
}
