//! Reads call control messages of a pre-established session (TS 24.380 8.3).

use super::frame::{ACK_BIT, RawField};

/// The name of the message with this subtype (8.3.2). An Acknowledge cannot ask for another.
pub(crate) fn message_name(subtype: u8) -> Option<&'static str> {
    match (subtype & !ACK_BIT, subtype & ACK_BIT) {
        (0, _) => Some("Connect"),
        (1, _) => Some("Disconnect"),
        (2, 0) => Some("Acknowledge"),
        _ => None,
    }
}

/// A number from a list in the specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code {
    pub number: u16,
    /// `None` if the number is unassigned.
    pub label: Option<&'static str>,
}

impl Code {
    fn new(number: u16, labels: &[&'static str]) -> Self {
        let label = labels.get(usize::from(number)).copied();
        Self {
            number,
            label: label.filter(|label| !label.is_empty()),
        }
    }
}

const SESSION_TYPES: &[&str] = &["none", "private", "", "prearranged", "chat"];
const ANSWER_STATES: &[&str] = &["unconfirmed", "confirmed"];
const REASON_CODES: &[&str] = &[
    "accepted",
    "busy",
    "not_accepted",
    "mikey_authentication_failed",
    "integrity_check_failed",
    "xml_decryption_failed",
];
const REASON_CAUSES: &[&str] = &[
    "busy",
    "mikey_authentication_failed",
    "integrity_check_failed",
    "xml_decryption_failed",
    "inactivity",
    "too_few_participants",
    "too_few_affiliated",
    "group_call_timer",
    "private_call_timer",
    "bearer_failed_call_ended",
    "bearer_failed_call_continues",
];

/// A field of a received message (8.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field<'a> {
    /// Numbers of m-lines. Without floor control, `control` is 0.
    MediaStreams {
        audio: u8,
        control: u8,
    },
    Session {
        kind: Code,
        uri: &'a str,
    },
    Warning(&'a str),
    Group(&'a str),
    AnswerState(Code),
    InvitingUser(&'a str),
    ReasonCode(Code),
    ReasonCause(Code),
    InvitedUser(&'a str),
    /// The MIKEY-SAKKE I_MESSAGE that carries a private call's key.
    PckMessage(&'a [u8]),
    Unknown(RawField<'a>),
}

impl<'a> Field<'a> {
    /// `None` if the value is malformed.
    pub(crate) fn parse(raw: RawField<'a>) -> Option<Self> {
        let pair = <[u8; 2]>::try_from(raw.value).ok();
        let code = |labels| Some(Code::new(u16::from_be_bytes(pair?), labels));
        let text = |octets| str::from_utf8(octets).ok();
        Some(match raw.id {
            0 => pair.map(|[audio, control]| Self::MediaStreams { audio, control })?,
            1 => {
                let (&kind, uri) = raw.value.split_first()?;
                Self::Session {
                    kind: Code::new(kind.into(), SESSION_TYPES),
                    uri: text(uri)?,
                }
            }
            2 => Self::Warning(text(raw.value)?),
            3 => Self::Group(text(raw.value)?),
            4 => Self::AnswerState(code(ANSWER_STATES)?),
            5 => Self::InvitingUser(text(raw.value)?),
            6 => Self::ReasonCode(code(REASON_CODES)?),
            7 => Self::ReasonCause(code(REASON_CAUSES)?),
            8 => Self::InvitedUser(text(raw.value)?),
            192 => Self::PckMessage(raw.value),
            _ => Self::Unknown(raw),
        })
    }
}
