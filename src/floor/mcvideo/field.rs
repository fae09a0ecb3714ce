//! The fields of transmission control messages (TS 24.581 9.2.3).

use serde::{Deserialize, Serialize};

use crate::floor::{
    frame::{ACK_BIT, AppName, FrameError, RawField, Ssrc, Writer},
    mcpt,
};

mod id {
    pub(super) const MESSAGE_TYPE: u8 = 12;
    /// Up to here, fields are coded as in floor control.
    pub(super) const LAST_COMMON: u8 = 14;
    pub(super) const RESULT: u8 = 15;
    pub(super) const MESSAGE_NAME: u8 = 16;
    pub(super) const OVERRIDING: u8 = 17;
    pub(super) const OVERRIDDEN: u8 = 18;
    pub(super) const RECEPTION_PRIORITY: u8 = 19;
    pub(super) const GROUP: u8 = 20;
    pub(super) const FUNCTIONAL_ALIAS: u8 = 21;
    pub(super) const RECEPTION_MODE: u8 = 22;
    pub(super) const VIDEO_SSRC_23: u8 = 23;
    pub(super) const VIDEO_SSRC_24: u8 = 24;
}

/// How the fields are sent on which implementations disagree. Every form is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coding {
    /// The ID of the Video SSRC field.
    pub video_ssrc_id: VideoSsrcId,
    /// The layout of the Result field.
    pub result: ResultCoding,
}

/// The ID of the Video SSRC field. The specification's table gives one in binary and the other in
/// decimal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum VideoSsrcId {
    /// 23.
    #[default]
    Binary,
    /// 24.
    Decimal,
}

impl From<VideoSsrcId> for u8 {
    fn from(choice: VideoSsrcId) -> Self {
        match choice {
            VideoSsrcId::Binary => id::VIDEO_SSRC_23,
            VideoSsrcId::Decimal => id::VIDEO_SSRC_24,
        }
    }
}

impl TryFrom<u8> for VideoSsrcId {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        match number {
            id::VIDEO_SSRC_23 => Ok(Self::Binary),
            id::VIDEO_SSRC_24 => Ok(Self::Decimal),
            _ => Err("expected 23 or 24"),
        }
    }
}

/// Which of the Result field's two octets is 1 in a grant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ResultCoding {
    /// The field is an 8-bit number and a spare octet.
    FirstOctet,
    /// The field is a 16-bit number.
    #[default]
    SecondOctet,
}

/// Whether a transmission reaches a member that has not asked for it (9.2.3.22).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReceptionMode {
    /// It does.
    Automatic = 0,
    /// It takes a Receive Media Request.
    OnRequest = 1,
}

/// One field of a transmission control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field<'a> {
    /// A field that floor control has too. Its Granted Party is the transmitting user, and its SSRC
    /// is that of the audio stream.
    Common(mcpt::Field<'a>),
    /// The code of the message that an Ack acknowledges.
    MessageType(u8),
    /// Whether a Receive Media Request is granted.
    Result(bool),
    /// The name of the message that an Ack acknowledges.
    MessageName(AppName),
    /// The user whose stream takes another's place.
    Overriding(&'a str),
    /// The user whose stream loses its place.
    Overridden(&'a str),
    /// The priority of a reception.
    ReceptionPriority(u8),
    /// The MCVideo group.
    Group(&'a str),
    /// The functional alias of the transmitting user.
    FunctionalAlias(&'a str),
    /// Whether reception takes a request.
    ReceptionMode(ReceptionMode),
    /// The SSRC of the video stream.
    VideoSsrc(Ssrc),
    /// A field with an unassigned ID.
    Unknown(RawField<'a>),
}

impl<'a> From<mcpt::Field<'a>> for Field<'a> {
    fn from(field: mcpt::Field<'a>) -> Self {
        Self::Common(field)
    }
}

impl<'a> Field<'a> {
    /// `None` if the value is malformed.
    pub(crate) fn parse(raw: RawField<'a>) -> Option<Self> {
        let pair = <[u8; 2]>::try_from(raw.value).ok();
        let word = match *raw.value {
            [a, b, c, d, _, _] => Some([a, b, c, d]),
            _ => None,
        };
        let text = || str::from_utf8(raw.value).ok();
        Some(match raw.id {
            id::MESSAGE_TYPE => Self::MessageType(pair?[0] & !ACK_BIT),
            ..=id::LAST_COMMON => Self::Common(mcpt::Field::parse(raw)?),
            id::RESULT => Self::Result(pair? != [0, 0]),
            id::MESSAGE_NAME => Self::MessageName(AppName(word?)),
            id::OVERRIDING => Self::Overriding(text()?),
            id::OVERRIDDEN => Self::Overridden(text()?),
            id::RECEPTION_PRIORITY => Self::ReceptionPriority(pair?[0]),
            id::GROUP => Self::Group(text()?),
            id::FUNCTIONAL_ALIAS => Self::FunctionalAlias(text()?),
            id::RECEPTION_MODE => Self::ReceptionMode(match pair? {
                [0, 0] => ReceptionMode::Automatic,
                [0, 1] => ReceptionMode::OnRequest,
                _ => return None,
            }),
            id::VIDEO_SSRC_23 | id::VIDEO_SSRC_24 => {
                Self::VideoSsrc(Ssrc(u32::from_be_bytes(word?)))
            }
            _ => Self::Unknown(raw),
        })
    }

    /// Appends this field to a message. On error the message is as it was.
    pub(crate) fn write(&self, coding: Coding, writer: &mut Writer) -> Result<(), FrameError> {
        let with_spares = |[a, b, c, d]: [u8; 4]| [a, b, c, d, 0, 0];
        let (id, value): (u8, &[u8]) = match *self {
            Self::Common(field) => return field.write(writer),
            Self::MessageType(code) => (id::MESSAGE_TYPE, &[code, 0]),
            Self::Result(is_granted) => match coding.result {
                ResultCoding::FirstOctet => (id::RESULT, &[is_granted.into(), 0]),
                ResultCoding::SecondOctet => (id::RESULT, &[0, is_granted.into()]),
            },
            Self::MessageName(name) => (id::MESSAGE_NAME, &with_spares(name.0)),
            Self::Overriding(uri) => (id::OVERRIDING, uri.as_bytes()),
            Self::Overridden(uri) => (id::OVERRIDDEN, uri.as_bytes()),
            Self::ReceptionPriority(priority) => (id::RECEPTION_PRIORITY, &[priority, 0]),
            Self::Group(uri) => (id::GROUP, uri.as_bytes()),
            Self::FunctionalAlias(uri) => (id::FUNCTIONAL_ALIAS, uri.as_bytes()),
            Self::ReceptionMode(mode) => (id::RECEPTION_MODE, &[0, mode as u8]),
            Self::VideoSsrc(ssrc) => (
                coding.video_ssrc_id.into(),
                &with_spares(ssrc.0.to_be_bytes()),
            ),
            Self::Unknown(raw) => (raw.id, raw.value),
        };
        writer.field(id, value).map(drop)
    }
}
