//! Lists of URIs, SSRCs, locations and participant references.

use std::fmt;

use super::field::Value;
use crate::floor::frame::{FrameError, Ssrc};

/// Something that a [`List`] can hold.
pub trait Item<'a>: Copy {
    /// Reads one item and returns what follows it.
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])>;
    fn write(self, value: &mut Value) -> Result<(), FrameError>;
}

/// Items borrowed from a received message, or from the caller's slice.
#[derive(Clone, Copy)]
pub struct List<'a, T> {
    // At most one of the two has content.
    items: &'a [T],
    wire: &'a [u8],
}

impl<'a, T: Item<'a>> List<'a, T> {
    /// A list of the caller's items, for encoding.
    pub fn new(items: &'a [T]) -> Self {
        Self { items, wire: &[] }
    }

    /// The items in order.
    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        let mut rest = self.wire;
        self.items
            .iter()
            .copied()
            .chain(std::iter::from_fn(move || {
                let item;
                (item, rest) = T::read(rest)?;
                Some(item)
            }))
    }

    /// The number of items.
    pub fn len(self) -> usize {
        self.iter().count()
    }

    /// Whether there is no item.
    pub fn is_empty(self) -> bool {
        self.items.is_empty() && self.wire.is_empty()
    }

    /// Checks that `bytes` starts with `count` items. Octets after them are spare.
    pub(super) fn parse(count: usize, bytes: &'a [u8]) -> Option<Self> {
        let rest = (0..count).try_fold(bytes, |rest, _| Some(T::read(rest)?.1))?;
        let wire = bytes.get(..bytes.len() - rest.len())?;
        Some(Self { items: &[], wire })
    }

    /// Reads a count octet, `spare` spare octets and the items.
    pub(super) fn parse_counted(value: &'a [u8], spare: usize) -> Option<Self> {
        let (&count, rest) = value.split_first()?;
        Self::parse(count.into(), rest.get(spare..)?)
    }

    pub(super) fn write_items(self, value: &mut Value) -> Result<(), FrameError> {
        self.iter().try_for_each(|item| item.write(value))
    }

    pub(super) fn write_counted(self, value: &mut Value, spare: usize) -> Result<(), FrameError> {
        value.put_len(self.len())?;
        value.put_zeros(spare)?;
        self.write_items(value)
    }
}

impl<'a, T: Item<'a> + PartialEq> PartialEq for List<'a, T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<'a, T: Item<'a> + Eq> Eq for List<'a, T> {}

impl<'a, T: Item<'a> + fmt::Debug> fmt::Debug for List<'a, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

impl<'a> Item<'a> for &'a str {
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (&len, rest) = bytes.split_first()?;
        let (text, rest) = rest.split_at_checked(len.into())?;
        Some((str::from_utf8(text).ok()?, rest))
    }

    fn write(self, value: &mut Value) -> Result<(), FrameError> {
        value.put_len(self.len())?;
        value.put(self.as_bytes())
    }
}

impl<'a> Item<'a> for u32 {
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (word, rest) = bytes.split_first_chunk()?;
        Some((Self::from_be_bytes(*word), rest))
    }

    fn write(self, value: &mut Value) -> Result<(), FrameError> {
        value.put(&self.to_be_bytes())
    }
}

impl<'a> Item<'a> for Ssrc {
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        u32::read(bytes).map(|(word, rest)| (Self(word), rest))
    }

    fn write(self, value: &mut Value) -> Result<(), FrameError> {
        self.0.write(value)
    }
}
