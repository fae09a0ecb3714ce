//! The pairs of a master key and an SSRC for which this process has made a sender.
//!
//! Derivation is repeatable, so owning a key proves nothing: a caller can derive it again. Only a
//! record that outlives keys and senders can keep two senders from sharing their nonces.

use std::{
    collections::BTreeSet,
    sync::{Mutex, PoisonError},
};

use sha2::{Digest, Sha256};

use super::{SetupError, Ssrc};
use crate::keys::MasterKey;

pub(super) const MAX_CLAIMS: usize = 1 << 24;

static CLAIMS: Mutex<Claims> = Mutex::new(Claims::new(MAX_CLAIMS));

/// Reserves `ssrc` under `master` for the life of the process.
pub(super) fn claim(master: &MasterKey, ssrc: Ssrc) -> Result<(), SetupError> {
    let mut claims = CLAIMS.lock().unwrap_or_else(PoisonError::into_inner);
    claims.insert(master, ssrc)
}

struct Claims {
    /// Hashes, so that no key stays in memory.
    digests: BTreeSet<[u8; 16]>,
    limit: usize,
}

impl Claims {
    const fn new(limit: usize) -> Self {
        Self {
            digests: BTreeSet::new(),
            limit,
        }
    }

    fn insert(&mut self, master: &MasterKey, ssrc: Ssrc) -> Result<(), SetupError> {
        if self.digests.len() >= self.limit {
            return Err(SetupError::TooManySenders);
        }
        let digest = Sha256::new_with_prefix(b"mcx-gateway sender")
            .chain_update(master.key.expose())
            .chain_update(ssrc.0.to_be_bytes())
            .finalize();
        if !self.digests.insert(std::array::from_fn(|i| digest[i])) {
            return Err(SetupError::SsrcUsed(ssrc));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srtp::tests::random_master;

    #[test]
    fn a_full_record_refuses_and_forgets_nothing() {
        let master = random_master();
        let mut claims = Claims::new(2);
        let results = [1, 1, 2, 3, 1].map(|ssrc| claims.insert(&master, Ssrc(ssrc)));
        let used = Err(SetupError::SsrcUsed(Ssrc(1)));
        let full = Err(SetupError::TooManySenders);
        assert_eq!(results, [Ok(()), used, Ok(()), full, full]);
    }
}
