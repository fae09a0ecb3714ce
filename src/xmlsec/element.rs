//! Reading elements by namespace and local name, whatever their prefix.

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use roxmltree::{Document, Node};
use zeroize::Zeroizing;

use super::{DSIG, Error, Text, write};

/// The namespaces in which children are looked for. The first is the usual one.
type Vocabulary = &'static [&'static str];

#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub(super) node: Node<'a, 'a>,
    vocabulary: Vocabulary,
}

impl<'a> Element<'a> {
    pub fn root(document: &'a Document<'a>, vocabulary: Vocabulary) -> Self {
        Self::new(document.root_element(), vocabulary)
    }

    pub(super) fn new(node: Node<'a, 'a>, vocabulary: Vocabulary) -> Self {
        Self { node, vocabulary }
    }

    pub fn using(self, vocabulary: Vocabulary) -> Self {
        Self { vocabulary, ..self }
    }

    /// Namespaces are trimmed because the examples of TS 33.180 D.3.4 begin theirs with a space.
    pub fn is(self, name: &str) -> bool {
        let tag = self.node.tag_name();
        let known = |namespace: &str| self.vocabulary.contains(&namespace.trim());
        tag.name() == name && tag.namespace().is_some_and(known)
    }

    pub fn children(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.node
            .children()
            .map(move |node| Self { node, ..self })
            .filter(move |child| child.is(name))
    }

    /// Two readers could disagree about which of two children counts, so two are an error.
    pub fn optional(self, name: &'static str) -> Result<Option<Self>, Error> {
        let mut found = self.children(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Error::Repeated(name)),
        }
    }

    pub fn child(self, name: &'static str) -> Result<Self, Error> {
        self.optional(name)?.ok_or(Error::Missing {
            name,
            namespace: self.vocabulary.first().unwrap_or(&""),
        })
    }

    /// For documents that may or may not come in a wrapper.
    pub fn self_or_child(self, name: &'static str) -> Result<Self, Error> {
        if self.is(name) {
            Ok(self)
        } else {
            self.child(name)
        }
    }

    /// The value of an attribute that has no prefix, trimmed.
    pub fn attribute(self, name: &str) -> Option<&'a str> {
        self.node
            .attributes()
            .find(|attribute| attribute.name() == name && attribute.namespace().is_none())
            .map(|attribute| attribute.value().trim())
    }

    /// All the text, trimmed. A comment, which signatures do not cover, cannot cut it short.
    pub fn text(self) -> Result<Text, Error> {
        if self.has_elements() {
            return Err(self.invalid("text"));
        }
        let pieces = self.node.children().filter(Node::is_text);
        let pieces: Vec<&str> = pieces.filter_map(|piece| piece.text()).collect();
        Ok(Text::new(Text::new(pieces.concat()).trim().into()))
    }

    pub fn has_elements(self) -> bool {
        self.node.first_element_child().is_some()
    }

    pub fn has_signature(self) -> bool {
        self.using(&[DSIG]).children("Signature").next().is_some()
    }

    pub fn invalid(self, expected: &'static str) -> Error {
        let start = self.node.range().start;
        Error::Invalid {
            name: write::printable(self.node.tag_name().name()),
            line: self.node.document().text_pos_at(start).row,
            expected,
        }
    }

    pub(super) fn base64(self) -> Result<Vec<u8>, Error> {
        decode_base64(&self.text()?).ok_or_else(|| self.invalid("base64"))
    }
}

/// Takes either alphabet, white space, and missing padding.
pub(super) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    let mut standard = Zeroizing::new(Vec::with_capacity(text.len()));
    for octet in text.bytes().filter(|octet| !octet.is_ascii_whitespace()) {
        standard.push(match octet {
            b'-' => b'+',
            b'_' => b'/',
            other => other,
        });
    }
    STANDARD_PAD_INDIFFERENT.decode(&*standard).ok()
}
