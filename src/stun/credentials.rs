//! ICE's username fragments and passwords (RFC 8445 5.3, RFC 8839 5.4).

use std::{fmt, ops::RangeInclusive, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
/// 72 random bits, so that no two hops of a gateway ever have the same.
const LOCAL_UFRAG_LEN: usize = 12;
/// 144 random bits, where 128 are required.
const PASSWORD_LEN: usize = 24;
/// The grammar asks for four characters, but nothing depends on that here.
const UFRAG_LENS: RangeInclusive<usize> = 1..=256;

/// A far end's username fragment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Ufrag(Arc<str>);

impl Ufrag {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Ufrag {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_allowed = |octet: u8| octet.is_ascii_graphic() && octet != b':';
        if !UFRAG_LENS.contains(&text.len()) || !text.bytes().all(is_allowed) {
            return Err("an ICE ufrag has 1 to 256 ASCII characters, and no space or colon");
        }
        Ok(Self(text.into()))
    }
}

/// The gateway's username fragment for one hop.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LocalUfrag([u8; LOCAL_UFRAG_LEN]);

impl LocalUfrag {
    /// `None` if the gateway cannot have made it.
    pub fn parse(text: &str) -> Option<Self> {
        text.as_bytes().try_into().ok().map(Self)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// The gateway's password for one hop. It is wiped on drop, and hidden from `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Zeroizing<[u8; PASSWORD_LEN]>);

impl Password {
    pub fn expose(&self) -> &str {
        str::from_utf8(&*self.0).unwrap_or_default()
    }
}

/// What a far end needs for its checks of one hop. It is stored, so no field may be renamed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub ufrag: LocalUfrag,
    pub pwd: Password,
}

impl Credentials {
    pub fn random() -> Self {
        Self {
            ufrag: LocalUfrag(random_text()),
            pwd: Password(Zeroizing::new(random_text())),
        }
    }
}

fn random_text<const N: usize>() -> [u8; N] {
    std::array::from_fn(|_| ALPHABET[rand::random_range(0..ALPHABET.len())])
}

fn read_text<'de, D: Deserializer<'de>, const N: usize>(from: D) -> Result<[u8; N], D::Error> {
    let text = Zeroizing::new(String::deserialize(from)?);
    let octets = text.as_bytes().try_into();
    octets.map_err(|_| de::Error::custom(format!("expected the gateway's own {N} characters")))
}

impl fmt::Debug for LocalUfrag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl Serialize for LocalUfrag {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for LocalUfrag {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read_text(deserializer).map(Self)
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

impl Serialize for Password {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

impl<'de> Deserialize<'de> for Password {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read_text(deserializer).map(|octets| Self(Zeroizing::new(octets)))
    }
}
