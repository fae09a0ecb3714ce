//! What a receiver keeps of a message in order to refuse it a second time (RFC 3830 5.4).

use sha2::{Digest, Sha256};

use crate::keys::UnixMillis;

/// A message's identity and age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ReplayTag {
    /// A hash of all that the signature covers.
    pub digest: [u8; 16],
    /// The message's timestamp.
    pub sent_at: UnixMillis,
    /// After this the clock window keeps the message out. `None` if it may be of any age.
    pub acceptable_until: Option<UnixMillis>,
}

impl ReplayTag {
    /// The signature is left out, because anyone can turn (r, s) into the equally valid (r, -s).
    pub(crate) fn new(
        signed: &[u8],
        sent_at: UnixMillis,
        acceptable_until: Option<UnixMillis>,
    ) -> Self {
        let digest = Sha256::digest(signed);
        Self {
            digest: std::array::from_fn(|i| digest[i]),
            sent_at,
            acceptable_until,
        }
    }
}
