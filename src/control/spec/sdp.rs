//! An SDP as a field of a document.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use crate::sdp::{self, Description, SdpError};

/// A session description (RFC 8866). In replies, `<hidden>` stands for the key of an `a=crypto` line.
#[derive(Clone, PartialEq, ToSchema)]
#[schema(value_type = String)]
pub struct Sdp(Arc<Zeroizing<String>>);

impl Sdp {
    /// Takes a far end's SDP, if it can be read.
    pub fn new(text: Zeroizing<String>) -> Result<Self, SdpError> {
        Description::parse(&text)?;
        Ok(Self(Arc::new(text)))
    }

    /// Takes what the gateway has written itself.
    pub(crate) fn written(text: Zeroizing<String>) -> Self {
        Self(Arc::new(text))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// Only the text is kept, because its parsed form takes several times the memory.
    pub(crate) fn read(&self) -> Description<'_> {
        Description::parse(&self.0).unwrap_or_default()
    }

    /// Whether it has keys, and none of them is hidden.
    pub(crate) fn shows_all_keys(&self) -> bool {
        sdp::has_keys(&self.0) && !sdp::has_hidden_keys(&self.0)
    }

    pub(crate) fn without_keys(&self) -> Self {
        if !sdp::has_keys(&self.0) {
            return self.clone();
        }
        Self::written(sdp::hide_keys(&self.0).into())
    }

    pub(crate) fn without_ice_passwords(&self) -> Self {
        sdp::hide_ice_passwords(&self.0).map_or_else(|| self.clone(), Self::written)
    }

    /// This SDP with the keys that [`Self::without_keys`] has taken out of `earlier`.
    pub(crate) fn with_keys_of(&self, earlier: Option<&Self>) -> Result<Self, SdpError> {
        match sdp::restore_keys(&self.0, earlier.map_or("", Self::text))? {
            Some(restored) => Self::new(restored),
            None => Ok(self.clone()),
        }
    }
}

impl Serialize for Sdp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Sdp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(String::deserialize(deserializer)?.into()).map_err(de::Error::custom)
    }
}

impl fmt::Debug for Sdp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.without_keys().without_ice_passwords().text().fmt(f)
    }
}

/// Reads the gateway's own SDP, which may be somewhat beyond the limits on a far end's.
pub(crate) fn own_sdp<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Sdp>, D::Error> {
    let text = Option::<String>::deserialize(deserializer)?;
    Ok(text.map(|text| Sdp::written(text.into())))
}
