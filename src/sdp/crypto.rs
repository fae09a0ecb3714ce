//! The keys that an SDP can hold: SDES's `a=crypto` (RFC 4568), and the obsolete `k=`.

use zeroize::Zeroizing;

use super::{
    Line, SdpError,
    description::{PADDING, line_error, split_lines, split_type},
};

/// Stands in the place of a key.
pub(super) const HIDDEN: &str = "<hidden>";

/// An `a=crypto` line.
#[derive(Clone, Copy)]
pub(crate) struct Crypto<'a> {
    pub line: Line<'a>,
    pub tag: &'a str,
    pub suite: &'a str,
    /// `inline:` and all that follows it.
    pub keys: &'a str,
}

impl<'a> Crypto<'a> {
    pub(super) fn parse(line: Line<'a>) -> Option<Self> {
        let (tag, rest) = first_word(line.attribute("crypto")?);
        let (suite, keys) = first_word(rest);
        Some(Self {
            line,
            tag,
            suite,
            keys,
        })
    }
}

/// Whether an SDP holds a key that is not hidden.
pub(crate) fn has_keys(text: &str) -> bool {
    split_lines(text).any(|line| without_key(line).is_some() && !line.contains(HIDDEN))
}

pub(crate) fn has_hidden_keys(text: &str) -> bool {
    split_lines(text).any(is_hidden)
}

/// An SDP with a placeholder for each of its keys.
pub(crate) fn hide_keys(text: &str) -> String {
    let lines = split_lines(text).map(|line| without_key(line).unwrap_or_else(|| line.to_owned()));
    lines.map(|line| line + "\r\n").collect()
}

/// Puts the keys of `earlier` in the place of the placeholders in `text`. `None` if it has none.
pub(crate) fn restore_keys(
    text: &str,
    earlier: &str,
) -> Result<Option<Zeroizing<String>>, SdpError> {
    if !has_hidden_keys(text) {
        return Ok(None);
    }
    if hide_keys(earlier) == text {
        return Ok(Some(Zeroizing::new(earlier.to_owned())));
    }
    // With this much room the string is never moved, and so leaves no copy behind.
    let mut restored = Zeroizing::new(String::with_capacity(3 * text.len() + earlier.len()));
    let mut originals: Vec<_> = split_lines(earlier)
        .filter_map(|line| Some((without_key(line)?, line)))
        .collect();
    for (number, mut line) in (1..).zip(split_lines(text)) {
        if is_hidden(line) {
            let hidden = without_key(line).unwrap_or_default();
            let place = originals.iter().position(|(form, _)| *form == hidden);
            let unknown = "its key has been hidden; give the SDP as the far end sent it";
            line = originals
                .remove(place.ok_or_else(|| line_error(number, unknown))?)
                .1;
        }
        restored.push_str(line);
        restored.push_str("\r\n");
    }
    Ok(Some(restored))
}

fn is_hidden(line: &str) -> bool {
    line.contains(HIDDEN) && without_key(line).is_some()
}

/// A line with a placeholder for its key. `None` if it is of a kind that holds none.
fn without_key(text: &str) -> Option<String> {
    let (kind, value) = split_type(text.trim_matches(PADDING))?;
    if kind == 'k' {
        return Some(format!("k={HIDDEN}"));
    }
    let Crypto { tag, suite, .. } = Crypto::parse(Line {
        number: 0,
        kind,
        value,
    })?;
    // In a line that lacks a word, the key stands earlier.
    let is_name = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if tag.parse::<u32>().is_err() || suite.is_empty() || !is_name(suite) {
        return Some(format!("a=crypto:{HIDDEN}"));
    }
    Some(format!("a=crypto:{tag} {suite} inline:{HIDDEN}"))
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    (word, rest.trim_start())
}
