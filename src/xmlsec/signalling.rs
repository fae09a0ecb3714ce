//! Confidentiality of signalling XML under a CSK or SPK (TS 33.180 9.3.4).

use roxmltree::{Attribute, Node};
use serde::Deserialize;
use zeroize::Zeroizing;

use super::{
    Element, Error, Text, WorkingKey, XENC,
    cipher::{self, AES_128_GCM, Encrypted},
    decode,
    element::decode_base64,
    parse,
    pass::Pass,
    rewrite::{Edits, content_range},
    uri,
    working_key::unpadded_len,
};
use crate::keys::{Key, Purpose, Secret, XmlKeyUse};

pub(super) const MAX_ITEMS: usize = 2048;
const MAX_NAMES: usize = 64;

/// The working keys of one hop.
#[derive(Clone, Debug)]
pub struct Xpk {
    pub(super) confidentiality: WorkingKey<16>,
    pub(super) integrity: WorkingKey<16>,
    pub(super) domain: String,
}

/// What to encrypt. Names are local names, without a prefix.
#[derive(Clone, Debug, Default, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Selection {
    /// The content of every element that has `type="Normal"`.
    pub marked: bool,
    /// The content of these elements.
    pub elements: Vec<String>,
    /// These URI attributes, each as `name` or `element/@name`.
    pub attributes: Vec<String>,
}

/// A body in UTF-8, and the number of elements and attributes that were worked on.
pub struct Rewritten {
    pub xml: Text,
    pub items: usize,
}

impl Xpk {
    /// `user` is the MC service ID that enters the derivation (F.1.4).
    pub fn new(key: &Key, user: &str) -> Result<Self, Error> {
        if !matches!(key.purpose, Purpose::Csk | Purpose::Spk) {
            return Err(Error::Usage("only a CSK or an SPK protects XML"));
        }
        if user.is_empty() || user.len() > u16::MAX.into() {
            return Err(Error::Usage("the user ID must have 1 to 65535 octets"));
        }
        let derive = |usage| WorkingKey {
            id: key.id.into(),
            secret: key.xml_key(user, usage),
        };
        Ok(Self {
            confidentiality: derive(XmlKeyUse::Confidentiality),
            integrity: derive(XmlKeyUse::Integrity),
            domain: uri::DEFAULT_DOMAIN.into(),
        })
    }

    /// Sets the domain name that marks a URI as encrypted.
    pub fn with_domain(self, domain: &str) -> Result<Self, Error> {
        let allowed = |octet: u8| octet.is_ascii_alphanumeric() || b".-".contains(&octet);
        if !(1..=253).contains(&domain.len()) || !domain.bytes().all(allowed) {
            return Err(Error::Usage(
                "the domain of encrypted URIs must be a host name",
            ));
        }
        let domain = domain.into();
        Ok(Self { domain, ..self })
    }

    pub fn encrypt_uri(&self, uri: &str) -> String {
        uri::encrypt(&self.confidentiality, uri, &self.domain)
    }

    pub fn decrypt_uri(&self, value: &str) -> Result<Text, Error> {
        uri::decrypt(&self.confidentiality, value).ok_or(Error::Refused)
    }

    /// An `EncryptedKey` element, for an RGK-SEED or other key material.
    pub fn encrypt_key<const N: usize>(&self, material: &Secret<N>) -> Result<String, Error> {
        self.confidentiality.wrap(material.expose(), None)
    }

    /// Opens an `EncryptedKey` or `EncryptedData`, alone or as the only child of the root. Under
    /// GCM the material may be raw, in hex or in base64.
    pub fn decrypt_key<const N: usize>(&self, xml: &[u8]) -> Result<Secret<N>, Error> {
        let text = decode(xml)?;
        let document = parse(&text)?;
        let open = || {
            let element = cipher::find(Element::root(&document, &[XENC]))?;
            let encrypted = Encrypted::read(element, &self.confidentiality.id).ok()?;
            let exact = |octets: &[u8]| octets.try_into().ok().map(Secret::new);
            if let Some(material) = self.confidentiality.unwrap(&encrypted) {
                return exact(&material[..unpadded_len(&material, N)?]);
            }
            let plain = self.open(&encrypted)?;
            exact(&plain).or_else(|| {
                let text = str::from_utf8(&plain).ok()?;
                text.parse()
                    .ok()
                    .or_else(|| exact(&Zeroizing::new(decode_base64(text)?)))
            })
        };
        open().ok_or(Error::Refused)
    }

    /// What is encrypted already stays as it is.
    pub fn encrypt(&self, body: &[u8], selection: &Selection) -> Result<Rewritten, Error> {
        if selection.elements.len() + selection.attributes.len() > MAX_NAMES {
            return Err(Error::Usage("at most 64 names may be selected"));
        }
        let text = decode(body)?;
        let document = parse(&text)?;
        let (mut edits, mut items) = (Edits::default(), 0);
        let mut pending = vec![document.root_element()];
        while let Some(node) = pending.pop() {
            let element = Element::new(node, &[XENC]);
            if cipher::is_encrypted(element) {
                continue;
            }
            let mark = type_mark(node, "Normal");
            for attribute in node.attributes() {
                if selection.has_attribute(node, &attribute)
                    && Some(attribute) != mark
                    && !uri::is_encrypted(attribute.value(), &self.domain)
                {
                    count(&mut items)?;
                    edits.set_attribute(&attribute, &self.encrypt_uri(attribute.value()));
                }
            }
            let named = selection
                .elements
                .iter()
                .any(|name| name == node.tag_name().name());
            if (named || selection.marked && mark.is_some()) && cipher::find(element).is_none() {
                count(&mut items)?;
                let content = content_range(node).map_or("", |range| &text[range]);
                edits.set_content(node, &self.encrypted_data(content.as_bytes(), "Content"));
                mark.inspect(|mark| edits.set_attribute(mark, "Encrypted"));
            } else {
                pending.extend(node.children().filter(Node::is_element));
            }
        }
        let xml = edits.apply(&text, 0..text.len())?;
        // Refuses here what has outgrown the limits of the other end.
        parse(&xml)?;
        Ok(Rewritten { xml, items })
    }

    /// Decrypts all content and URIs, or nothing. Key material is checked but stays encrypted.
    pub fn decrypt(&self, body: &[u8]) -> Result<Rewritten, Error> {
        Pass::run(self, None, body)
    }

    /// Moves everything that is encrypted to the next hop's key, key material included.
    pub fn reprotect(&self, body: &[u8], next: &Self) -> Result<Rewritten, Error> {
        Pass::run(self, Some(next), body)
    }

    pub(super) fn encrypted_data(&self, plain: &[u8], kind: &str) -> String {
        let key = &self.confidentiality;
        let parts = cipher::parts(AES_128_GCM, &key.id, &cipher::seal(&key.secret, plain));
        format!("<EncryptedData xmlns=\"{XENC}\" Type=\"{XENC}{kind}\">{parts}</EncryptedData>")
    }

    pub(super) fn open(&self, encrypted: &Encrypted) -> Option<Zeroizing<Vec<u8>>> {
        encrypted
            .may_use(AES_128_GCM)
            .then(|| cipher::open(&self.confidentiality.secret, &encrypted.value))?
    }
}

impl Selection {
    fn has_attribute(&self, node: Node, attribute: &Attribute) -> bool {
        self.attributes
            .iter()
            .any(|wanted| match wanted.split_once("/@") {
                Some(pair) => pair == (node.tag_name().name(), attribute.name()),
                None => wanted == attribute.name(),
            })
    }
}

pub(super) fn count(items: &mut usize) -> Result<(), Error> {
    *items += 1;
    Error::check_limit(*items, MAX_ITEMS, "protected items")
}

/// TS 24.379 writes `type` without a prefix, and TS 33.180 with one.
pub(super) fn type_mark<'a>(node: Node<'a, 'a>, value: &str) -> Option<Attribute<'a, 'a>> {
    node.attributes()
        .find(|attribute| attribute.name() == "type" && attribute.value().trim() == value)
}
