//! Documents whose root holds their signature: KMS messages and redirect responses.

use roxmltree::{Document, Node};

use super::{
    DSIG, Element, Error, Text,
    c14n::Method,
    parse,
    rewrite::content_range,
    signature::{self, Signer, Verifier},
};

/// Appends to the root a signature over the element with this `Id`: the root or a child of it.
pub fn sign_document(xml: &str, id: &str, signer: &impl Signer) -> Result<Text, Error> {
    let document = parse(xml)?;
    let canonical = Method::default().apply(find_id(&document, id)?, None)?;
    let content = content_range(document.root_element())
        .ok_or(Error::Usage("an empty element cannot hold a signature"))?;
    let (before, after) = xml.split_at(content.end);
    let place = |signature: &str| [before, signature, after].concat();
    let signature = signature::create(signer, &format!("#{id}"), canonical.as_bytes(), place)?;
    Ok(Text::new(place(&signature)))
}

/// The signed content in canonical form, which is a document of its own.
pub(crate) fn verify_document(
    document: &Document,
    verifier: &impl Verifier,
) -> Result<Text, Error> {
    if !Element::root(document, &[DSIG]).has_signature() {
        return Err(Error::Unsigned);
    }
    signed_content(document, verifier).map_err(|_| Error::Refused)
}

/// An element as a document of its own, with the namespaces that it inherits.
pub fn standalone(element: Element) -> Result<Text, Error> {
    Method::default().apply(element.node, None)
}

fn signed_content(document: &Document, verifier: &impl Verifier) -> Result<Text, Error> {
    let signature = Element::root(document, &[DSIG]).child("Signature")?;
    let [mut reference] = signature::verify(verifier, signature)?
        .try_into()
        .map_err(|_| Error::Refused)?;
    let target = match reference.uri.strip_prefix('#') {
        Some(id) => find_id(document, id)?,
        None if reference.uri.is_empty() => document.root(),
        None => return Err(Error::Refused),
    };
    let mut method = reference.canonicalisation.take().unwrap_or_default();
    // A reference within the document drops comments before any transform (XML Signature 4.4.3.3).
    method.comments = false;
    // No signature can cover itself, so it is left out even where the transform is not listed.
    let content = method.apply(target, Some(signature.node))?;
    reference.check(content.as_bytes())?;
    Ok(content)
}

fn find_id<'a>(document: &'a Document<'a>, id: &str) -> Result<Node<'a, 'a>, Error> {
    let root = document.root_element();
    let mut bearers = std::iter::once(root)
        .chain(root.children())
        .filter(|&node| Element::new(node, &[]).attribute("Id") == Some(id));
    match (bearers.next(), bearers.next()) {
        (Some(node), None) => Ok(node),
        _ => Err(Error::Usage("exactly one element must have the Id to sign")),
    }
}
