//! The simple types of the KMS schemas.

use jiff::Timestamp;

use super::Error;
use crate::{
    keys::{UnixMillis, decode_hex},
    xmlsec::{self, Element},
};

const MAX_URI_LEN: usize = 1024;
/// How far the time in a signed message may be from ours.
const CLOCK_WINDOW_MS: u64 = 300_000;

type Read<T> = Result<T, xmlsec::Error>;

pub(super) fn optional<T>(
    parent: Element,
    name: &'static str,
    read: fn(Element) -> Read<T>,
) -> Read<Option<T>> {
    parent.optional(name)?.map(read).transpose()
}

/// Whether it can go into a document, a request line and a log as it is.
pub(super) fn is_uri(text: &str) -> bool {
    (1..=MAX_URI_LEN).contains(&text.len())
        && !text.contains(|character: char| character.is_control() || character.is_whitespace())
}

pub(super) fn check_uris<'a>(uris: impl IntoIterator<Item = &'a String>) -> Result<(), Error> {
    let fit = uris.into_iter().all(|uri| is_uri(uri));
    fit.then_some(()).ok_or(Error::Settings(
        "a URI must have 1 to 1024 octets and no white space",
    ))
}

pub(super) fn uri(element: Element) -> Read<String> {
    Some(element.text()?.to_string())
        .filter(|text| is_uri(text))
        .ok_or_else(|| element.invalid("a URI of 1 to 1024 octets"))
}

pub(super) fn number(element: Element) -> Read<u64> {
    element
        .text()?
        .parse()
        .map_err(|_| element.invalid("a whole number"))
}

pub(super) fn parse_boolean(text: &str) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

pub(super) fn boolean(element: Element) -> Read<bool> {
    parse_boolean(&element.text()?).ok_or_else(|| element.invalid("true or false"))
}

pub(super) fn point<const N: usize>(element: Element) -> Read<[u8; N]> {
    let octets = decode_hex(&element.text()?);
    octets
        .map(|octets| *octets)
        .map_err(|_| element.invalid("an uncompressed point in hex"))
}

/// A time without a zone is read as UTC.
pub(super) fn time(element: Element) -> Read<UnixMillis> {
    let text = element.text()?;
    text.parse()
        .or_else(|_| format!("{}Z", *text).parse())
        .map(|time: Timestamp| UnixMillis(time.as_millisecond().try_into().unwrap_or(0)))
        .map_err(|_| element.invalid("a time such as 2026-01-26T10:05:52Z"))
}

pub(super) fn format_time(time: UnixMillis) -> String {
    Timestamp::from_second((time.0 / 1000) as i64)
        .unwrap_or(Timestamp::MAX)
        .to_string()
}

pub(super) fn check_fresh(time: UnixMillis, now: UnixMillis) -> Result<(), Error> {
    match time.0.abs_diff(now.0) {
        ..=CLOCK_WINDOW_MS => Ok(()),
        distance => Err(Error::Stale(distance / 1000)),
    }
}
