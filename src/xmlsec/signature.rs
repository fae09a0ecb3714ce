//! The `Signature` element of XML Signature 1.1, apart from what its references point at.

use sha2::{Digest, Sha256};

use super::{
    DSIG, Element, Error,
    c14n::{INCLUSIVE, Method},
    parse,
    write::{base64, escape},
};

const SHA_256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
/// Sixteen references take about 300.
const MAX_SIGNED_INFO_NODES: usize = 1024;

pub trait Signer {
    const METHOD: &str;
    /// The content of `KeyInfo`.
    fn key_info(&self) -> String;
    fn sign(&self, signed_info: &[u8]) -> Result<Vec<u8>, Error>;
}

/// The key decides the algorithm; a document cannot.
pub(crate) trait Verifier {
    const METHOD: &str;
    fn accepts(&self, key_info: Option<Element>, signed_info: &[u8], value: &[u8]) -> bool;
}

/// A reference out of a `SignedInfo` whose signature holds.
pub(super) struct Reference<'a> {
    pub uri: &'a str,
    pub canonicalisation: Option<Method<'a>>,
    digest: Vec<u8>,
}

impl Reference<'_> {
    pub(super) fn check(&self, octets: &[u8]) -> Result<(), Error> {
        if Sha256::digest(octets)[..] != self.digest[..] {
            return Err(Error::Refused);
        }
        Ok(())
    }
}

/// Signs `octets`, which `uri` points at. The canonical form of `SignedInfo` depends on where
/// the signature will stand: `place` puts it there, as the last child of a document's root.
pub(super) fn create<S: Signer>(
    signer: &S,
    uri: &str,
    octets: &[u8],
    place: impl Fn(&str) -> String,
) -> Result<String, Error> {
    let transforms = if uri.starts_with('#') {
        format!("<Transforms><Transform Algorithm=\"{ENVELOPED}\"/></Transforms>")
    } else {
        String::new()
    };
    let opening = format!(
        "<Signature xmlns=\"{DSIG}\"><SignedInfo>\
         <CanonicalizationMethod Algorithm=\"{INCLUSIVE}\"/><SignatureMethod Algorithm=\"{}\"/>\
         <Reference URI=\"{}\">{transforms}<DigestMethod Algorithm=\"{SHA_256}\"/>\
         <DigestValue>{}</DigestValue></Reference></SignedInfo>",
        S::METHOD,
        escape(uri),
        base64(Sha256::digest(octets)),
    );
    let draft = place(&format!("{opening}</Signature>"));
    let draft = parse(&draft)?;
    let signed_info = Element::root(&draft, &[DSIG])
        .child("Signature")?
        .child("SignedInfo")?;
    let canonical = Method::default().apply(signed_info.node, None)?;
    Ok(format!(
        "{opening}<SignatureValue>{}</SignatureValue><KeyInfo>{}</KeyInfo></Signature>",
        base64(signer.sign(canonical.as_bytes())?),
        signer.key_info(),
    ))
}

/// Checks the signature value, and only then reads the references.
pub(super) fn verify<'a, V: Verifier>(
    verifier: &V,
    signature: Element<'a>,
) -> Result<Vec<Reference<'a>>, Error> {
    let signed_info = signature.child("SignedInfo")?;
    // It has to be canonicalised before anything is known of its sender.
    let nodes = signed_info.node.descendants().count();
    Error::check_limit(nodes, MAX_SIGNED_INFO_NODES, "nodes in <SignedInfo>")?;
    let method = signed_info.optional("CanonicalizationMethod")?;
    let method = method.map(Method::read).transpose()?.unwrap_or_default();
    let canonical = method.apply(signed_info.node, None)?;
    let value = signature.child("SignatureValue")?.base64()?;
    require_algorithm(signed_info, "SignatureMethod", V::METHOD)?;
    if !verifier.accepts(signature.optional("KeyInfo")?, canonical.as_bytes(), &value) {
        return Err(Error::Refused);
    }
    signed_info
        .children("Reference")
        .map(read_reference)
        .collect()
}

fn read_reference(reference: Element) -> Result<Reference, Error> {
    require_algorithm(reference, "DigestMethod", SHA_256)?;
    let mut canonicalisation = None;
    let transforms = reference.optional("Transforms")?;
    for transform in transforms
        .into_iter()
        .flat_map(|list| list.children("Transform"))
    {
        if canonicalisation.is_some() {
            return Err(Error::Refused);
        }
        if transform.attribute("Algorithm") != Some(ENVELOPED) {
            canonicalisation = Some(Method::read(transform)?);
        }
    }
    Ok(Reference {
        uri: reference.attribute("URI").unwrap_or_default(),
        canonicalisation,
        digest: reference.child("DigestValue")?.base64()?,
    })
}

/// TS 33.180 9.3.5 lets a signature leave out what both ends know.
fn require_algorithm(parent: Element, name: &'static str, algorithm: &str) -> Result<(), Error> {
    match parent.optional(name)? {
        Some(method) if method.attribute("Algorithm") != Some(algorithm) => Err(Error::Refused),
        _ => Ok(()),
    }
}
