//! Names the content of MCVideo's transmission control messages.

use serde_json::json;

use super::{Message, Values, floor, labelled};
use crate::floor::{
    frame::{ACK_BIT, App},
    mcpt,
    mcvideo::{
        self, Field, MessageType, ReceptionMode, RefusalCause, RejectionCause, RevocationCause,
    },
};

/// Shows what it can even of a message that the server would ignore.
pub(super) fn decode(app: App, message: &mut Message) {
    if let Err(error) = mcvideo::Message::decode(app) {
        message.complain(error);
    }
    let kind = MessageType::from_code(app.name, app.subtype & !ACK_BIT);
    message.set_name(kind, app);
    let mut fields = app.fields().flatten().filter_map(Field::parse);
    let acknowledged_name = fields.find_map(|field| match field {
        Field::MessageName(name) => Some(name),
        _ => None,
    });
    message.add_fields(app.fields(), |raw| match Field::parse(raw)? {
        Field::MessageType(code) => {
            let kind = acknowledged_name.and_then(|name| MessageType::from_code(name, code));
            let title = kind.map(|kind| kind.to_string());
            Some(vec![(
                "acknowledges",
                labelled(title.as_deref(), code.into()),
            )])
        }
        field => values(kind, field),
    });
}

fn values(kind: Option<MessageType>, field: Field) -> Values {
    let (name, value) = match field {
        Field::Common(mcpt::Field::RejectCause(cause)) => {
            let label = kind.and_then(|kind| cause_label(kind, cause.code));
            let mut values = vec![("cause", labelled(label, cause.code))];
            if !cause.phrase.is_empty() {
                values.push(("phrase", json!(cause.phrase)));
            }
            return Some(values);
        }
        Field::Common(mcpt::Field::GrantedParty(uri)) => ("transmitting_user", json!(uri)),
        Field::Common(mcpt::Field::Ssrc(ssrc)) => ("audio_ssrc", json!(ssrc.0)),
        Field::Common(field) => return floor::values(None, field),
        Field::Result(is_granted) => ("granted", json!(is_granted)),
        Field::MessageName(name) => ("message_name", json!(name.0.escape_ascii().to_string())),
        Field::Overriding(uri) => ("overriding", json!(uri)),
        Field::Overridden(uri) => ("overridden", json!(uri)),
        Field::ReceptionPriority(priority) => ("reception_priority", json!(priority)),
        Field::Group(uri) => ("group", json!(uri)),
        Field::FunctionalAlias(uri) => ("functional_alias", json!(uri)),
        Field::ReceptionMode(ReceptionMode::Automatic) => ("reception", json!("automatic")),
        Field::ReceptionMode(ReceptionMode::OnRequest) => ("reception", json!("on_request")),
        Field::VideoSsrc(ssrc) => ("video_ssrc", json!(ssrc.0)),
        Field::MessageType(_) | Field::Unknown(_) => return Some(Vec::new()),
    };
    Some(vec![(name, value)])
}

fn cause_label(kind: MessageType, code: u16) -> Option<&'static str> {
    match kind {
        MessageType::Rejected => RejectionCause::from_code(code).map(RejectionCause::label),
        MessageType::Revoked | MessageType::EndRequest => {
            RevocationCause::from_code(code).map(RevocationCause::label)
        }
        MessageType::ReceiveResponse => RefusalCause::from_code(code).map(RefusalCause::label),
        _ => None,
    }
}
