//! Octets as hex in stored state, for `#[serde(with)]`.

use serde::{Deserialize, Deserializer, Serializer, de::Error};
use zeroize::Zeroizing;

use crate::keys::{Secret, decode_hex};

pub(super) trait Octets<const N: usize> {
    fn from_octets(octets: &[u8; N]) -> Self;
    fn to_hex(&self) -> String;
}

impl<const N: usize> Octets<N> for [u8; N] {
    fn from_octets(octets: &[u8; N]) -> Self {
        *octets
    }

    fn to_hex(&self) -> String {
        hex::encode(self)
    }
}

impl<const N: usize> Octets<N> for Secret<N> {
    fn from_octets(octets: &[u8; N]) -> Self {
        Self::new(*octets)
    }

    fn to_hex(&self) -> String {
        hex::encode(self.expose())
    }
}

pub(super) fn serialize<const N: usize, S: Serializer>(
    value: &impl Octets<N>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&Zeroizing::new(value.to_hex()))
}

pub(super) fn deserialize<'de, const N: usize, T: Octets<N>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    let text = Zeroizing::new(String::deserialize(deserializer)?);
    let octets = decode_hex(&text).map_err(D::Error::custom)?;
    Ok(T::from_octets(&octets))
}
