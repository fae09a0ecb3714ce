//! Key material that is wiped on drop and never printed.

use std::{fmt, str::FromStr};

use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

/// `N` octets of key material. They are wiped on drop, compared in constant time and left out of
/// `Debug` output. [`str::parse`] reads them from hex.
#[derive(Clone)]
pub struct Secret<const N: usize>(Zeroizing<[u8; N]>);

impl<const N: usize> Secret<N> {
    /// Takes the octets. The caller's own copy is not wiped.
    pub fn new(octets: [u8; N]) -> Self {
        Self(Zeroizing::new(octets))
    }

    /// Keeps the first `N` octets of a derivation's output, and wipes the output.
    pub(crate) fn leading<const M: usize>(mut output: [u8; M]) -> Self {
        const { assert!(N <= M) };
        let secret = Self::new(std::array::from_fn(|i| output[i]));
        output.zeroize();
        secret
    }

    /// The octets themselves.
    pub fn expose(&self) -> &[u8; N] {
        &self.0
    }
}

impl<const N: usize> PartialEq for Secret<N> {
    fn eq(&self, other: &Self) -> bool {
        self.0[..].ct_eq(&other.0[..]).into()
    }
}

impl<const N: usize> fmt::Debug for Secret<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<const N: usize> FromStr for Secret<N> {
    type Err = HexError;

    fn from_str(text: &str) -> Result<Self, HexError> {
        decode_hex(text).map(Self)
    }
}

/// Why text is not the expected hex. It never repeats the input, which may be a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HexError {
    /// The character at this position, counted from 1, is no hex digit.
    #[error("character {0} is not a hex digit")]
    NotHex(usize),
    /// There are too few digits or too many.
    #[error("expected {expected} hex digits, found {found}")]
    Length {
        /// How many digits the value has.
        expected: usize,
        /// How many digits the text has.
        found: usize,
    },
}

/// Reads hex as people write it: either case, an optional `0x`, and spaces, colons or dashes.
pub(crate) fn decode_hex<const N: usize>(text: &str) -> Result<Zeroizing<[u8; N]>, HexError> {
    let trimmed = text.trim_start();
    let digits = ["0x", "0X"]
        .iter()
        .find_map(|prefix| trimmed.strip_prefix(prefix))
        .unwrap_or(trimmed);
    let skipped = text[..text.len() - digits.len()].chars().count();
    let mut octets = Zeroizing::new([0; N]);
    let mut found = 0;
    for (position, character) in digits.chars().enumerate() {
        if character.is_whitespace() || matches!(character, ':' | '-') {
            continue;
        }
        let digit = character
            .to_digit(16)
            .ok_or(HexError::NotHex(skipped + position + 1))?;
        if let Some(octet) = octets.get_mut(found / 2) {
            *octet = *octet << 4 | digit as u8;
        }
        found += 1;
    }
    if found != 2 * N {
        return Err(HexError::Length {
            expected: 2 * N,
            found,
        });
    }
    Ok(octets)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_reads_as_people_write_it() {
        for text in [
            "0a1bff",
            "0A1BFF",
            " 0a 1b\tff\r\n",
            "0x0a1bff",
            "0a:1b:ff",
            "0a\u{a0}1b-ff",
        ] {
            assert_eq!(
                *decode_hex::<3>(text).unwrap(),
                [0x0a, 0x1b, 0xff],
                "{text}"
            );
        }
        assert_eq!(decode_hex::<2>("0x12g4").unwrap_err(), HexError::NotHex(5));
    }

    #[test]
    fn a_14_octet_salt_is_refused_not_truncated() {
        let error = "0ec675ad498afeebb6960b3aabe6"
            .parse::<Secret<12>>()
            .unwrap_err();
        assert_eq!(
            error,
            HexError::Length {
                expected: 24,
                found: 28
            }
        );
    }

    #[test]
    fn debug_output_hides_the_octets() {
        assert_eq!(format!("{:?}", Secret::new([0x5a; 16])), "<secret>");
    }
}
