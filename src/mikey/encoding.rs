//! The forms in which an I_MESSAGE travels through SIP.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
    prelude::BASE64_STANDARD,
};

use super::{FormatError, message::MAGIC, octets::within};

/// The longest input that [`decode`] takes.
pub const MAX_INPUT_OCTETS: usize = 256 * 1024;

const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The message in padded base64.
pub fn to_base64(message: &[u8]) -> String {
    BASE64_STANDARD.encode(message)
}

/// The attribute of RFC 4567 3.1, without a line ending.
pub fn to_sdp(message: &[u8]) -> String {
    format!("a=key-mgmt:mikey {}", to_base64(message))
}

/// Finds the message in binary, base64, hex (as in a GKTP document), an `a=key-mgmt` line or a
/// whole SDP. Every message starts with the same two octets, so no form can pass for another.
pub fn decode(input: &[u8]) -> Result<Vec<u8>, FormatError> {
    within("size of the input", input.len(), MAX_INPUT_OCTETS)?;
    if input.starts_with(&MAGIC) {
        return Ok(input.to_vec());
    }
    // A byte-order mark overrides the encoding. Some editors write UTF-16 without one.
    let encoding = match input {
        [0, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, ..) = encoding.decode(input);
    if text.trim().is_empty() {
        return Err(FormatError::Empty);
    }
    let encoded = from_sdp(&text)?.unwrap_or(&text);
    let is_message = |octets: &Vec<u8>| octets.starts_with(&MAGIC);
    from_hex(encoded)
        .filter(is_message)
        .or_else(|| from_base64(encoded).filter(is_message))
        .ok_or(FormatError::NotMikey)
}

/// A media-level line overrides a session-level one (RFC 4567 3.1).
fn from_sdp(text: &str) -> Result<Option<&str>, FormatError> {
    let (mut session, mut media) = (Vec::new(), Vec::new());
    let mut level = &mut session;
    for line in text.split(['\r', '\n']).map(str::trim) {
        if line.starts_with("m=") {
            level = &mut media;
        }
        level.extend(attribute_value(line));
    }
    let mut values = if media.is_empty() { session } else { media };
    values.dedup();
    match values[..] {
        [] | [_] => Ok(values.pop()),
        _ => Err(FormatError::SeveralMessages),
    }
}

/// SIP stacks hand an attribute over with or without its `a=` and its name.
fn attribute_value(line: &str) -> Option<&str> {
    let line = after(line, "a=").unwrap_or(line);
    let line = after(line, "key-mgmt:").unwrap_or(line);
    let value = after(line.trim_start(), "mikey")?;
    value.strip_prefix(char::is_whitespace).map(str::trim)
}

fn after<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digits = text.replace(|c: char| c.is_whitespace() || matches!(c, ':' | '-'), "");
    hex::decode(after(&digits, "0x").unwrap_or(&digits)).ok()
}

fn from_base64(text: &str) -> Option<Vec<u8>> {
    let compact = text.replace(char::is_whitespace, "");
    let standard = compact.replace('-', "+").replace('_', "/");
    ANY_PADDING.decode(standard).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &[u8] = &[1, 26, 5, 0xfb, 0xff];

    #[test]
    fn every_form_gives_the_same_octets() {
        assert_eq!(to_sdp(MESSAGE), "a=key-mgmt:mikey ARoF+/8=");
        assert_eq!(decode(MESSAGE).unwrap(), MESSAGE);
        for text in [
            "ARoF+/8=",
            "ARoF\r\n-_8\r\n",
            "011a05fbff",
            "0x01 1A:05\nFB FF",
            "mikey ARoF+/8=",
            "a=key-mgmt: MIKEY ARoF+/8=\r\n",
            "v=0\na=key-mgmt:other AAAA\na=key-mgmt:mikey ARoF+/8=\nm=audio 9 RTP/SAVP 96\n",
            "a=key-mgmt:mikey ARoA\nm=a\na=key-mgmt:mikey ARoF+/8=\nm=b\na=key-mgmt:mikey ARoF+/8=",
        ] {
            for text in [text.to_owned(), format!("\u{feff}{text}")] {
                let utf_16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order);
                let little = utf_16(u16::to_le_bytes).collect();
                let big = utf_16(u16::to_be_bytes).collect();
                for input in [text.as_bytes().to_vec(), little, big] {
                    assert_eq!(decode(&input).as_deref(), Ok(MESSAGE), "{text}");
                }
            }
        }
    }

    #[test]
    fn other_input_is_refused() {
        for text in ["hello", "AAAA", "011a0", "v=0\r\n", "a=key-mgmt:mikey ARo*"] {
            assert_eq!(
                decode(text.as_bytes()),
                Err(FormatError::NotMikey),
                "{text}"
            );
        }
        assert_eq!(decode(b"\r\n"), Err(FormatError::Empty));
        let two = b"m=a\na=key-mgmt:mikey ARoA\nm=b\na=key-mgmt:mikey ARoB";
        assert_eq!(decode(two), Err(FormatError::SeveralMessages));
        let huge = vec![b'A'; MAX_INPUT_OCTETS + 1];
        assert!(matches!(decode(&huge), Err(FormatError::TooLarge(..))));
    }
}
