//! The numbers that make up a nonce, and the ways a packet can fail.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// The longest datagram that is received or built.
pub const MAX_PACKET_LEN: usize = 4096;

pub type PacketBuffer = ArrayVec<u8, MAX_PACKET_LEN>;

/// How often a stream's sequence number has wrapped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roc(pub u32);

/// The 48-bit SRTP packet index: ROC, then sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PacketIndex(pub u64);

impl PacketIndex {
    pub fn new(roc: Roc, sequence: u16) -> Self {
        Self(u64::from(roc.0) << 16 | u64::from(sequence))
    }

    pub fn roc(self) -> Roc {
        Roc((self.0 >> 16) as u32)
    }

    /// The index with this sequence number that lies nearest to `self` (RFC 3711 3.3.1).
    pub fn nearest(self, sequence: u16) -> Self {
        let step = sequence.wrapping_sub(self.0 as u16) as i16;
        match self.0.checked_add_signed(step.into()) {
            Some(index) if index < 1 << 48 => Self(index),
            _ => Self::new(self.roc(), sequence),
        }
    }
}

/// The 31-bit SRTCP index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SrtcpIndex(u32);

impl SrtcpIndex {
    /// How many packets one master key may protect (RFC 7714 10).
    pub const COUNT: u32 = 1 << 31;
    /// Under an SSRC that both ends send with, the gateway keeps to the indexes from here up. A
    /// handset counts from 0.
    pub const FIRST_OF_GATEWAY: u32 = 1 << 24;

    pub fn new(index: u32) -> Option<Self> {
        (index < Self::COUNT).then_some(Self(index))
    }

    /// Splits the trailer's word into the E flag and the index.
    pub(super) fn from_word(word: u32) -> (bool, Self) {
        (word >= Self::COUNT, Self(word % Self::COUNT))
    }

    pub fn get(self) -> u32 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the packet is too short or not RTP version 2")]
    Malformed,
    #[error("the buffer has no room for the trailer")]
    NoRoom,
    #[error("the authentication tag is wrong")]
    AuthFailed,
    #[error("the packet has been received before")]
    Replayed,
    #[error("the packet is older than the replay window")]
    TooOld,
    #[error("the packet bears one of our own SSRCs")]
    Reflected,
    #[error("there is no room for another stream")]
    TooManyStreams,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimates_the_roc_on_both_sides_of_a_wrap() {
        let at = |roc, sequence| PacketIndex::new(Roc(roc), sequence);
        assert_eq!(at(1, 65_530).nearest(3), at(2, 3));
        assert_eq!(at(2, 3).nearest(65_530), at(1, 65_530));
        assert_eq!(at(0, 3).nearest(65_530), at(0, 65_530));
        assert_eq!(at(u32::MAX, 65_530).nearest(3), at(u32::MAX, 3));
    }
}
