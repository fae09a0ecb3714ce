//! Turns a STUN message into named values.

use serde_json::{Value, json};

use super::Message;
use crate::stun::{self, Attribute, AttributeType, Class, TransactionId};

pub(in crate::inspect) fn decode(stun: &stun::Message) -> Message {
    let method = if stun.is_binding() {
        "Binding".to_owned()
    } else {
        format!("method {}", stun.method())
    };
    let class = match stun.class() {
        Class::Request => "Request",
        Class::Indication => "Indication",
        Class::Success => "Success Response",
        Class::Error => "Error Response",
    };
    let mut message = Message {
        protocol: "STUN".into(),
        name: format!("{method} {class}"),
        ..Message::default()
    };
    message.push("transaction".into(), hex::encode(stun.transaction.0).into());
    for attribute in stun.attributes() {
        let number = attribute.kind.0;
        let name = attribute.kind.label().map(String::from);
        let value = value_of(attribute, stun.transaction).unwrap_or_else(|| {
            message.complain(format_args!("attribute {number:#06x} is malformed"));
            hex::encode(attribute.value).into()
        });
        message.push(
            name.unwrap_or_else(|| format!("attribute_{number:04x}")),
            value,
        );
    }
    let mut kinds = stun.attributes().map(|it| it.kind);
    if stun.ufrags().is_some() && !kinds.any(|it| it == AttributeType::MESSAGE_INTEGRITY) {
        message.complain("a connectivity check needs MESSAGE-INTEGRITY");
    }
    message
}

/// `None` if it is malformed.
fn value_of(attribute: Attribute, transaction: TransactionId) -> Option<Value> {
    Some(match attribute.kind {
        AttributeType::USERNAME
        | AttributeType::SOFTWARE
        | AttributeType::REALM
        | AttributeType::NONCE => json!(str::from_utf8(attribute.value).ok()?),
        AttributeType::MAPPED_ADDRESS | AttributeType::XOR_MAPPED_ADDRESS => {
            json!(attribute.as_address(transaction)?)
        }
        AttributeType::ERROR_CODE => {
            let (code, phrase) = attribute.as_error()?;
            json!(format!("{} {phrase}", code.0).trim_end())
        }
        AttributeType::PRIORITY => json!(attribute.as_u32()?),
        AttributeType::USE_CANDIDATE => json!(true),
        _ => json!(hex::encode(attribute.value)),
    })
}
