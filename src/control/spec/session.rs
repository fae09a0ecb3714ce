//! The commands to a pre-established session. Fields are listed in `docs/sessions.md`.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use utoipa::ToSchema;

use super::{Uri, within};
use crate::{
    control::Error,
    floor::{
        frame::MAX_MESSAGE_LEN,
        mcpc::{
            self, AnswerState, ConnectFields, MAX_SESSION_URI_LEN, ReasonCause, SessionIdentity,
            SessionType,
        },
    },
    session::{Command, Connect, Disconnect, Repeats},
};

const MIN_TIMER_MS: u16 = 50;
/// TS 24.380 11.1.4.
const MAX_TIMER_MS: u16 = 4_000;
const MAX_TRANSMISSIONS: u8 = 10;
/// A field has a one-octet length.
const MAX_WARNING_LEN: usize = 255;

/// The fields of a Connect (TS 24.380 8.3.4), and its timers.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a Connect's fields")]
pub struct ConnectSpec {
    /// The session identity: the URI in the controlling function's Contact header.
    session: Uri,
    /// `prearranged`, `chat`, `private`, or by default `none`.
    #[serde(rename = "type")]
    #[schema(value_type = Option<String>)]
    kind: Option<SessionType>,
    group: Option<Uri>,
    inviting_user: Option<Uri>,
    invited_user: Option<Uri>,
    /// `confirmed` or `unconfirmed`.
    #[schema(value_type = Option<String>)]
    answer_state: Option<AnswerState>,
    /// The text of a Warning header.
    warning: Option<String>,
    media_streams: Option<MediaStreams>,
    /// The I_MESSAGE of a private call's key, in base64 as `a=key-mgmt:mikey` has it.
    pck_i_message: Option<String>,
    /// Default 2000.
    t55_ms: Option<u16>,
    /// How often Connect is sent. Default 3.
    c55: Option<u8>,
    /// For the call's Disconnect. Default 2000.
    t56_ms: Option<u16>,
    /// Default 3.
    c56: Option<u8>,
}

/// Which m-lines of the session's SDP a call uses, counted from 1.
#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields audio and control")]
struct MediaStreams {
    audio: u8,
    /// 0 means a call without floor control.
    control: u8,
}

/// The fields of a Disconnect (TS 24.380 8.3.5), and its timer.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a Disconnect's fields")]
pub struct DisconnectSpec {
    /// By default, that of the call's Connect. If it is another, the command is refused.
    session: Option<Uri>,
    /// It counts only if the call has had no Connect.
    #[serde(rename = "type")]
    #[schema(value_type = Option<String>)]
    kind: Option<SessionType>,
    /// The Reason Cause, such as `inactivity`.
    #[schema(value_type = Option<String>)]
    cause: Option<ReasonCause>,
    t56_ms: Option<u16>,
    c56: Option<u8>,
}

impl ConnectSpec {
    pub fn command(self) -> Result<Command, Error> {
        let identity = identity(self.session, self.kind)?;
        if self.warning.as_ref().map_or(0, String::len) > MAX_WARNING_LEN {
            let rule = format!("has at most {MAX_WARNING_LEN} octets");
            return Err(Error::invalid("warning", rule));
        }
        if let Some(streams) = self.media_streams {
            within("audio", streams.audio, 1..=u8::MAX)
                .map_err(|error| error.under(["media_streams"]))?;
        }
        let pck_message = self.pck_i_message.as_deref().map(str::trim);
        let pck_message = pck_message.map(|text| BASE64_STANDARD.decode(text));
        let pck_message = pck_message
            .transpose()
            .map_err(|_| Error::invalid("pck_i_message", "expected base64"))?;
        let fields = ConnectFields {
            group: self.group.as_ref().map(|uri| &*uri.0),
            media_streams: self.media_streams.map(|it| [it.audio, it.control]),
            warning: self.warning.as_deref(),
            answer_state: self.answer_state,
            inviting_user: self.inviting_user.as_ref().map(|uri| &*uri.0),
            invited_user: self.invited_user.as_ref().map(|uri| &*uri.0),
            pck_message: pck_message.as_deref(),
        };
        // The other fields always fit.
        let message = mcpc::connect(&identity, fields).map_err(|_| {
            let cause = format!("with it, the Connect is longer than {MAX_MESSAGE_LEN} octets");
            Error::invalid("pck_i_message", cause)
        })?;
        Ok(Command::Connect(Connect {
            identity,
            message: message[..].into(),
            t55: repeats(("t55_ms", self.t55_ms), ("c55", self.c55))?,
            t56: repeats(("t56_ms", self.t56_ms), ("c56", self.c56))?,
        }))
    }
}

impl DisconnectSpec {
    pub fn command(self) -> Result<Command, Error> {
        let t56 = repeats(("t56_ms", self.t56_ms), ("c56", self.c56))?;
        let identity = self.session.map(|uri| identity(uri, self.kind));
        Ok(Command::Disconnect(Disconnect {
            identity: identity.transpose()?,
            cause: self.cause,
            t56: (self.t56_ms.is_some() || self.c56.is_some()).then_some(t56),
        }))
    }
}

fn identity(uri: Uri, kind: Option<SessionType>) -> Result<SessionIdentity, Error> {
    if uri.0.len() > MAX_SESSION_URI_LEN {
        let rule = format!("has at most {MAX_SESSION_URI_LEN} octets");
        return Err(Error::invalid("session", rule));
    }
    Ok(SessionIdentity {
        kind: kind.unwrap_or(SessionType::None),
        uri: uri.0,
    })
}

/// A timer and its counter, each with the name of its field.
fn repeats(timer: (&str, Option<u16>), counter: (&str, Option<u8>)) -> Result<Repeats, Error> {
    let default = Repeats::default();
    let repeats = Repeats {
        interval_ms: timer.1.unwrap_or(default.interval_ms),
        limit: counter.1.unwrap_or(default.limit),
    };
    within(timer.0, repeats.interval_ms, MIN_TIMER_MS..=MAX_TIMER_MS)?;
    within(counter.0, repeats.limit, 1..=MAX_TRANSMISSIONS)?;
    Ok(repeats)
}
