//! The KmsRedirectResponse document (TS 33.180 D.4).

use serde::{Deserialize, Serialize};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type},
};

use crate::{
    keys::UnixMillis,
    kms::{
        Error,
        value::{self, check_uris, format_time},
    },
    mikey::{Identity, Parties},
    xmlsec::{
        self, Element, SigningIdentity, TrustedSigners,
        write::{DECLARATION, leaf, leaves},
    },
};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.kmsredirectresponse+xml";

const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSKRR:1.0";
const ROOT: &str = "KmsRedirectResponse";
const EMBEDDED: &str = "ReceivedKmsRedirectResponse";
const MAX_SIZE: usize = 64 << 10;
pub(super) const MAX_LISTED: usize = 32;
/// As 5.2.8.2.4 recommends.
const MAX_EMBEDDED: usize = 5;

/// Acceptable KMSs, the preferred one first. An empty list accepts none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KmsList {
    #[default]
    Any,
    #[serde(untagged)]
    Only(Vec<String>),
}

/// Written out, because the derive overlooks `untagged` on a single variant.
impl PartialSchema for KmsList {
    fn schema() -> RefOr<Schema> {
        let any = ObjectBuilder::new()
            .schema_type(Type::String)
            .enum_values(Some(["any"]));
        OneOfBuilder::new()
            .item(any)
            .item(Vec::<String>::schema())
            .description(Some(
                "Acceptable KMSs, the preferred one first. An empty list accepts none.",
            ))
            .into()
    }
}

impl ToSchema for KmsList {}

/// IDRi, IDRkmsi, IDRr and IDRkmsr of the MIKEY message that is turned back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Attempt {
    pub initiator: String,
    pub initiator_kms: String,
    pub receiver: String,
    pub receiver_kms: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Redirect {
    pub time: UnixMillis,
    pub creator: String,
    pub attempt: Attempt,
    pub initiator_list: KmsList,
    pub receiver_list: KmsList,
    /// The redirect that this one narrows.
    pub embedded: Option<Box<Received>>,
}

/// A redirect as it came.
#[derive(Clone, Debug, PartialEq)]
pub struct Received {
    redirect: Redirect,
    signed: bool,
    xml: String,
}

/// A hidden identity appears as its UID in hex.
impl From<Parties> for Attempt {
    fn from(parties: Parties) -> Self {
        let name = |identity| match identity {
            Identity::Uri(uri) => uri,
            Identity::Hidden(uid) => uid.to_string(),
        };
        Self {
            initiator: name(parties.initiator),
            initiator_kms: parties.initiator_kms,
            receiver: name(parties.responder),
            receiver_kms: parties.responder_kms,
        }
    }
}

impl KmsList {
    pub fn accepts(&self, kms_uri: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Only(uris) => uris.iter().any(|uri| uri == kms_uri),
        }
    }

    fn read(list: Element) -> Result<Self, Error> {
        let uris: Vec<_> = list.children("KmsUri").collect();
        Error::check_count(uris.len(), MAX_LISTED, "KMSs in a list")?;
        match list.optional("ANY")? {
            None => Ok(Self::Only(
                uris.into_iter().map(value::uri).collect::<Result<_, _>>()?,
            )),
            Some(_) if uris.is_empty() => Ok(Self::Any),
            Some(_) => Err(list.invalid("either ANY or a list of KmsUri").into()),
        }
    }

    fn to_xml(&self, name: &str) -> Result<String, Error> {
        let Self::Only(uris) = self else {
            return Ok(format!("<{name}><ANY/></{name}>"));
        };
        Error::check_count(uris.len(), MAX_LISTED, "KMSs in a list")?;
        check_uris(uris)?;
        Ok(format!("<{name}>{}</{name}>", leaves("KmsUri", uris)))
    }
}

impl Redirect {
    /// This one, then the one that it embeds, and so on.
    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |outer| Some(&outer.embedded.as_ref()?.redirect))
    }

    pub fn to_xml(&self, signer: Option<&SigningIdentity>) -> Result<String, Error> {
        check_depth(self.chain().count() - 1)?;
        let Attempt {
            initiator,
            initiator_kms,
            receiver,
            receiver_kms,
        } = &self.attempt;
        check_uris([
            &self.creator,
            initiator,
            initiator_kms,
            receiver,
            receiver_kms,
        ])?;
        let embedded = self.embedded.as_ref();
        let children = [
            leaf("Time", format_time(self.time)),
            leaf("KRRCreatorUri", &self.creator),
            leaf("InitiatorUri", initiator),
            leaf("InitiatorKmsUri", initiator_kms),
            leaf("ReceiverUri", receiver),
            leaf("ReceiverKmsUri", receiver_kms),
            self.initiator_list.to_xml("InitiatorKmsList")?,
            self.receiver_list.to_xml("ReceiverKmsList")?,
            embedded.map_or_else(String::new, |inner| {
                format!("<{EMBEDDED}>{}</{EMBEDDED}>", inner.xml)
            }),
        ];
        let id = format!("krr-{:016x}", rand::random::<u64>());
        let mut xml = format!(
            "{DECLARATION}<{ROOT} xmlns=\"{NAMESPACE}\" Id=\"{id}\" Version=\"1.0.0\">{}</{ROOT}>",
            children.concat()
        );
        if let Some(signer) = signer {
            xml = xmlsec::sign_document(&xml, &id, signer)?.to_string();
        }
        check_size(xml.len())?;
        Ok(xml)
    }

    fn read(element: Element, depth: usize) -> Result<Self, Error> {
        check_depth(depth)?;
        let uri = |name| value::uri(element.child(name)?);
        let mut embedded = None;
        if let Some(holder) = element.optional(EMBEDDED)? {
            // It may wrap the received document, or take the place of its root.
            let inner = holder.optional(ROOT)?.unwrap_or(holder);
            embedded = Some(Box::new(Received {
                redirect: Self::read(inner, depth + 1)?,
                signed: false,
                xml: xmlsec::standalone(inner)?.to_string(),
            }));
        }
        Ok(Self {
            time: value::time(element.child("Time")?)?,
            creator: uri("KRRCreatorUri")?,
            attempt: Attempt {
                initiator: uri("InitiatorUri")?,
                initiator_kms: uri("InitiatorKmsUri")?,
                receiver: uri("ReceiverUri")?,
                receiver_kms: uri("ReceiverKmsUri")?,
            },
            initiator_list: KmsList::read(element.child("InitiatorKmsList")?)?,
            receiver_list: KmsList::read(element.child("ReceiverKmsList")?)?,
            embedded,
        })
    }
}

impl Received {
    /// A signature by an unknown signer counts as none (5.2.8.3, note 1). One that names a
    /// trusted signer must hold.
    pub fn read(octets: &[u8], signers: &TrustedSigners) -> Result<Self, Error> {
        check_size(octets.len())?;
        let text = xmlsec::decode(octets)?;
        let document = xmlsec::parse(&text)?;
        let root = Element::root(&document, &[NAMESPACE]);
        let read = |root: Element| Redirect::read(root.self_or_child(ROOT)?, 0);
        let (redirect, signed) = match xmlsec::verify_document(&document, signers) {
            Ok(content) => (
                read(Element::root(&xmlsec::parse(&content)?, &[NAMESPACE]))?,
                true,
            ),
            Err(error) if signers.claimed_by(root) => return Err(error.into()),
            Err(_) => (read(root)?, false),
        };
        // A signed child must not lend its signature to the unsigned redirect around it.
        if signed && root.is(ROOT) && root.optional(ROOT)?.is_some() {
            return Err(xmlsec::Error::Refused.into());
        }
        let xml = xmlsec::standalone(root.self_or_child(ROOT)?)?.to_string();
        check_size(xml.len())?;
        Ok(Self {
            redirect,
            signed,
            xml,
        })
    }

    pub fn redirect(&self) -> &Redirect {
        &self.redirect
    }

    /// Whether a trusted signer signed it. The signatures of embedded redirects are not checked.
    pub fn is_signed(&self) -> bool {
        self.signed
    }

    /// The root element with its signature, to embed or upload.
    pub fn xml(&self) -> &str {
        &self.xml
    }
}

pub(in crate::kms) fn children(parent: Element) -> impl Iterator<Item = Element> {
    parent.using(&[NAMESPACE]).children(ROOT)
}

fn check_depth(embedded: usize) -> Result<(), Error> {
    Error::check_count(embedded, MAX_EMBEDDED, "embedded redirect responses")
}

fn check_size(octets: usize) -> Result<(), Error> {
    Error::check_count(octets, MAX_SIZE, "octets in a redirect response")
}
