//! Whole messages, and what to do with bad ones (TS 24.380 8.1.4).

use super::field::id;
use super::{
    CancelResult, DenyCause, Field, FloorIndicator, List, Location, MediaFlow, MessageType,
    QueueInfo, QueuePurpose, RejectCause, RevokeCause, SequenceNumber, Source, TrackInfo,
};
use crate::floor::frame::{ACK_BIT, App, AppName, Encoded, FrameError, RawField, Ssrc, Writer};

/// Why a whole message is to be ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The packet's name is not `MCPT`.
    #[error("not a floor control message")]
    WrongName,
    /// No message has this subtype.
    #[error("unknown floor control subtype {0}")]
    UnknownSubtype(u8),
    /// A mandatory field is absent or malformed.
    #[error("{kind} lacks a well-formed field {id}")]
    MissingField {
        /// The message's type.
        kind: MessageType,
        /// The ID of the field.
        id: u8,
    },
    /// The fields cannot be told apart.
    #[error(transparent)]
    Frame(#[from] FrameError),
}

/// A received message that is well framed and has its mandatory fields.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    /// The message's type.
    pub kind: MessageType,
    /// Whether the sender asks for a Floor Ack.
    pub ack_required: bool,
    /// The SSRC in the RTCP header.
    pub ssrc: Ssrc,
    app: App<'a>,
}

macro_rules! accessors {
    ($($name:ident: $variant:ident -> $value:ty;)*) => {$(
        #[doc = concat!("The first [`Field::", stringify!($variant), "`].")]
        pub fn $name(&self) -> Option<$value> {
            self.fields().find_map(|field| match field {
                Field::$variant(value) => Some(value),
                _ => None,
            })
        }
    )*};
}

impl<'a> Message<'a> {
    /// Reads an APP packet as a floor control message.
    pub fn decode(app: App<'a>) -> Result<Self, DecodeError> {
        if app.name != AppName::FLOOR {
            return Err(DecodeError::WrongName);
        }
        let ack_required = app.subtype & ACK_BIT != 0;
        let kind = MessageType::from_code(app.subtype & !ACK_BIT)
            .filter(|kind| kind.has_ack_bit() || !ack_required)
            .ok_or(DecodeError::UnknownSubtype(app.subtype))?;
        raw_fields(app).try_for_each(|raw| raw.map(drop))?;
        let message = Self {
            kind,
            ack_required,
            ssrc: app.ssrc,
            app,
        };
        for &id in kind.mandatory_fields() {
            if !message.fields().any(|field| field.id() == id) {
                return Err(DecodeError::MissingField { kind, id });
            }
        }
        Ok(message)
    }

    /// The fields in wire order, without the malformed ones.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        raw_fields(self.app).flatten().filter_map(Field::parse)
    }

    accessors! {
        priority: Priority -> u8;
        duration: Duration -> u16;
        reject_cause: RejectCause -> RejectCause<'a>;
        queue_info: QueueInfo -> QueueInfo;
        granted_party: GrantedParty -> &'a str;
        permission: Permission -> bool;
        user: User -> &'a str;
        sequence: Sequence -> SequenceNumber;
        source: Source -> Source;
        track_info: TrackInfo -> TrackInfo<'a>;
        acknowledged: MessageType -> MessageType;
        indicator: Indicator -> FloorIndicator;
        audio_ssrc: Ssrc -> Ssrc;
        granted_users: GrantedUsers -> List<'a, &'a str>;
        ssrcs: Ssrcs -> List<'a, Ssrc>;
        functional_alias: FunctionalAlias -> &'a str;
        functional_aliases: FunctionalAliases -> List<'a, &'a str>;
        location: Location -> Location;
        locations: Locations -> List<'a, Location>;
        queue_purpose: QueuePurpose -> QueuePurpose;
        queued_users: QueuedUsers -> List<'a, &'a str>;
        cancel_result: CancelResult -> CancelResult;
        media_flow: MediaFlow -> MediaFlow;
        revoke_user: RevokeUser -> &'a str;
    }

    /// The cause of a Floor Deny. An unassigned code reads as `Other`.
    pub fn deny_cause(&self) -> Option<DenyCause> {
        let cause = self
            .reject_cause()
            .filter(|_| self.kind == MessageType::Deny)?;
        Some(DenyCause::from_code(cause.code).unwrap_or(DenyCause::Other))
    }

    /// The cause of a Floor Revoke. An unassigned code reads as `Other`.
    pub fn revoke_cause(&self) -> Option<RevokeCause> {
        let cause = self
            .reject_cause()
            .filter(|_| self.kind == MessageType::Revoke)?;
        Some(RevokeCause::from_code(cause.code).unwrap_or(RevokeCause::Other))
    }

    /// Whether there is a List of Queued Users, even one too malformed to read.
    pub(crate) fn names_queued_users(&self) -> bool {
        raw_fields(self.app)
            .flatten()
            .any(|raw| raw.id == id::QUEUED_USERS)
    }
}

/// Encodes `fields` in the order given. `ack_required` is ignored for a type that has no such bit,
/// because receivers would discard the message. It does not check that the type's mandatory fields
/// are there.
pub fn encode(
    kind: MessageType,
    ack_required: bool,
    ssrc: Ssrc,
    fields: &[Field<'_>],
) -> Result<Encoded, FrameError> {
    let mut writer = kind.writer(ack_required, ssrc);
    fields
        .iter()
        .try_for_each(|field| field.write(&mut writer))?;
    Ok(writer.finish())
}

/// A Floor Ack (8.2.13) with header SSRC 0.
pub(crate) fn ack(source: Source, of: MessageType) -> Encoded {
    let fields = [Field::Source(source), Field::MessageType(of)];
    encode(MessageType::Ack, false, Ssrc(0), &fields).expect("two fixed-size fields always fit")
}

impl MessageType {
    /// Starts a message of this type, to be filled by [`Field::write`].
    pub(crate) fn writer(self, ack_required: bool, ssrc: Ssrc) -> Writer {
        let ack_bit = if ack_required && self.has_ack_bit() {
            ACK_BIT
        } else {
            0
        };
        Writer::new(AppName::FLOOR, self.code() | ack_bit, ssrc)
    }
}

/// The fields of a message that may be too faulty for [`Message::decode`].
pub(crate) fn raw_fields(app: App<'_>) -> impl Iterator<Item = Result<RawField<'_>, FrameError>> {
    app.fields_with(|id, declared, rest| match id::current(id) {
        id::TRACK_INFO => TrackInfo::value_len(declared, rest),
        _ => declared,
    })
}
