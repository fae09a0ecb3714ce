//! The Internet checksum (RFC 1071).

/// A one's complement sum. It is kept in the host's order, which gives the same octets (section 2).
#[derive(Clone, Copy, Default)]
pub(super) struct Sum(u64);

impl Sum {
    /// Adds octets that begin at an even offset in the packet.
    #[inline]
    pub(super) fn add(mut self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks::<4>();
        for word in words {
            self.0 += u64::from(u32::from_ne_bytes(*word));
        }
        let last = match *rest {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            _ => [0; 4],
        };
        Self(self.0 + u64::from(u32::from_ne_bytes(last)))
    }

    #[inline]
    pub(super) fn add_number(self, number: u16) -> Self {
        Self(self.0 + u64::from(number.to_be()))
    }

    /// The sum in 16 bits.
    #[inline]
    pub(super) fn folded(self) -> [u8; 2] {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
        (sum + u16::from(carry)).to_ne_bytes()
    }

    /// What goes into a checksum field that was left out of the sum.
    #[inline]
    pub(super) fn checksum(self) -> [u8; 2] {
        self.folded().map(|octet| !octet)
    }

    /// Whether the octets, with their checksum among them, are intact.
    #[inline]
    pub(super) fn is_valid(self) -> bool {
        self.folded() == [0xff; 2]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071_adds_up() {
        let sum = Sum::default().add(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]);
        assert_eq!(sum.folded(), [0xdd, 0xf2]);
        assert!(!sum.is_valid());
        assert!(sum.add(&sum.checksum()).is_valid());
        assert!(sum.add_number(0x220d).is_valid());
    }

    #[test]
    fn every_carry_and_an_odd_octet_are_counted() {
        assert_eq!(Sum::default().add(&[0xff; 1500]).folded(), [0xff, 0xff]);
        assert_eq!(Sum::default().add(&[0xff; 1501]).folded(), [0xff, 0x00]);
        assert_eq!(Sum(u64::MAX).folded(), [0xff, 0xff]);
    }
}
