//! The scalar values of documents, each checked as it is read.

use std::{
    fmt,
    marker::PhantomData,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::RangeInclusive,
    str::FromStr,
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use crate::{
    control::{Error, ErrorKind},
    keys::{KeyId, Secret, UnixMillis},
    net::canonical,
};

const MAX_NAME_LEN: usize = 255;
/// A floor control field has a one-octet length.
const MAX_URI_LEN: usize = 255;

pub fn check_name(name: &str) -> Result<(), Error> {
    if name.is_empty() || name.len() > MAX_NAME_LEN || name.contains(char::is_control) {
        let rule = format!("a name has 1 to {MAX_NAME_LEN} octets, and no control character");
        return Err(Error::new(ErrorKind::Invalid, rule));
    }
    Ok(())
}

pub fn within<T: PartialOrd + fmt::Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(
        field,
        format!(
            "must be from {} to {}, not {value}",
            range.start(),
            range.end()
        ),
    ))
}

/// A value that is written as a string. Its errors never quote the input, which may be a secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer
            .deserialize_any(TextVisitor(PhantomData))
            .map(Self)
    }
}

struct TextVisitor<T>(PhantomData<T>);

const NEEDS_QUOTES: &str = "expected a string; put the value in quotes";

impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.trim().parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, _: i64) -> Result<T, E> {
        Err(E::custom(NEEDS_QUOTES))
    }

    fn visit_u64<E: de::Error>(self, _: u64) -> Result<T, E> {
        Err(E::custom(NEEDS_QUOTES))
    }

    fn visit_i128<E: de::Error>(self, _: i128) -> Result<T, E> {
        Err(E::custom(NEEDS_QUOTES))
    }

    fn visit_u128<E: de::Error>(self, _: u128) -> Result<T, E> {
        Err(E::custom(NEEDS_QUOTES))
    }

    fn visit_f64<E: de::Error>(self, _: f64) -> Result<T, E> {
        Err(E::custom(NEEDS_QUOTES))
    }
}

/// Reads one string, or a list of them.
pub fn one_or_many<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct Visitor<T>(PhantomData<T>);

    impl<'de, T: FromStr<Err: fmt::Display>> de::Visitor<'de> for Visitor<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a string or a list of strings")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
            TextVisitor(PhantomData)
                .visit_str(text)
                .map(|one| vec![one])
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
            std::iter::from_fn(|| list.next_element().transpose())
                .map(|item| item.map(|Parsed(item)| item))
                .collect()
        }
    }

    deserializer.deserialize_any(Visitor(PhantomData))
}

/// Hex digits. Those of a secret are written out only for the sealed store.
#[derive(Clone, Debug, PartialEq)]
pub struct Hex<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Hex<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Parsed::deserialize(deserializer).map(|Parsed(value)| Self(value))
    }
}

impl Serialize for Hex<KeyId> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Serialize for Hex<Secret<16>> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(hex::encode(self.0.expose())))
    }
}

/// An IP address and a port, like `192.0.2.1:5000` or `[2001:db8::1]:5000`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, examples("127.0.0.1:5000"))]
pub struct Address(SocketAddr);

impl Address {
    pub fn get(self) -> SocketAddr {
        canonical(self.0)
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self(address)
    }
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim().parse::<SocketAddr>() {
            Ok(address) if address.port() == 0 => Err("the port must not be 0"),
            Ok(address) => Ok(Self(address)),
            Err(_) => Err(ADDRESS_FORMS),
        }
    }
}

const ADDRESS_FORMS: &str =
    "expected an IP address and a port, like \"192.0.2.1:5000\" or \"[2001:db8::1]:5000\"";

/// A far end's IP address and port. As in SDP, `0.0.0.0`, `::` or port 0 means that there is none.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, examples("127.0.0.1:5000"))]
pub struct FarAddress(pub SocketAddr);

impl FarAddress {
    pub fn get(self) -> Option<SocketAddr> {
        let address = canonical(self.0);
        (address.port() != 0 && !address.ip().is_unspecified()).then_some(address)
    }

    pub fn is_ipv6(self) -> bool {
        canonical(self.0).is_ipv6()
    }
}

impl TryFrom<String> for FarAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim() {
            // With no far end, a port would mean nothing.
            "0.0.0.0" => Ok(Self((Ipv4Addr::UNSPECIFIED, 0).into())),
            "::" | "[::]" => Ok(Self((Ipv6Addr::UNSPECIFIED, 0).into())),
            text => text.parse().map(Self).map_err(|_| ADDRESS_FORMS),
        }
    }
}

/// An MC service user or group ID. Keys are derived from its exact octets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, examples("sip:fire@example.org"))]
pub struct Uri(pub Arc<str>);

impl Uri {
    /// Whether it looks like a whole SIP header value, as in `"Alice" <sip:alice@example.org>;tag=1`.
    pub(crate) fn is_name_address(&self) -> bool {
        self.0.contains(['<', '"']) || self.0.contains(";tag=")
    }
}

impl TryFrom<String> for Uri {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        if text.is_empty() || text.len() > MAX_URI_LEN || text.contains(char::is_control) {
            return Err(format!(
                "a URI has 1 to {MAX_URI_LEN} octets, and no control character"
            ));
        }
        Ok(Self(text.into()))
    }
}

/// RFC 3339 with a time zone. Seconds since 1970 are accepted too.
#[derive(Clone, Copy, Debug, PartialEq, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(pub UnixMillis);

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(
            &jiff::Timestamp::from_millisecond(self.0.0 as i64).unwrap_or(jiff::Timestamp::MAX),
        )
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TimeVisitor)
    }
}

struct TimeVisitor;

const TIME_FORMS: &str =
    "a time from 1970 to 9999 with its zone, like \"2030-01-31T12:00:00Z\", or seconds since 1970";

impl TimeVisitor {
    fn accept<E: de::Error>(time: Result<jiff::Timestamp, jiff::Error>) -> Result<Timestamp, E> {
        let millis = time
            .ok()
            .and_then(|time| u64::try_from(time.as_millisecond()).ok());
        millis
            .map(|millis| Timestamp(UnixMillis(millis)))
            .ok_or_else(|| E::custom(format!("expected {TIME_FORMS}")))
    }
}

impl<'de> de::Visitor<'de> for TimeVisitor {
    type Value = Timestamp;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(TIME_FORMS)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Timestamp, E> {
        Self::accept(text.trim().parse())
    }

    fn visit_f64<E: de::Error>(self, seconds: f64) -> Result<Timestamp, E> {
        let millis = if seconds.is_nan() {
            -1
        } else {
            (seconds * 1000.0) as i64
        };
        Self::accept(jiff::Timestamp::from_millisecond(millis))
    }

    fn visit_i64<E: de::Error>(self, seconds: i64) -> Result<Timestamp, E> {
        self.visit_f64(seconds as f64)
    }

    fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<Timestamp, E> {
        self.visit_f64(seconds as f64)
    }

    /// TOML hands over its own date-times as a map of one entry.
    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Timestamp, A::Error> {
        let entry: Option<(de::IgnoredAny, String)> = map.next_entry()?;
        self.visit_str(&entry.map(|(_, text)| text).unwrap_or_default())
    }
}
