//! The fields of floor control messages (TS 24.380 8.2.3).

use arrayvec::ArrayVec;

use super::list::Item;
use super::{
    CancelResult, FloorIndicator, List, Location, MediaFlow, MessageType, QueueInfo, QueuePosition,
    QueuePurpose, RejectCause, SequenceNumber, Source, TrackInfo,
};
use crate::floor::frame::{ACK_BIT, FrameError, RawField, Ssrc, Writer};

pub(super) mod id {
    pub(crate) const PRIORITY: u8 = 0;
    pub(crate) const DURATION: u8 = 1;
    pub(crate) const REJECT_CAUSE: u8 = 2;
    pub(crate) const QUEUE_INFO: u8 = 3;
    pub(crate) const GRANTED_PARTY: u8 = 4;
    pub(crate) const PERMISSION: u8 = 5;
    pub(crate) const USER: u8 = 6;
    pub(crate) const QUEUE_SIZE: u8 = 7;
    pub(crate) const SEQUENCE: u8 = 8;
    pub(crate) const QUEUED_USER: u8 = 9;
    pub(crate) const SOURCE: u8 = 10;
    pub(crate) const TRACK_INFO: u8 = 11;
    pub(crate) const MESSAGE_TYPE: u8 = 12;
    pub(crate) const INDICATOR: u8 = 13;
    pub(crate) const SSRC: u8 = 14;
    pub(crate) const GRANTED_USERS: u8 = 15;
    pub(crate) const SSRCS: u8 = 16;
    pub(crate) const FUNCTIONAL_ALIAS: u8 = 17;
    pub(crate) const FUNCTIONAL_ALIASES: u8 = 18;
    pub(crate) const LOCATION: u8 = 19;
    pub(crate) const LOCATIONS: u8 = 20;
    pub(crate) const QUEUE_PURPOSE: u8 = 21;
    pub(crate) const QUEUED_USERS: u8 = 22;
    pub(crate) const CANCEL_RESULT: u8 = 23;
    pub(crate) const MEDIA_FLOW: u8 = 24;
    pub(crate) const REVOKE_USER: u8 = 25;

    /// Translates the numbering of early Release 13, which is accepted but never sent.
    pub(crate) fn current(id: u8) -> u8 {
        match id {
            102..=106 => id - 102,
            108..=116 => id - 103,
            _ => id,
        }
    }
}

/// One field of a floor control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    /// The priority of a request or grant. 0 is the lowest.
    Priority(u8),
    /// Seconds for which the talker may speak.
    Duration(u16),
    /// Why a request is denied or a grant revoked.
    RejectCause(RejectCause<'a>),
    /// A request's place in the queue.
    QueueInfo(QueueInfo),
    /// The MCPTT ID of the talker.
    GrantedParty(&'a str),
    /// Whether the receiver may request the floor.
    Permission(bool),
    /// The MCPTT ID of the user whom the message concerns.
    User(&'a str),
    /// How many requests are queued.
    QueueSize(u16),
    /// The number of a Floor Taken or Floor Idle.
    Sequence(SequenceNumber),
    /// The MCPTT ID of a user in the queue.
    QueuedUser(&'a str),
    /// Who sends a Floor Ack.
    Source(Source),
    /// The path through non-controlling functions.
    TrackInfo(TrackInfo<'a>),
    /// The type that a Floor Ack acknowledges.
    MessageType(MessageType),
    /// The kind of call, and what it supports.
    Indicator(FloorIndicator),
    /// A talker's RTP SSRC.
    Ssrc(Ssrc),
    /// The MCPTT IDs of all talkers.
    GrantedUsers(List<'a, &'a str>),
    /// The RTP SSRCs of all talkers. Implementations disagree on the layout. This one has a count
    /// and one spare octet.
    Ssrcs(List<'a, Ssrc>),
    /// The talker's functional alias.
    FunctionalAlias(&'a str),
    /// The functional aliases of all talkers.
    FunctionalAliases(List<'a, &'a str>),
    /// The talker's location.
    Location(Location),
    /// The locations of all talkers.
    Locations(List<'a, Location>),
    /// What a Queued Floor Requests message is for.
    QueuePurpose(QueuePurpose),
    /// The users whose queued requests are to be cancelled.
    QueuedUsers(List<'a, &'a str>),
    /// The outcome of cancelling queued requests.
    CancelResult(CancelResult),
    /// Whether the client wants unicast media.
    MediaFlow(MediaFlow),
    /// The talker that a Floor Revoke Request is aimed at.
    RevokeUser(&'a str),
    /// A field with an unassigned ID, kept so that it can be passed on.
    Unknown(RawField<'a>),
}

impl<'a> Field<'a> {
    /// The field's ID on the wire.
    pub fn id(&self) -> u8 {
        match self {
            Self::Priority(_) => id::PRIORITY,
            Self::Duration(_) => id::DURATION,
            Self::RejectCause(_) => id::REJECT_CAUSE,
            Self::QueueInfo(_) => id::QUEUE_INFO,
            Self::GrantedParty(_) => id::GRANTED_PARTY,
            Self::Permission(_) => id::PERMISSION,
            Self::User(_) => id::USER,
            Self::QueueSize(_) => id::QUEUE_SIZE,
            Self::Sequence(_) => id::SEQUENCE,
            Self::QueuedUser(_) => id::QUEUED_USER,
            Self::Source(_) => id::SOURCE,
            Self::TrackInfo(_) => id::TRACK_INFO,
            Self::MessageType(_) => id::MESSAGE_TYPE,
            Self::Indicator(_) => id::INDICATOR,
            Self::Ssrc(_) => id::SSRC,
            Self::GrantedUsers(_) => id::GRANTED_USERS,
            Self::Ssrcs(_) => id::SSRCS,
            Self::FunctionalAlias(_) => id::FUNCTIONAL_ALIAS,
            Self::FunctionalAliases(_) => id::FUNCTIONAL_ALIASES,
            Self::Location(_) => id::LOCATION,
            Self::Locations(_) => id::LOCATIONS,
            Self::QueuePurpose(_) => id::QUEUE_PURPOSE,
            Self::QueuedUsers(_) => id::QUEUED_USERS,
            Self::CancelResult(_) => id::CANCEL_RESULT,
            Self::MediaFlow(_) => id::MEDIA_FLOW,
            Self::RevokeUser(_) => id::REVOKE_USER,
            Self::Unknown(raw) => raw.id,
        }
    }

    /// `None` if the value is malformed.
    pub(crate) fn parse(raw: RawField<'a>) -> Option<Self> {
        let value = raw.value;
        let pair = <[u8; 2]>::try_from(value).ok();
        let number = pair.map(u16::from_be_bytes);
        let text = || str::from_utf8(value).ok();
        Some(match id::current(raw.id) {
            id::PRIORITY => Self::Priority(pair?[0]),
            id::DURATION => Self::Duration(number?),
            id::REJECT_CAUSE => {
                let (code, phrase) = value.split_first_chunk()?;
                Self::RejectCause(RejectCause {
                    code: u16::from_be_bytes(*code),
                    // A garbled remark is no reason to miss a Deny or a Revoke.
                    phrase: str::from_utf8(phrase).unwrap_or_default(),
                })
            }
            id::QUEUE_INFO => Self::QueueInfo(QueueInfo {
                position: QueuePosition(pair?[0]),
                priority: pair?[1],
            }),
            id::GRANTED_PARTY => Self::GrantedParty(text()?),
            id::PERMISSION => Self::Permission(number.filter(|&n| n <= 1)? == 1),
            id::USER => Self::User(text()?),
            id::QUEUE_SIZE => Self::QueueSize(number?),
            id::SEQUENCE => Self::Sequence(SequenceNumber(number?)),
            id::QUEUED_USER => Self::QueuedUser(text()?),
            id::SOURCE => Self::Source(Source::from_code(number?)?),
            id::TRACK_INFO => Self::TrackInfo(TrackInfo::parse(value)?),
            id::MESSAGE_TYPE => Self::MessageType(MessageType::from_code(pair?[0] & !ACK_BIT)?),
            id::INDICATOR => Self::Indicator(FloorIndicator(number?)),
            id::SSRC if value.len() == 6 => Self::Ssrc(Ssrc::read(value)?.0),
            id::SSRC => return None,
            id::GRANTED_USERS => Self::GrantedUsers(List::parse_counted(value, 0)?),
            id::SSRCS => Self::Ssrcs(List::parse_counted(value, 1)?),
            id::FUNCTIONAL_ALIAS => Self::FunctionalAlias(text()?),
            id::FUNCTIONAL_ALIASES => Self::FunctionalAliases(List::parse_counted(value, 0)?),
            id::LOCATION => Self::Location(Location::read(value)?.0),
            id::LOCATIONS => Self::Locations(List::parse_counted(value, 0)?),
            id::QUEUE_PURPOSE => Self::QueuePurpose(QueuePurpose::from_code(number?)?),
            id::QUEUED_USERS => Self::QueuedUsers(List::parse_counted(value, 0)?),
            id::CANCEL_RESULT => Self::CancelResult(CancelResult(number?)),
            id::MEDIA_FLOW => Self::MediaFlow(MediaFlow::from_bits(number?)),
            id::REVOKE_USER => Self::RevokeUser(text()?),
            _ => Self::Unknown(raw),
        })
    }

    /// Appends this field to a message. On error the message is as it was.
    pub(crate) fn write(&self, writer: &mut Writer) -> Result<(), FrameError> {
        let mut value = Value::default();
        match *self {
            Self::Priority(priority) => value.put(&[priority, 0]),
            Self::Duration(number)
            | Self::QueueSize(number)
            | Self::Sequence(SequenceNumber(number))
            | Self::Indicator(FloorIndicator(number))
            | Self::CancelResult(CancelResult(number)) => value.put_u16(number),
            Self::RejectCause(cause) => {
                value.put_u16(cause.code)?;
                value.put(cause.phrase.as_bytes())
            }
            Self::QueueInfo(info) => value.put(&[info.position.0, info.priority]),
            Self::GrantedParty(uri)
            | Self::User(uri)
            | Self::QueuedUser(uri)
            | Self::FunctionalAlias(uri)
            | Self::RevokeUser(uri) => value.put(uri.as_bytes()),
            Self::Permission(permitted) => value.put_u16(permitted.into()),
            Self::Source(source) => value.put_u16(source as u16),
            Self::TrackInfo(track) => track.write(&mut value),
            Self::MessageType(kind) => value.put(&[kind.code(), 0]),
            Self::Ssrc(ssrc) => {
                ssrc.write(&mut value)?;
                value.put_zeros(2)
            }
            Self::GrantedUsers(uris) | Self::FunctionalAliases(uris) | Self::QueuedUsers(uris) => {
                uris.write_counted(&mut value, 0)
            }
            Self::Ssrcs(ssrcs) => ssrcs.write_counted(&mut value, 1),
            Self::Location(location) => location.write(&mut value),
            Self::Locations(locations) => locations.write_counted(&mut value, 0),
            Self::QueuePurpose(purpose) => value.put_u16(purpose as u16),
            Self::MediaFlow(flow) => value.put_u16(flow as u16),
            Self::Unknown(raw) => return writer.field(raw.id, raw.value).map(drop),
        }?;
        writer.field(self.id(), &value.0).map(drop)
    }
}

/// A field's value under construction. Every assigned ID has an 8-bit length.
#[derive(Debug, Default)]
pub struct Value(ArrayVec<u8, 255>);

impl Value {
    pub(super) fn put(&mut self, octets: &[u8]) -> Result<(), FrameError> {
        self.0
            .try_extend_from_slice(octets)
            .map_err(|_| FrameError::TooLong)
    }

    pub(super) fn put_len(&mut self, len: usize) -> Result<(), FrameError> {
        self.put(&[u8::try_from(len).map_err(|_| FrameError::TooLong)?])
    }

    pub(super) fn put_zeros(&mut self, count: usize) -> Result<(), FrameError> {
        (0..count).try_for_each(|_| self.put(&[0]))
    }

    fn put_u16(&mut self, number: u16) -> Result<(), FrameError> {
        self.put(&number.to_be_bytes())
    }
}
