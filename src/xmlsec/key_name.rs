//! What a `KeyName` or `CarriedKeyName` element calls a key.

use std::fmt;

use super::{element::decode_base64, write::base64};
use crate::keys::KeyId;

const MAX_TEXT_LEN: usize = 255;

/// A key's name in XML. It displays as the content of the element.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyName {
    /// Written in base64 (TS 33.180 9.3.4.2).
    Id(KeyId),
    /// As in the examples of D.3.4, where a TrK is `tk.12.user@example.org`.
    Text(String),
}

impl KeyName {
    /// `None` unless `text` has 1 to 255 octets and no control character.
    pub fn text(text: &str) -> Option<Self> {
        let text = text.trim();
        let is_fit = (1..=MAX_TEXT_LEN).contains(&text.len()) && !text.contains(char::is_control);
        is_fit.then(|| Self::Text(text.to_owned()))
    }

    /// Whether an element with this content names this key.
    pub(super) fn matches(&self, content: &str) -> bool {
        match self {
            Self::Id(id) => decode_id(content) == Some(*id),
            Self::Text(text) => content.trim() == text,
        }
    }

    /// Reads the name of a key that is carried under this one. Short text can be valid base64 too,
    /// so a sender that names this key by text is taken to name that one so.
    pub(super) fn read_carried(&self, content: &str) -> Option<Self> {
        match (self, decode_id(content)) {
            (Self::Id(_), Some(id)) => Some(Self::Id(id)),
            _ => Self::text(content),
        }
    }
}

impl From<KeyId> for KeyName {
    fn from(id: KeyId) -> Self {
        Self::Id(id)
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => f.write_str(&base64(id.0.to_be_bytes())),
            Self::Text(text) => f.write_str(text),
        }
    }
}

fn decode_id(content: &str) -> Option<KeyId> {
    let octets = decode_base64(content)?.try_into().ok()?;
    Some(KeyId(u32::from_be_bytes(octets)))
}
