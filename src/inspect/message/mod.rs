//! Turns one RTCP packet into named values.

mod bearer;
mod floor;
mod mcvideo;
pub(super) mod stun;

use serde::Serialize;
use serde_json::{Value, json};

use crate::floor::frame::{ACK_BIT, App, AppName, FrameError, RawField};
use crate::floor::{mcmc, mcpc};

#[derive(Debug, Default, Serialize)]
pub(super) struct Message {
    /// The name of an APP packet, such as `MCPT`, or else `RTCP` or `STUN`.
    pub protocol: String,
    pub name: String,
    pub ack_required: bool,
    pub fields: Vec<NamedValue>,
    /// Why a receiver would ignore the message or a part of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Debug, Serialize)]
pub(super) struct NamedValue {
    pub name: String,
    pub value: Value,
}

/// The values in one field. `None` if it is malformed, and empty if its ID is unassigned.
type Values = Option<Vec<(&'static str, Value)>>;

pub(super) fn decode(packet: &[u8]) -> Message {
    let Some(app) = App::parse_without_ssrc(packet).or_else(|| App::parse(packet)) else {
        return Message {
            protocol: "RTCP".into(),
            name: rtcp_name(packet),
            ..Message::default()
        };
    };
    let mut message = Message {
        protocol: app.name.0.escape_ascii().to_string(),
        name: format!("subtype {}", app.subtype),
        ..Message::default()
    };
    if let Some(protocol) = mcmc::Protocol::named(app.name) {
        bearer::decode(protocol, app, &mut message);
        return message;
    }
    match app.name {
        AppName::FLOOR => floor::decode(app, &mut message),
        AppName::SESSION => {
            message.set_name(mcpc::message_name(app.subtype), app);
            message.add_fields(app.fields(), session_values);
            let required = mcpc::required_field(app.subtype);
            if !app.fields().flatten().any(|field| field.id == required) {
                message.complain(format!("{} lacks field {required}", message.name));
            }
        }
        name if crate::floor::mcvideo::MessageType::has_name(name) => {
            mcvideo::decode(app, &mut message)
        }
        // The other relatives frame their fields alike.
        name if name.is_mission_critical() => message.add_fields(app.fields(), |_| Some(vec![])),
        _ => {}
    }
    message
}

impl Message {
    fn set_name(&mut self, name: Option<impl ToString>, app: App) {
        match name {
            Some(name) => {
                self.name = name.to_string();
                self.ack_required = app.subtype & ACK_BIT != 0;
            }
            None => self.complain("the subtype is unassigned"),
        }
    }

    fn add_fields<'a>(
        &mut self,
        fields: impl Iterator<Item = Result<RawField<'a>, FrameError>>,
        read: impl Fn(RawField<'a>) -> Values,
    ) {
        for field in fields {
            let raw = match field {
                Ok(raw) => raw,
                Err(error) => return self.complain(error),
            };
            let values = read(raw).unwrap_or_else(|| {
                self.complain(format_args!("field {} is malformed", raw.id));
                Vec::new()
            });
            if values.is_empty() {
                self.push(format!("field_{}", raw.id), hex::encode(raw.value).into());
            }
            for (name, value) in values {
                self.push(name.into(), value);
            }
        }
    }

    fn push(&mut self, name: String, value: Value) {
        self.fields.push(NamedValue { name, value });
    }

    /// The first problem is kept, as later ones tend to follow from it.
    fn complain(&mut self, problem: impl ToString) {
        self.problem.get_or_insert_with(|| problem.to_string());
    }
}

fn rtcp_name(packet: &[u8]) -> String {
    match packet.get(1).copied().unwrap_or_default() {
        200 => "Sender Report".into(),
        201 => "Receiver Report".into(),
        202 => "Source Description".into(),
        203 => "Goodbye".into(),
        other => format!("packet type {other}"),
    }
}

/// A code's label, or its number if it has none.
fn labelled(label: Option<&str>, number: u16) -> Value {
    label.map_or(number.into(), Value::from)
}

fn session_values(raw: RawField) -> Values {
    use mcpc::Field;
    let code = |code: mcpc::Code| labelled(code.label, code.number);
    Some(match Field::parse(raw)? {
        Field::MediaStreams { audio, control } => {
            vec![("audio_line", json!(audio)), ("floor_line", json!(control))]
        }
        Field::Session { kind, uri } => vec![("session_type", code(kind)), ("session", json!(uri))],
        Field::Warning(text) => vec![("warning", json!(text))],
        Field::Group(uri) => vec![("group", json!(uri))],
        Field::AnswerState(state) => vec![("answer_state", code(state))],
        Field::InvitingUser(uri) => vec![("inviting_user", json!(uri))],
        Field::ReasonCode(reason) => vec![("reason_code", code(reason))],
        Field::ReasonCause(cause) => vec![("reason_cause", code(cause))],
        Field::InvitedUser(uri) => vec![("invited_user", json!(uri))],
        Field::PckMessage(octets) => vec![("pck_i_message", json!(hex::encode(octets)))],
        Field::Unknown(_) => vec![],
    })
}
