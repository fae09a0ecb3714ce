//! Small pieces for writing XML.

use base64::{Engine, engine::general_purpose::STANDARD};

pub(crate) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// Safe as content and between either kind of quotes. What XML cannot hold becomes U+FFFD.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' | '\'' | '\t' | '\n' | '\r' => escaped += &format!("&#{};", character as u32),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}

/// An element that holds only text.
pub(crate) fn leaf(name: &str, text: impl ToString) -> String {
    format!("<{name}>{}</{name}>", escape(&text.to_string()))
}

/// One element for each value, so none for `None`.
pub(crate) fn leaves(name: &str, values: impl IntoIterator<Item = impl ToString>) -> String {
    values.into_iter().map(|text| leaf(name, text)).collect()
}

/// A peer's text, made short and harmless for an error message.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars().take(200) {
        match character {
            '\'' | '"' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

pub(super) fn base64(octets: impl AsRef<[u8]>) -> String {
    STANDARD.encode(octets)
}
