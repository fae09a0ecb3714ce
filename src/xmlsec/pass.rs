//! Decrypting a body, or moving it to another key: all of it, or nothing.

use std::ops::Range;

use roxmltree::Node;

use super::{
    Element, Error, Rewritten, Text, XENC, Xpk,
    c14n::in_scope,
    cipher::{self, Encrypted},
    decode, parse,
    rewrite::{Edits, content_range},
    signalling::{MAX_ITEMS, count, type_mark},
    uri,
    write::escape,
};

/// Encrypted content may itself hold encrypted attributes or elements.
const MAX_LAYERS: usize = 3;

/// One walk over a body that opens what is protected, and protects it again if there is a `next`.
pub(super) struct Pass<'k> {
    key: &'k Xpk,
    next: Option<&'k Xpk>,
    items: usize,
}

impl<'k> Pass<'k> {
    pub(super) fn run(
        key: &'k Xpk,
        next: Option<&'k Xpk>,
        body: &[u8],
    ) -> Result<Rewritten, Error> {
        let text = decode(body)?;
        let document = parse(&text)?;
        let mut pass = Self {
            key,
            next,
            items: 0,
        };
        let xml = pass
            .rewrite(document.root_element(), 0..text.len(), MAX_LAYERS)
            .and_then(|xml| parse(&xml).map(drop).map(|()| xml));
        let items = pass.items;
        Error::check_limit(items, MAX_ITEMS, "protected items")?;
        let xml = xml.map_err(|_| Error::Refused)?;
        Ok(Rewritten { xml, items })
    }

    fn rewrite(&mut self, root: Node, range: Range<usize>, layers: usize) -> Result<Text, Error> {
        let mut edits = Edits::default();
        let mut pending = vec![root];
        while let Some(node) = pending.pop() {
            let element = Element::new(node, &[XENC]);
            if cipher::is_encrypted(element) {
                count(&mut self.items)?;
                let layers = layers.checked_sub(1).ok_or(Error::Refused)?;
                self.element(element, layers, &mut edits)?;
                continue;
            }
            if type_mark(node, "Encrypted").is_some() && cipher::find(element).is_none() {
                return Err(Error::Refused);
            }
            for attribute in node.attributes() {
                if uri::is_encrypted(attribute.value(), &self.key.domain) {
                    count(&mut self.items)?;
                    let plain = self.key.decrypt_uri(attribute.value())?;
                    let again = self.next.map(|next| next.encrypt_uri(&plain));
                    edits.set_attribute(&attribute, again.as_deref().unwrap_or(&plain));
                }
            }
            pending.extend(node.children().filter(Node::is_element));
        }
        edits.apply(root.document().input_text(), range)
    }

    fn element(&mut self, element: Element, layers: usize, edits: &mut Edits) -> Result<(), Error> {
        let (node, key) = (element.node, &self.key.confidentiality);
        let encrypted = Encrypted::read(element, &key.id)?;
        if let Some(material) = key.unwrap(&encrypted) {
            if let Some(next) = self.next {
                let carried = element
                    .optional("CarriedKeyName")?
                    .and_then(|name| key.id.read_carried(&name.text().ok()?));
                edits.replace(
                    node.range(),
                    next.confidentiality.wrap(&material, carried.as_ref())?,
                );
            }
            return Ok(());
        }
        let plain = self.key.open(&encrypted).ok_or(Error::Refused)?;
        if encrypted.is_key {
            if let Some(next) = self.next {
                edits.replace(node.range(), next.encrypted_data(&plain, "EncryptedKey"));
            }
            return Ok(());
        }
        let content = self.fragment(&plain, node.parent_element(), layers)?;
        if let Some(next) = self.next {
            let whole = element
                .attribute("Type")
                .is_some_and(|kind| kind.ends_with("#Element"));
            let kind = if whole { "Element" } else { "Content" };
            edits.replace(node.range(), next.encrypted_data(content.as_bytes(), kind));
            return Ok(());
        }
        let parent = node.parent_element();
        if let Some(mark) = parent.and_then(|parent| type_mark(parent, "Encrypted")) {
            edits.set_attribute(&mark, "Normal");
        }
        // White space that only indents the encrypted element is no part of the content.
        let blank = |text: &str| text.trim().is_empty();
        let alone = |parent: &Node| {
            let mut siblings = parent.children().filter(|&child| child != node);
            siblings.all(|child| child.is_text() && child.text().is_some_and(blank))
        };
        let range = parent.filter(alone).and_then(content_range);
        edits.replace(range.unwrap_or(node.range()), content);
        Ok(())
    }

    /// Parses decrypted content on its own, so that it cannot close the element that holds it.
    fn fragment(
        &mut self,
        plain: &[u8],
        parent: Option<Node>,
        layers: usize,
    ) -> Result<Text, Error> {
        let mut opening = String::from("<fragment");
        for (prefix, uri) in parent.map(in_scope).unwrap_or_default() {
            let colon = if prefix.is_empty() { "" } else { ":" };
            opening += &format!(" xmlns{colon}{prefix}=\"{}\"", escape(uri));
        }
        opening.push('>');
        let plain = str::from_utf8(plain).map_err(|_| Error::Refused)?;
        let text = Text::new([&opening, plain, "</fragment>"].concat());
        let range = opening.len()..opening.len() + plain.len();
        self.rewrite(parse(&text)?.root_element(), range, layers)
    }
}
