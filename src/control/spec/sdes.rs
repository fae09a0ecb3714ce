//! The keys of an SDES leg, as `a=crypto` lines have them (RFC 4568 6.1).

use std::{fmt, str::FromStr};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD},
};
use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::Hex;
use crate::{
    control::Error,
    media::{SdesKey, Suite},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields suite, receive and send")]
pub struct SdesSpec {
    pub suite: Suite,
    /// What the far end sends with: `inline:` and base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = String, write_only)]
    pub receive: Option<Hex<InlineKey>>,
    /// What the gateway sends with.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = String, write_only)]
    pub send: Option<Hex<InlineKey>>,
}

impl SdesSpec {
    /// For receiving, and for sending.
    pub fn keys(&self) -> Result<(SdesKey, SdesKey), Error> {
        let key = |field, given: &Option<Hex<InlineKey>>| {
            let given = given.as_ref().ok_or_else(|| {
                Error::invalid(
                    field,
                    "missing; replies leave it out, because it is a secret",
                )
            })?;
            SdesKey::new(self.suite, given.0.0.clone())
                .map_err(|cause| Error::invalid(field, cause))
        };
        let (receive, send) = (key("receive", &self.receive)?, key("send", &self.send)?);
        if receive.master_key() == send.master_key() {
            return Err(Error::invalid(
                "send",
                "each direction needs a key of its own",
            ));
        }
        Ok((receive, send))
    }
}

#[derive(Clone, PartialEq)]
pub struct InlineKey(Zeroizing<Vec<u8>>);

impl InlineKey {
    pub(crate) fn generate(suite: Suite) -> Self {
        let mut octets = Zeroizing::new(vec![0; suite.key_and_salt_len()]);
        rand::fill(&mut octets[..]);
        Self(octets)
    }

    pub(crate) fn fits(&self, suite: Suite) -> bool {
        self.0.len() == suite.key_and_salt_len()
    }

    /// As it follows `inline:`.
    pub(crate) fn to_base64(&self) -> Zeroizing<String> {
        Zeroizing::new(STANDARD.encode(&*self.0))
    }
}

impl FromStr for InlineKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.contains(char::is_whitespace) {
            return Err("expected the inline: part alone; session parameters are not supported");
        }
        let mut parts = text.strip_prefix("inline:").unwrap_or(text).split('|');
        let octets = STANDARD_NO_PAD
            .decode(parts.next().unwrap_or_default().trim_end_matches('='))
            .map(Zeroizing::new)
            .map_err(|_| "expected one key and salt in base64")?;
        if parts.clone().any(|part| part.contains(':')) {
            return Err("an SDES leg cannot have an MKI");
        }
        let is_lifetime = |part: &str| {
            part.strip_prefix("2^")
                .unwrap_or(part)
                .parse::<u64>()
                .is_ok()
        };
        if !parts.next().is_none_or(is_lifetime) || parts.next().is_some() {
            return Err("only a lifetime, like 2^31, may follow the key");
        }
        Ok(Self(octets))
    }
}

/// Only for the sealed store.
impl Serialize for Hex<InlineKey> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(STANDARD_NO_PAD.encode(&*self.0.0)))
    }
}

impl fmt::Debug for InlineKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
