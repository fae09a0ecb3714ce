//! The permutations of pruned keys under which the gateway may have protected streams.
//!
//! If such a key comes back, higher indexes give it new SSRCs only under the permutation that it
//! had. Permutations cannot be derived from a secret of the store instead, because two copies of one
//! disk would then choose the same SSRCs under every new key.

use std::fmt;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Base;
use crate::{keys::Fingerprint, srtp::SsrcPermutation};

/// Keeps a row at 256 KiB. A key that finds no room keeps its index row.
const MAX_ENTRIES: usize = 1 << 14;
const ID_LEN: usize = 8;

/// The keys whose fingerprints start with the same three hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Bucket(u16);

impl Bucket {
    pub(crate) const COUNT: usize = 1 << 12;

    /// Counts round.
    pub(crate) fn nth(number: usize) -> Self {
        Self((number % Self::COUNT) as u16)
    }

    pub(crate) fn of(key: Fingerprint) -> Self {
        Self(u16::from_be_bytes([key.0[0], key.0[1]]) >> 4)
    }

    pub(super) fn from_row_name(name: &str) -> Option<Self> {
        let number = usize::from_str_radix(name, 16).ok()?;
        (number < Self::COUNT).then(|| Self::nth(number))
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03x}", self.0)
    }
}

/// Eight further octets of a fingerprint, then the masked permutation in network order.
type Entry = [u8; ID_LEN + 4];

/// The archived permutations of one bucket, in order. It is stored as base64.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Archive(Vec<Entry>);

impl Archive {
    pub(crate) fn get(&self, key: Fingerprint, base: Base) -> Option<SsrcPermutation> {
        let entry = self.0.get(self.find(id(&key)).ok()?)?;
        Some(base.masked(permutation(entry)))
    }

    /// Returns whether there was room.
    pub(crate) fn set(
        &mut self,
        key: Fingerprint,
        permutation: SsrcPermutation,
        base: Base,
    ) -> bool {
        let entry = entry(id(&key), base.masked(permutation));
        match self.find(id(&key)) {
            Ok(position) => self.0[position] = entry,
            Err(_) if self.0.len() >= MAX_ENTRIES => return false,
            Err(position) => self.0.insert(position, entry),
        }
        true
    }

    /// Adds the keys that only `other` has, whose store has the base `other_base`.
    pub(crate) fn take_in(&mut self, base: Base, other: &Self, other_base: Base) {
        for theirs in &other.0 {
            let id = &theirs[..ID_LEN];
            if let Err(position) = self.find(id) {
                let plain = other_base.masked(permutation(theirs));
                self.0.insert(position, entry(id, base.masked(plain)));
            }
        }
    }

    fn find(&self, id: &[u8]) -> Result<usize, usize> {
        self.0.binary_search_by(|entry| entry[..ID_LEN].cmp(id))
    }
}

fn id(key: &Fingerprint) -> &[u8] {
    &key.0[2..2 + ID_LEN]
}

fn entry(id: &[u8], permutation: SsrcPermutation) -> Entry {
    let mut entry = Entry::default();
    entry[..ID_LEN].copy_from_slice(id);
    entry[ID_LEN..].copy_from_slice(&permutation.0.to_be_bytes());
    entry
}

fn permutation(&[.., a, b, c, d]: &Entry) -> SsrcPermutation {
    SsrcPermutation(u32::from_be_bytes([a, b, c, d]))
}

impl Serialize for Archive {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(self.0.as_flattened()))
    }
}

impl<'de> Deserialize<'de> for Archive {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let octets = STANDARD.decode(text).map_err(de::Error::custom)?;
        match octets.as_chunks() {
            (entries, []) if entries.is_sorted() => Ok(Self(entries.into())),
            _ => Err(de::Error::custom(
                "the entries are cut short or out of order",
            )),
        }
    }
}
