//! Big-endian fields and length-prefixed strings.

use super::FormatError;

pub(super) struct Reader<'a> {
    pub rest: &'a [u8],
    /// What is being read, for errors.
    pub part: &'static str,
}

impl<'a> Reader<'a> {
    pub(super) fn new(rest: &'a [u8], part: &'static str) -> Self {
        Self { rest, part }
    }

    pub(super) fn take(&mut self, length: usize) -> Result<&'a [u8], FormatError> {
        self.rest
            .split_off(..length)
            .ok_or(FormatError::Truncated(self.part))
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], FormatError> {
        let octets = self.take(N)?;
        Ok(std::array::from_fn(|i| octets[i]))
    }

    pub(super) fn octet(&mut self) -> Result<u8, FormatError> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn integer(&mut self, width: usize) -> Result<u64, FormatError> {
        self.take(width).map(integer)
    }

    /// Data after a length of `width` octets.
    pub(super) fn prefixed(&mut self, width: usize) -> Result<&'a [u8], FormatError> {
        let length = self.integer(width)?;
        self.take(length as usize)
    }

    /// An octet for which only one value is supported.
    pub(super) fn require(
        &mut self,
        field: &'static str,
        supported: u8,
    ) -> Result<(), FormatError> {
        require(field, self.octet()?.into(), &[supported.into()])
    }
}

pub(super) fn require(
    field: &'static str,
    value: u64,
    supported: &[u64],
) -> Result<(), FormatError> {
    let unsupported = FormatError::Unsupported(field, value);
    supported.contains(&value).then_some(()).ok_or(unsupported)
}

pub(super) fn within(what: &'static str, size: usize, limit: usize) -> Result<(), FormatError> {
    let too_large = FormatError::TooLarge(what, limit);
    (size <= limit).then_some(()).ok_or(too_large)
}

/// Saturates.
pub(super) fn integer(octets: &[u8]) -> u64 {
    octets.iter().fold(0, |high, &octet| {
        high.saturating_mul(256) | u64::from(octet)
    })
}

/// `head`, a 16-bit length and `data`. A message that overflows the length fails its size limit.
pub(super) fn prefixed(head: &[u8], data: &[u8]) -> Vec<u8> {
    [head, &(data.len() as u16).to_be_bytes(), data].concat()
}
