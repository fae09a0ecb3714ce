//! Canonical XML 1.0 and 1.1, and Exclusive XML Canonicalization 1.0.

use std::{borrow::Cow, collections::BTreeMap};

use roxmltree::{Attribute, NS_XML_URI, Node, NodeType};

use super::{Element, Error, MAX_SIZE, Text, input::may_declare_namespace};

pub(super) const INCLUSIVE: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
const VERSION_1_1: &str = "http://www.w3.org/2006/12/xml-c14n11";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";

/// Escapes and repeated declarations make the output longer than the input.
const MAX_OUTPUT: usize = 2 * MAX_SIZE;
const MAX_PREFIXES: usize = 64;

/// From prefix to namespace. The default namespace has the empty prefix.
type Bindings<'a> = BTreeMap<&'a str, &'a str>;

/// The default is Canonical XML 1.0 without comments.
#[derive(Default)]
pub(super) struct Method<'a> {
    kind: Kind<'a>,
    pub comments: bool,
}

#[derive(Default)]
enum Kind<'a> {
    #[default]
    Inclusive,
    /// Without the joining of `xml:base` values: a signature that needs it does not verify.
    Version1_1,
    Exclusive {
        inclusive_prefixes: Vec<&'a str>,
    },
}

impl<'a> Method<'a> {
    /// Reads a `CanonicalizationMethod` or a `Transform`.
    pub(super) fn read(element: Element<'a>) -> Result<Self, Error> {
        let algorithm = element.attribute("Algorithm").unwrap_or_default();
        let base = algorithm.strip_suffix("WithComments");
        let kind = match base.unwrap_or(algorithm).trim_end_matches('#') {
            INCLUSIVE => Kind::Inclusive,
            VERSION_1_1 => Kind::Version1_1,
            other if EXCLUSIVE.strip_suffix('#') == Some(other) => {
                let list = element
                    .using(&[EXCLUSIVE])
                    .optional("InclusiveNamespaces")?;
                let list = list.and_then(|list| list.attribute("PrefixList"));
                let inclusive_prefixes: Vec<_> = list
                    .unwrap_or_default()
                    .split_whitespace()
                    .map(|prefix| if prefix == "#default" { "" } else { prefix })
                    .collect();
                Error::check_limit(inclusive_prefixes.len(), MAX_PREFIXES, "prefixes")?;
                Kind::Exclusive { inclusive_prefixes }
            }
            _ => return Err(element.invalid("a known canonicalisation")),
        };
        Ok(Self {
            kind,
            comments: base.is_some(),
        })
    }

    /// The canonical form of a document or an element, less the subtree `omitted`.
    pub(super) fn apply(
        &self,
        apex: Node<'a, 'a>,
        omitted: Option<Node<'a, 'a>>,
    ) -> Result<Text, Error> {
        let mut writer = Writer {
            method: self,
            apex,
            omitted,
            // Growing would leave copies of any keys behind.
            out: Text::new(String::with_capacity(2 * apex.range().len())),
        };
        writer.node(apex, &Bindings::new())?;
        Ok(writer.out)
    }
}

struct Writer<'m, 'a> {
    method: &'m Method<'a>,
    apex: Node<'a, 'a>,
    omitted: Option<Node<'a, 'a>>,
    out: Text,
}

impl<'a> Writer<'_, 'a> {
    /// The parser's depth limit bounds the recursion.
    fn node(&mut self, node: Node<'a, 'a>, rendered: &Bindings<'a>) -> Result<(), Error> {
        let text = node.text().unwrap_or_default();
        match node.node_type() {
            _ if self.skips(node) => {}
            NodeType::Root => {
                let mut first = true;
                for child in node.children() {
                    if !self.skips(child) && !std::mem::take(&mut first) {
                        self.out.push('\n');
                    }
                    self.node(child, rendered)?;
                }
            }
            NodeType::Element => self.element(node, rendered)?,
            NodeType::Text => self.escaped(text, &['&', '<', '>', '\r']),
            NodeType::Comment => self.verbatim(&["<!--", text, "-->"]),
            NodeType::PI => {
                if let Some(pi) = node.pi() {
                    let (space, value) = pi.value.map_or(("", ""), |value| (" ", value));
                    self.verbatim(&["<?", pi.target, space, value, "?>"]);
                }
            }
        }
        Error::check_limit(self.out.len(), MAX_OUTPUT, "octets in canonical form")
    }

    fn skips(&self, node: Node<'a, 'a>) -> bool {
        Some(node) == self.omitted || node.is_comment() && !self.method.comments
    }

    fn element(&mut self, node: Node<'a, 'a>, rendered: &Bindings<'a>) -> Result<(), Error> {
        let source = node.document().input_text();
        let name = qualified_name(node);
        let attribute_name = |attribute: &Attribute| &source[attribute.range_qname()];
        let attributes = self.attributes(node);
        let attribute_prefixes = attributes.iter().map(attribute_name).filter_map(prefix);
        let used = attribute_prefixes.chain([prefix(name).unwrap_or_default()]);
        let mut wanted = self.declarations(node, used, rendered);

        self.out.extend(["<", name]);
        for (prefix, uri) in &wanted {
            let colon = if prefix.is_empty() { "" } else { ":" };
            self.attribute(&["xmlns", colon, prefix].concat(), uri);
        }
        for attribute in &attributes {
            self.attribute(attribute_name(attribute), attribute.value());
        }
        self.out.push('>');
        let mut rendered = Cow::Borrowed(rendered);
        if !wanted.is_empty() && node.has_children() {
            rendered.to_mut().append(&mut wanted);
        }
        for child in node.children() {
            self.node(child, &rendered)?;
        }
        self.out.extend(["</", name, ">"]);
        Ok(())
    }

    /// The namespace declarations to write on an element whose names have the prefixes `used`.
    fn declarations(
        &self,
        node: Node<'a, 'a>,
        used: impl Iterator<Item = &'a str>,
        rendered: &Bindings<'a>,
    ) -> Bindings<'a> {
        let is_new = |(prefix, uri): &(&str, &str)| rendered.get(prefix).unwrap_or(&"") != uri;
        let mut wanted = Bindings::new();
        // Otherwise the parent has written all that is inherited. Going through the namespaces of
        // every element would let a forged document cost many times its size.
        if node == self.apex || may_declare_namespace(&node) {
            let is_inherited = |(prefix, _): &(&str, &str)| match &self.method.kind {
                Kind::Exclusive { inclusive_prefixes } => inclusive_prefixes.contains(prefix),
                Kind::Inclusive | Kind::Version1_1 => true,
            };
            wanted.extend(bindings(node).filter(is_new).filter(is_inherited));
        }
        if let Kind::Exclusive { .. } = self.method.kind {
            let find = |used| bindings(node).find(|(prefix, _)| *prefix == used);
            wanted.extend(used.filter_map(find).filter(is_new));
        }
        wanted
    }

    /// In canonical order. The apex inherits its ancestors' `xml:` attributes (C14N 1.0, 2.4).
    fn attributes(&self, node: Node<'a, 'a>) -> Vec<Attribute<'a, 'a>> {
        let mut attributes: Vec<_> = node.attributes().collect();
        if node == self.apex {
            let above = node.ancestors().skip(1).flat_map(|node| node.attributes());
            attributes.extend(above.filter(|attribute| {
                attribute.namespace() == Some(NS_XML_URI)
                    && match self.method.kind {
                        Kind::Inclusive => true,
                        Kind::Version1_1 => attribute.name() != "id",
                        Kind::Exclusive { .. } => false,
                    }
            }));
        }
        // The sort is stable, so the nearest of two attributes with one name stays.
        attributes.sort_by_key(|attribute| (attribute.namespace(), attribute.name()));
        attributes.dedup_by_key(|attribute| (attribute.namespace(), attribute.name()));
        attributes
    }

    fn attribute(&mut self, name: &str, value: &str) {
        self.out.extend([" ", name, "=\""]);
        self.escaped(value, &['&', '<', '"', '\t', '\n', '\r']);
        self.out.push('"');
    }

    fn escaped(&mut self, text: &str, special: &[char]) {
        for character in text.chars() {
            match character {
                _ if !special.contains(&character) => self.out.push(character),
                '&' => self.out.push_str("&amp;"),
                '<' => self.out.push_str("&lt;"),
                '>' => self.out.push_str("&gt;"),
                '"' => self.out.push_str("&quot;"),
                _ => self.out.push_str(&format!("&#x{:X};", character as u32)),
            }
        }
    }

    /// The parser leaves the line ends of comments and processing instructions as they came.
    fn verbatim(&mut self, pieces: &[&str]) {
        let text = pieces.concat().replace("\r\n", "\n").replace('\r', "\n");
        self.out.push_str(&text);
    }
}

pub(super) fn in_scope<'a>(node: Node<'a, 'a>) -> Bindings<'a> {
    bindings(node).collect()
}

fn bindings<'a>(node: Node<'a, 'a>) -> impl Iterator<Item = (&'a str, &'a str)> {
    node.namespaces()
        .map(|namespace| (namespace.name().unwrap_or_default(), namespace.uri()))
}

/// The tree keeps no prefixes, so the name is read from the source.
pub(super) fn qualified_name<'a>(element: Node<'a, 'a>) -> &'a str {
    let tag = &element.document().input_text()[element.range()][1..];
    let end = tag.find([' ', '\t', '\r', '\n', '/', '>']);
    &tag[..end.unwrap_or(tag.len())]
}

fn prefix(name: &str) -> Option<&str> {
    name.split_once(':').map(|(prefix, _)| prefix)
}
