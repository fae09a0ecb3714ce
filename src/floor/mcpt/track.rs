//! The Track Info field (TS 24.380 8.2.3.13).

use super::field::Value;
use super::list::List;
use crate::floor::frame::FrameError;

/// The path by which non-controlling functions route an answer back to a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackInfo<'a> {
    /// Whether the client supports queueing.
    pub queueing: bool,
    /// The client's participant type, such as `dispatcher`.
    pub participant_type: &'a str,
    /// One for each non-controlling function passed; at least one.
    pub references: List<'a, u32>,
}

impl<'a> TrackInfo<'a> {
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let (&[queueing, type_len], rest) = value.split_first_chunk()?;
        let type_len = usize::from(type_len);
        let (padded_type, references) = rest.split_at_checked(type_len.next_multiple_of(4))?;
        if references.is_empty() || !references.len().is_multiple_of(4) {
            return None;
        }
        Some(Self {
            queueing: queueing == 1,
            participant_type: str::from_utf8(padded_type.get(..type_len)?).ok()?,
            references: List::parse(references.len() / 4, references)?,
        })
    }

    /// The length of the value at the start of `rest`.
    ///
    /// A Release 13 sender may count only the capability octet and the references. That gives
    /// 1 modulo 4, where a full count gives 2, so the two cannot be confused.
    pub(super) fn value_len(declared: usize, rest: &[u8]) -> usize {
        let full = match *rest {
            [_, type_len, ..] if declared % 4 == 1 && declared > 1 => {
                declared + 1 + usize::from(type_len).next_multiple_of(4)
            }
            _ => declared,
        };
        if full <= rest.len() { full } else { declared }
    }

    pub(super) fn write(self, value: &mut Value) -> Result<(), FrameError> {
        let type_len = self.participant_type.len();
        value.put(&[self.queueing.into()])?;
        value.put_len(type_len)?;
        value.put(self.participant_type.as_bytes())?;
        value.put_zeros(type_len.next_multiple_of(4) - type_len)?;
        self.references.write_items(value)
    }
}
