//! Bencode (BEP 3), with a dictionary's keys in any order, as the SIP proxies send them.

use std::borrow::Cow;

/// A request nests three levels at most.
const MAX_DEPTH: usize = 8;
const MAX_VALUES: usize = 1024;

/// A value that borrows its strings.
#[derive(Clone, PartialEq)]
#[cfg_attr(test, derive(Debug))]
pub(super) enum Value<'a> {
    String(&'a [u8]),
    Integer(i64),
    List(Vec<Value<'a>>),
    Dictionary(Vec<(&'a [u8], Value<'a>)>),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum DecodeError {
    #[error("not bencode at octet {0} after the cookie")]
    Malformed(usize),
    #[error("the message nests deeper than {MAX_DEPTH} levels")]
    TooDeep,
    #[error("the message has more than {MAX_VALUES} values")]
    TooManyValues,
}

impl<'a> Value<'a> {
    /// White space may follow the value, as it does when the message is typed.
    pub(super) fn decode(input: &'a [u8]) -> Result<Self, DecodeError> {
        let mut decoder = Decoder {
            len: input.len(),
            rest: input,
            values: 0,
        };
        let value = decoder.value(0)?;
        if !decoder.rest.trim_ascii().is_empty() {
            return Err(decoder.malformed());
        }
        Ok(value)
    }

    pub(super) fn text(text: &'a str) -> Self {
        Self::String(text.as_bytes())
    }

    /// Its keys are sorted, so that strict decoders take it too.
    pub(super) fn dictionary(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let entries = entries.into_iter();
        let mut entries: Vec<_> = entries
            .map(|(key, value)| (key.as_bytes(), value))
            .collect();
        entries.sort_by_key(|(key, _)| *key);
        Self::Dictionary(entries)
    }

    /// A string or an integer as text.
    pub(super) fn to_text(&self) -> Option<Cow<'a, str>> {
        match self {
            Self::String(octets) => Some(String::from_utf8_lossy(octets)),
            Self::Integer(number) => Some(number.to_string().into()),
            Self::List(_) | Self::Dictionary(_) => None,
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::String(octets) => {
                out.extend(format!("{}:", octets.len()).bytes());
                out.extend_from_slice(octets);
            }
            Self::Integer(number) => out.extend(format!("i{number}e").bytes()),
            Self::List(items) => {
                out.push(b'l');
                items.iter().for_each(|item| item.encode(out));
                out.push(b'e');
            }
            Self::Dictionary(entries) => {
                out.push(b'd');
                for (key, value) in entries {
                    Self::String(key).encode(out);
                    value.encode(out);
                }
                out.push(b'e');
            }
        }
    }
}

struct Decoder<'a> {
    len: usize,
    rest: &'a [u8],
    values: usize,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, depth: usize) -> Result<Value<'a>, DecodeError> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err(DecodeError::TooManyValues);
        }
        if depth > MAX_DEPTH {
            return Err(DecodeError::TooDeep);
        }
        if self.skip(b'i') {
            return self.number(b'e').map(Value::Integer);
        }
        if self.skip(b'l') {
            let mut items = Vec::new();
            while !self.skip(b'e') {
                items.push(self.value(depth + 1)?);
            }
            return Ok(Value::List(items));
        }
        if self.skip(b'd') {
            let mut entries = Vec::new();
            while !self.skip(b'e') {
                entries.push((self.string()?, self.value(depth + 1)?));
            }
            return Ok(Value::Dictionary(entries));
        }
        self.string().map(Value::String)
    }

    fn string(&mut self) -> Result<&'a [u8], DecodeError> {
        let len = self.number(b':')?;
        let split = self.rest.split_at_checked(len);
        let (string, rest) = split.ok_or_else(|| self.malformed())?;
        self.rest = rest;
        Ok(string)
    }

    fn number<T: std::str::FromStr>(&mut self, end: u8) -> Result<T, DecodeError> {
        let read = || {
            let len = self.rest.iter().position(|&octet| octet == end)?;
            let (digits, rest) = self.rest.split_at_checked(len)?;
            Some((str::from_utf8(digits).ok()?.parse().ok()?, rest.get(1..)?))
        };
        let (number, rest) = read().ok_or_else(|| self.malformed())?;
        self.rest = rest;
        Ok(number)
    }

    fn skip(&mut self, octet: u8) -> bool {
        let Some(rest) = self.rest.strip_prefix(&[octet]) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn malformed(&self) -> DecodeError {
        DecodeError::Malformed(self.len - self.rest.len())
    }
}
