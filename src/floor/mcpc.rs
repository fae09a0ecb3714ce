//! Reads and writes the call control messages of a pre-established session (TS 24.380 8.3).

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::frame::{ACK_BIT, App, AppName, Encoded, FrameError, RawField, Ssrc, Writer};

const CONNECT: u8 = 0;
const DISCONNECT: u8 = 1;
const ACKNOWLEDGE: u8 = 2;

const MEDIA_STREAMS: u8 = 0;
const SESSION_IDENTITY: u8 = 1;
const WARNING_TEXT: u8 = 2;
const GROUP_IDENTITY: u8 = 3;
const ANSWER_STATE: u8 = 4;
const INVITING_USER: u8 = 5;
const REASON_CODE: u8 = 6;
const REASON_CAUSE: u8 = 7;
const INVITED_USER: u8 = 8;
const PCK_MESSAGE: u8 = 192;

/// The session type takes one of the field's 255 octets.
pub(crate) const MAX_SESSION_URI_LEN: usize = 254;

/// The name of the message with this subtype (8.3.2). An Acknowledge cannot ask for another.
pub(crate) fn message_name(subtype: u8) -> Option<&'static str> {
    match (subtype & !ACK_BIT, subtype & ACK_BIT) {
        (CONNECT, _) => Some("Connect"),
        (DISCONNECT, _) => Some("Disconnect"),
        (ACKNOWLEDGE, 0) => Some("Acknowledge"),
        _ => None,
    }
}

/// The ID of the field without which a message of this subtype means nothing.
pub(crate) fn required_field(subtype: u8) -> u8 {
    match subtype {
        ACKNOWLEDGE => REASON_CODE,
        _ => SESSION_IDENTITY,
    }
}

/// A number from a list in the specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    pub number: u16,
    /// `None` if the number is unassigned.
    pub label: Option<&'static str>,
}

/// Declares a list of codes. Their labels are also their names in the API and in the store.
macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $number:literal $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name { $(#[serde(rename = $label)] $variant = $number,)* }

        impl $name {
            pub(crate) fn code(number: u16) -> Code {
                let label = match number {
                    $($number => Some($label),)*
                    _ => None,
                };
                Code { number, label }
            }
        }
    };
}

codes! {
    /// The kind of call that uses a session.
    SessionType {
        None = 0 "none",
        Private = 1 "private",
        Prearranged = 3 "prearranged",
        Chat = 4 "chat",
    }
}

codes! {
    /// Whether the called side has answered for certain.
    AnswerState {
        Unconfirmed = 0 "unconfirmed",
        Confirmed = 1 "confirmed",
    }
}

codes! {
    /// What a client says in an Acknowledge.
    ReasonCode {
        Accepted = 0 "accepted",
        Busy = 1 "busy",
        NotAccepted = 2 "not_accepted",
        MikeyAuthenticationFailed = 3 "mikey_authentication_failed",
        IntegrityCheckFailed = 4 "integrity_check_failed",
        XmlDecryptionFailed = 5 "xml_decryption_failed",
    }
}

codes! {
    /// Why a call is disconnected.
    ReasonCause {
        Busy = 0 "busy",
        MikeyAuthenticationFailed = 1 "mikey_authentication_failed",
        IntegrityCheckFailed = 2 "integrity_check_failed",
        XmlDecryptionFailed = 3 "xml_decryption_failed",
        Inactivity = 4 "inactivity",
        TooFewParticipants = 5 "too_few_participants",
        TooFewAffiliated = 6 "too_few_affiliated",
        GroupCallTimer = 7 "group_call_timer",
        PrivateCallTimer = 8 "private_call_timer",
        BearerFailedCallEnded = 9 "bearer_failed_call_ended",
        BearerFailedCallContinues = 10 "bearer_failed_call_continues",
    }
}

impl ReasonCause {
    /// The cause that says the same as a client's reason code, if there is one.
    pub(crate) fn mirroring(reason: Code) -> Option<Self> {
        let pairs = [
            (ReasonCode::Busy, Self::Busy),
            (
                ReasonCode::MikeyAuthenticationFailed,
                Self::MikeyAuthenticationFailed,
            ),
            (ReasonCode::IntegrityCheckFailed, Self::IntegrityCheckFailed),
            (ReasonCode::XmlDecryptionFailed, Self::XmlDecryptionFailed),
        ];
        let mut pairs = pairs.into_iter();
        let (_, cause) = pairs.find(|&(code, _)| code as u16 == reason.number)?;
        Some(cause)
    }
}

/// The MCPTT session identity of a call. It is stored, so no field may be renamed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionIdentity {
    pub kind: SessionType,
    pub uri: Arc<str>,
}

/// The optional fields of a Connect (8.3.4).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ConnectFields<'a> {
    pub group: Option<&'a str>,
    /// The numbers of the audio m-line and of the control m-line.
    pub media_streams: Option<[u8; 2]>,
    pub warning: Option<&'a str>,
    pub answer_state: Option<AnswerState>,
    pub inviting_user: Option<&'a str>,
    pub invited_user: Option<&'a str>,
    pub pck_message: Option<&'a [u8]>,
}

/// A Connect that asks for an Acknowledge. Its SSRC is left to the hop.
pub(crate) fn connect(
    session: &SessionIdentity,
    fields: ConnectFields,
) -> Result<Encoded, FrameError> {
    let mut writer = start(CONNECT, session)?;
    let answer_state = fields.answer_state.map(|it| (it as u16).to_be_bytes());
    for (id, value) in [
        (GROUP_IDENTITY, fields.group.map(str::as_bytes)),
        (
            MEDIA_STREAMS,
            fields.media_streams.as_ref().map(|it| &it[..]),
        ),
        (WARNING_TEXT, fields.warning.map(str::as_bytes)),
        (ANSWER_STATE, answer_state.as_ref().map(|it| &it[..])),
        (INVITING_USER, fields.inviting_user.map(str::as_bytes)),
        (INVITED_USER, fields.invited_user.map(str::as_bytes)),
        (PCK_MESSAGE, fields.pck_message),
    ] {
        if let Some(value) = value {
            writer.field(id, value)?;
        }
    }
    Ok(writer.finish())
}

/// A Disconnect that asks for an Acknowledge (8.3.5). Its SSRC is left to the hop.
pub(crate) fn disconnect(
    session: &SessionIdentity,
    cause: Option<ReasonCause>,
) -> Result<Encoded, FrameError> {
    let mut writer = start(DISCONNECT, session)?;
    if let Some(cause) = cause {
        writer.field(REASON_CAUSE, &(cause as u16).to_be_bytes())?;
    }
    Ok(writer.finish())
}

fn start(subtype: u8, session: &SessionIdentity) -> Result<Writer, FrameError> {
    let mut value = Encoded::from_iter([session.kind as u8]);
    value
        .try_extend_from_slice(session.uri.as_bytes())
        .map_err(|_| FrameError::TooLong)?;
    let mut writer = Writer::new(AppName::SESSION, subtype | ACK_BIT, Ssrc::default());
    writer.field(SESSION_IDENTITY, &value)?;
    Ok(writer)
}

/// The reason code of an Acknowledge (8.3.6). `None` for any other message, or a malformed one.
pub(crate) fn acknowledgement(app: App) -> Option<Code> {
    if (app.name, app.subtype) != (AppName::SESSION, ACKNOWLEDGE) {
        return None;
    }
    let mut fields = app.fields().map_while(Result::ok).filter_map(Field::parse);
    fields.find_map(|field| match field {
        Field::ReasonCode(reason) => Some(reason),
        _ => None,
    })
}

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
        let number = pair.map(u16::from_be_bytes);
        let text = |octets| str::from_utf8(octets).ok();
        Some(match raw.id {
            MEDIA_STREAMS => pair.map(|[audio, control]| Self::MediaStreams { audio, control })?,
            SESSION_IDENTITY => {
                let (&kind, uri) = raw.value.split_first()?;
                Self::Session {
                    kind: SessionType::code(kind.into()),
                    uri: text(uri)?,
                }
            }
            WARNING_TEXT => Self::Warning(text(raw.value)?),
            GROUP_IDENTITY => Self::Group(text(raw.value)?),
            ANSWER_STATE => Self::AnswerState(AnswerState::code(number?)),
            INVITING_USER => Self::InvitingUser(text(raw.value)?),
            REASON_CODE => Self::ReasonCode(ReasonCode::code(number?)),
            REASON_CAUSE => Self::ReasonCause(ReasonCause::code(number?)),
            INVITED_USER => Self::InvitedUser(text(raw.value)?),
            PCK_MESSAGE => Self::PckMessage(raw.value),
            _ => Self::Unknown(raw),
        })
    }
}
