mod content;
mod properties;
mod release13;
mod vectors;

use super::*;
use crate::floor::frame::{App, AppName, Encoded, FrameError, RawField, Ssrc, Writer};

const ALICE: &str = "sip:alice@example.org";
const BOB: &str = "sip:bob@example.org";

fn decode(packet: &[u8]) -> Result<Message<'_>, DecodeError> {
    Message::decode(App::parse(packet).unwrap())
}

/// A message of uninterpreted fields.
fn raw(subtype: u8, fields: &[(u8, &[u8])]) -> Encoded {
    let mut writer = Writer::new(AppName::FLOOR, subtype, Ssrc(1));
    for (id, value) in fields {
        writer.field(*id, value).unwrap();
    }
    writer.finish()
}
