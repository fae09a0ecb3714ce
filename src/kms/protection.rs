//! The security extension: the transport key (TrK) and the integrity key (InK) that a client
//! shares with its KMS (TS 33.180 D.1).

use serde::{Deserialize, Serialize};

use super::{Error, VOCABULARY, stored};
use crate::{
    keys::{KeyId, Secret, XmlKeyUse, xml_key},
    xmlsec::{self, Element, KeyName, Text, WorkingKey},
};

/// The `Id` of what is signed, as in the examples of D.3.4.
pub(super) const SIGNED_ID: &str = "xmldoc";

const NEW_TRK: &str = "NewTransportKey";
const NEW_INK: &str = "NewIntegrityKey";

/// A TrK or an InK.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "SharedKeyFields", into = "SharedKeyFields")]
pub struct SharedKey {
    pub id: KeyName,
    pub key: Secret<32>,
}

/// A [`SharedKey`] as it is configured and stored.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "id and key")]
struct SharedKeyFields {
    /// Eight hex digits, or a name that cannot be taken for hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    /// Any name.
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(with = "stored")]
    key: Secret<32>,
}

impl TryFrom<SharedKeyFields> for SharedKey {
    type Error = String;

    fn try_from(fields: SharedKeyFields) -> Result<Self, String> {
        // An ID with a digit too few must not pass for a name.
        let looks_like_hex = |text: &str| {
            text.chars()
                .all(|c| c.is_ascii_hexdigit() || "xX:- ".contains(c))
        };
        let id = match (fields.id, fields.name) {
            (Some(id), None) => match id.parse() {
                Ok(id) => Some(KeyName::Id(id)),
                Err(error) if looks_like_hex(&id) => return Err(format!("id: {error}")),
                Err(_) => KeyName::text(&id),
            },
            (None, Some(name)) => KeyName::text(&name),
            _ => return Err("give either id or name".into()),
        };
        Ok(Self {
            id: id.ok_or("a key's name has 1 to 255 octets and no control character")?,
            key: fields.key,
        })
    }
}

impl From<SharedKey> for SharedKeyFields {
    fn from(SharedKey { id, key }: SharedKey) -> Self {
        let (id, name) = match id {
            KeyName::Id(id) => (Some(id.to_string()), None),
            KeyName::Text(name) => (None, Some(name)),
        };
        Self { id, name, key }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Protection {
    pub trk: SharedKey,
    /// Signs in the TrK's place.
    pub ink: Option<SharedKey>,
    /// With a user ID, each key is an XPK and its FC 0x51 and 0x52 derivatives do the work (F.1.4).
    /// Without one, the keys are used as they are. So is a key with a textual name, since the KDF
    /// takes a 32-bit ID.
    pub derive_for: Option<String>,
    /// For a KMS that wraps keys but does not sign.
    pub accept_unsigned: bool,
}

/// The keys that a response brings for later exchanges.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Renewal {
    pub trk: Option<SharedKey>,
    pub ink: Option<SharedKey>,
}

impl SharedKey {
    pub fn generate() -> Self {
        Self {
            id: KeyId(rand::random()).into(),
            key: Secret::new(rand::random()),
        }
    }
}

impl Protection {
    pub(super) fn wrapping_key(&self) -> WorkingKey<32> {
        self.working_key(&self.trk, XmlKeyUse::Confidentiality)
    }

    pub(super) fn signing_key(&self) -> WorkingKey<32> {
        self.working_key(self.ink.as_ref().unwrap_or(&self.trk), XmlKeyUse::Integrity)
    }

    pub(super) fn renewed(&self, renewal: &Renewal) -> Self {
        Self {
            trk: renewal.trk.as_ref().unwrap_or(&self.trk).clone(),
            ink: renewal.ink.as_ref().or(self.ink.as_ref()).cloned(),
            ..self.clone()
        }
    }

    fn working_key(&self, shared: &SharedKey, usage: XmlKeyUse) -> WorkingKey<32> {
        let secret = match (&self.derive_for, &shared.id) {
            (Some(user), KeyName::Id(id)) => xml_key(&shared.key, *id, user, usage),
            _ => shared.key.clone(),
        };
        WorkingKey {
            id: shared.id.clone(),
            secret,
        }
    }
}

impl Renewal {
    /// Of several new keys, the last counts.
    pub(super) fn read(message: Element, protection: Option<&Protection>) -> Result<Self, Error> {
        let read = |name| -> Result<_, Error> {
            let Some(element) = message.children(name).last() else {
                return Ok(None);
            };
            let wrapping_key = protection
                .ok_or(Error::NoTransportKey(name))?
                .wrapping_key();
            let (octets, id) = wrapping_key.unwrap_padded(element, 32)?;
            let key = octets[..].try_into().map(Secret::new).ok();
            let expected = "a key of 32 octets, with its ID or name in CarriedKeyName";
            let (id, key) = id.zip(key).ok_or_else(|| element.invalid(expected))?;
            Ok(Some(SharedKey { id, key }))
        };
        Ok(Self {
            trk: read(NEW_TRK)?,
            ink: read(NEW_INK)?,
        })
    }

    pub(super) fn to_xml(&self, protection: Option<&Protection>) -> Result<String, Error> {
        let keys = [(NEW_TRK, &self.trk), (NEW_INK, &self.ink)];
        keys.into_iter()
            .filter_map(|(name, key)| Some((name, key.as_ref()?)))
            .map(|(name, new)| {
                let protection = protection.ok_or(Error::NoTransportKey(name))?;
                wrapped_element(name, protection, new.key.expose(), Some(&new.id))
            })
            .collect()
    }
}

pub(super) fn wrapped_element(
    name: &str,
    protection: &Protection,
    key: &[u8],
    id: Option<&KeyName>,
) -> Result<String, Error> {
    let wrapped = protection.wrapping_key().wrap_padded(key, id)?;
    Ok(format!(
        "<{name} xsi:type=\"EncKeyContentType\">{wrapped}</{name}>"
    ))
}

/// Gives `read` the root of what may be believed, and tells it whether that was signed.
pub(super) fn read_document<T>(
    octets: &[u8],
    protection: Option<&Protection>,
    read: impl FnOnce(Element, bool) -> Result<T, Error>,
) -> Result<T, Error> {
    let text = xmlsec::decode(octets)?;
    let document = xmlsec::parse(&text)?;
    let signed: Option<Text> = match protection {
        Some(protection) => match xmlsec::verify_document(&document, &protection.signing_key()) {
            Err(xmlsec::Error::Unsigned) if protection.accept_unsigned => None,
            other => Some(other?),
        },
        None => None,
    };
    match signed {
        Some(content) => read(Element::root(&xmlsec::parse(&content)?, VOCABULARY), true),
        None => read(Element::root(&document, VOCABULARY), false),
    }
}
