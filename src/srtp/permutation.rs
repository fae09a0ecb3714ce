//! Turns a key's indexes into SSRCs.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{SrtcpIndex, Ssrc};

const ROUNDS: u8 = 8;

/// A permutation of the 32-bit numbers. Under one, two indexes never give the same SSRC. Under two,
/// SSRCs meet only by chance and one at a time, however alike the indexes are. It is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SsrcPermutation(pub u32);

impl SsrcPermutation {
    /// A Feistel network, which is one to one whatever its round function. It must never change,
    /// since a store relies on it to keep clear of the SSRCs that it has used.
    pub fn ssrc(self, index: SrtcpIndex) -> Ssrc {
        let round = |word: u32, number: u8| {
            let digest = Sha256::new_with_prefix(self.0.to_be_bytes())
                .chain_update([number])
                .chain_update((word as u16).to_be_bytes())
                .finalize();
            word.rotate_left(16) ^ u32::from(u16::from_be_bytes([digest[0], digest[1]]))
        };
        Ssrc((0..ROUNDS).fold(index.get(), round))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn ssrcs(permutation: u32, count: u32) -> HashSet<Ssrc> {
        let indexes = (0..count).filter_map(SrtcpIndex::new);
        indexes
            .map(|index| SsrcPermutation(permutation).ssrc(index))
            .collect()
    }

    /// A function that was merely random would be expected to repeat itself twice here.
    #[test]
    fn one_permutation_repeats_no_ssrc() {
        assert_eq!(ssrcs(1, 1 << 17).len(), 1 << 17);
    }

    #[test]
    fn neighbouring_permutations_share_no_run_of_ssrcs() {
        assert!(ssrcs(2, 4096).is_disjoint(&ssrcs(3, 4096)));
    }

    /// Worked out with Python's hashlib.
    #[test]
    fn the_permutation_stays_as_stores_know_it() {
        let index = SrtcpIndex::new(0x0123_4567).unwrap();
        assert_eq!(SsrcPermutation(0x89ab_cdef).ssrc(index), Ssrc(0x3a6d_b66c));
    }
}
