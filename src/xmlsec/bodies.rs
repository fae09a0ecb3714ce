//! Integrity of the XML bodies of a SIP message, by Content-ID (TS 33.180 9.3.5).

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{
    DSIG, Element, Error, MAX_SIZE, Rewritten, Xpk, decode, parse,
    signature::{self, Reference},
    write::DECLARATION,
};

pub(super) const MAX_BODIES: usize = 16;

/// TS 24.379 F.6.
const NAMESPACE: &str = "urn:3gpp:ns:mcpttSignedDoc:1.0";
const MAX_CONTENT_ID: usize = 256;
/// In the signatures body, which is parsed before anything is known of its sender. A signature has
/// about 20.
const MAX_TAGS: usize = 128 * MAX_BODIES;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'@')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

/// One MIME body, exactly as it travels.
#[derive(Clone, Copy)]
pub struct Body<'a> {
    /// The header's value, with or without angle brackets, or a `cid:` URL.
    pub content_id: &'a str,
    pub content: &'a [u8],
}

impl Xpk {
    /// The body of type `application/vnd.3gpp.mcptt-signed+xml`, with one signature for each of
    /// `bodies`.
    pub fn sign(&self, bodies: &[Body]) -> Result<String, Error> {
        let place = |signatures: &str| {
            format!("{DECLARATION}<signatures xmlns=\"{NAMESPACE}\">{signatures}</signatures>")
        };
        let mut signatures = String::new();
        for (id, content) in by_content_id(bodies)? {
            let uri = format!("cid:{}", utf8_percent_encode(&id, ESCAPED));
            signatures += &signature::create(&self.integrity, &uri, content, place)?;
        }
        Ok(place(&signatures))
    }

    /// Succeeds only if every body is signed, and every signature holds and has its body.
    pub fn verify(&self, signatures: &[u8], bodies: &[Body]) -> Result<(), Error> {
        let bodies = by_content_id(bodies)?;
        Error::check_limit(signatures.len(), MAX_SIZE, "octets")?;
        self.verify_each(signatures, bodies)
            .map_err(|_| Error::Refused)
    }

    /// Verifies a message, moves its bodies to the next hop's key, and signs them for that hop.
    /// Returns the bodies in their order, and the new signatures.
    pub fn reprotect_signed(
        &self,
        signatures: &[u8],
        bodies: &[Body],
        next: &Self,
    ) -> Result<(Vec<Rewritten>, String), Error> {
        self.verify(signatures, bodies)?;
        let moved = bodies.iter().map(|body| self.reprotect(body.content, next));
        let moved = moved.collect::<Result<Vec<_>, _>>()?;
        let renewed = bodies.iter().zip(&moved).map(|(body, moved)| Body {
            content: moved.xml.as_bytes(),
            ..*body
        });
        let signatures = next.sign(&renewed.collect::<Vec<_>>())?;
        Ok((moved, signatures))
    }

    fn verify_each(
        &self,
        signatures: &[u8],
        mut unproved: BTreeMap<String, &[u8]>,
    ) -> Result<(), Error> {
        let text = decode(signatures)?;
        Error::check_limit(text.matches('<').count(), MAX_TAGS, "tags")?;
        let document = parse(&text)?;
        let root = Element::root(&document, &[DSIG]);
        let alone = Some(root).filter(|root| root.is("Signature"));
        // Each round uses up a body, which bounds the work.
        for signature in root.children("Signature").chain(alone) {
            let references = signature::verify(&self.integrity, signature)?;
            if references.is_empty() {
                return Err(Error::Refused);
            }
            for reference in references {
                let content = unproved.remove(&bare_id(reference.uri));
                check(&reference, content.ok_or(Error::Refused)?)?;
            }
        }
        unproved.is_empty().then_some(()).ok_or(Error::Refused)
    }
}

fn check(reference: &Reference, content: &[u8]) -> Result<(), Error> {
    let Some(method) = &reference.canonicalisation else {
        return reference.check(content);
    };
    let text = decode(content)?;
    let document = parse(&text)?;
    // The caller keeps the body as it came, so it may hold nothing that the digest leaves out.
    if !method.comments && document.descendants().any(|node| node.is_comment()) {
        return Err(Error::Refused);
    }
    reference.check(method.apply(document.root(), None)?.as_bytes())
}

fn by_content_id<'a>(bodies: &[Body<'a>]) -> Result<BTreeMap<String, &'a [u8]>, Error> {
    if !(1..=MAX_BODIES).contains(&bodies.len()) {
        return Err(Error::Usage("a message must have 1 to 16 bodies"));
    }
    let mut found = BTreeMap::new();
    for body in bodies {
        Error::check_limit(body.content.len(), MAX_SIZE, "octets")?;
        let id = bare_id(body.content_id);
        if !(1..=MAX_CONTENT_ID).contains(&id.len()) {
            return Err(Error::Usage("a Content-ID must have 1 to 256 octets"));
        }
        if found.insert(id, body.content).is_some() {
            return Err(Error::Usage("two bodies have the same Content-ID"));
        }
    }
    Ok(found)
}

/// RFC 2392 2.
fn bare_id(text: &str) -> String {
    let text = text.trim().trim_start_matches('<').trim_end_matches('>');
    match text.split_at_checked(4) {
        Some((scheme, id)) if scheme.eq_ignore_ascii_case("cid:") => {
            percent_decode_str(id).decode_utf8_lossy().into()
        }
        _ => text.into(),
    }
}
