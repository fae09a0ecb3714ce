//! From untrusted octets to a tree, within limits and without a DTD.

use std::ops::Range;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use roxmltree::{Document, Node, ParsingOptions};
use zeroize::Zeroizing;

use super::{Error, write};

/// XML that may hold keys or decrypted content.
pub(crate) type Text = Zeroizing<String>;

pub(crate) const MAX_SIZE: usize = 1 << 20;
const MAX_DEPTH: usize = 32;
const MAX_NODES: u32 = 50_000;
const MAX_ATTRIBUTES: usize = 64;
const MAX_NAMESPACES: usize = 64;
const MAX_NAMESPACE_LEN: usize = 256;

/// Converts to UTF-8 by the byte-order mark or the declaration, and makes the latter say so.
pub(crate) fn decode(octets: &[u8]) -> Result<Text, Error> {
    Error::check_limit(octets.len(), MAX_SIZE, "octets")?;
    let (encoding, mark) = match (Encoding::for_bom(octets), octets) {
        (Some(found), _) => found,
        (None, [0, _, ..]) => (UTF_16BE, 0),
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, _) => (declared_encoding(octets.trim_ascii_start())?, 0),
    };
    let decoded = encoding
        .decode_without_bom_handling_and_without_replacement(&octets[mark..])
        .ok_or(Error::Encoding(encoding.name()))?;
    let mut text = Text::new(decoded.into_owned());
    let blank = text.len() - text.trim_start().len();
    text.drain(..blank);
    if let Some(label) = encoding_label(text.as_bytes())
        && !text[label.clone()].eq_ignore_ascii_case("UTF-8")
    {
        text.replace_range(label, "UTF-8");
    }
    Ok(text)
}

fn declared_encoding(octets: &[u8]) -> Result<&'static Encoding, Error> {
    let Some(label) = encoding_label(octets) else {
        return Ok(UTF_8);
    };
    // A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    Encoding::for_label_no_replacement(&octets[label])
        .map(Encoding::output_encoding)
        .ok_or(Error::UnknownEncoding)
}

fn encoding_label(octets: &[u8]) -> Option<Range<usize>> {
    let end = octets.iter().position(|&octet| octet == b'>')?;
    let declaration = str::from_utf8(&octets[..end]).ok()?;
    let after_target = declaration.strip_prefix("<?xml")?;
    let (_, rest) = after_target
        .strip_prefix(char::is_whitespace)?
        .split_once("encoding")?;
    let quoted = rest.trim_start().strip_prefix('=')?.trim_start();
    let value = quoted.strip_prefix(['"', '\''])?;
    let start = end - value.len();
    Some(start..start + value.find(['"', '\''])?)
}

pub fn parse(text: &str) -> Result<Document<'_>, Error> {
    Error::check_limit(text.len(), MAX_SIZE, "octets")?;
    survey(text)?;
    let options = ParsingOptions {
        allow_dtd: false,
        nodes_limit: MAX_NODES,
        ..ParsingOptions::default()
    };
    let document = Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => Error::Dtd,
        roxmltree::Error::NodesLimitReached => Error::Limit {
            what: "nodes",
            limit: MAX_NODES as usize,
        },
        other => Error::Syntax(write::printable(&other.to_string())),
    })?;
    // Canonicalisation may copy these once per element.
    let declaring = document.descendants().filter(may_declare_namespace);
    for namespace in declaring.flat_map(|node| node.namespaces()) {
        let len = namespace.uri().len() + namespace.name().map_or(0, str::len);
        Error::check_limit(len, MAX_NAMESPACE_LEN, "octets in a namespace declaration")?;
    }
    Ok(document)
}

/// False only for a node that has no namespaces but those of its parent.
pub(super) fn may_declare_namespace(node: &Node) -> bool {
    let source = &node.document().input_text()[node.range()];
    node.is_element() && start_tag(source).0.contains("xmlns")
}

/// Applies the limits that the parser lacks, before it spends quadratic time on attributes or
/// namespaces. Faults of syntax are left for it to describe.
fn survey(text: &str) -> Result<(), Error> {
    let mut namespaces_in_scope = Vec::new();
    let mut rest = text;
    while let Some((_, markup)) = rest.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")]
            .iter()
            .find_map(|(open, close)| Some((markup.strip_prefix(open)?, close)));
        if let Some((inside, close)) = opaque {
            rest = inside.split_once(close).map_or("", |(_, after)| after);
        } else if markup.starts_with("!DOCTYPE") {
            return Err(Error::Dtd);
        } else if markup.starts_with('/') {
            namespaces_in_scope.pop();
            rest = markup;
        } else {
            let (tag, attributes) = start_tag(markup);
            let namespaces =
                namespaces_in_scope.last().unwrap_or(&0) + tag.matches("xmlns").count();
            Error::check_limit(attributes, MAX_ATTRIBUTES, "attributes on one element")?;
            Error::check_limit(
                namespaces,
                MAX_NAMESPACES,
                "namespace declarations in scope",
            )?;
            Error::check_limit(
                namespaces_in_scope.len() + 1,
                MAX_DEPTH,
                "levels of nesting",
            )?;
            if !tag.ends_with('/') {
                namespaces_in_scope.push(namespaces);
            }
            rest = &markup[tag.len()..];
        }
    }
    Ok(())
}

/// What precedes the first `>` outside quotes, and the number of quoted values in it.
pub(super) fn start_tag(markup: &str) -> (&str, usize) {
    let mut quote = None;
    let mut values = 0;
    for (position, octet) in markup.bytes().enumerate() {
        match (quote, octet) {
            (None, b'>') => return (&markup[..position], values),
            (None, b'"' | b'\'') => {
                quote = Some(octet);
                values += 1;
            }
            (Some(open), _) if open == octet => quote = None,
            _ => {}
        }
    }
    (markup, values)
}
