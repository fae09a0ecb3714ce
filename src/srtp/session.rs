//! Session keys: their derivation (RFC 3711 4.3, RFC 7714 11) and the AEAD calls.

use aes::{
    Aes128Enc,
    cipher::{BlockCipherEncrypt, KeyInit},
};

pub(super) use super::cipher::Tag;
use super::{
    Error, Ssrc,
    cipher::{self, Schedule},
};
use crate::keys::{MasterKey, Secret};

/// Encryption and decryption of one packet, under the nonce that its SSRC and index give.
pub(super) trait Aead {
    fn seal(&self, ssrc: Ssrc, index: u64, aad: &[u8], text: &mut [u8]) -> Result<Tag, Error>;

    fn open(
        &self,
        ssrc: Ssrc,
        index: u64,
        aad: &[u8],
        text: &mut [u8],
        tag: &Tag,
    ) -> Result<(), Error>;
}

/// An AES-128-GCM key and its salt, for either SRTP or SRTCP.
#[derive(Clone)]
pub struct SessionKey {
    key: Secret<16>,
    salt: Secret<12>,
}

impl SessionKey {
    pub fn new(key: &Secret<16>, salt: Secret<12>) -> Self {
        Self {
            key: key.clone(),
            salt,
        }
    }

    pub fn for_rtp(master: &MasterKey) -> Self {
        Self::derive(master, 0, 2)
    }

    pub fn for_rtcp(master: &MasterKey) -> Self {
        Self::derive(master, 3, 5)
    }

    fn derive(master: &MasterKey, key_label: u8, salt_label: u8) -> Self {
        let prf = Aes128Enc::new(master.key.expose().into());
        let block = |label| keystream_block(&prf, master.salt.expose(), label);
        Self::new(
            &Secret::leading(block(key_label)),
            Secret::leading(block(salt_label)),
        )
    }

    /// Starts loading the key schedule, if this thread has used it lately.
    #[cfg(feature = "daemon")]
    pub fn prefetch(&self) {
        cipher::prefetch_schedule(self.cache_hint());
    }

    fn cache_hint(&self) -> u16 {
        let &[high, low, ..] = self.salt.expose();
        u16::from_be_bytes([high, low])
    }
}

impl Aead for SessionKey {
    #[inline]
    fn seal(&self, ssrc: Ssrc, index: u64, aad: &[u8], text: &mut [u8]) -> Result<Tag, Error> {
        cipher::seal(
            &self.key,
            self.cache_hint(),
            nonce(&self.salt, ssrc, index),
            aad,
            text,
        )
        .ok_or(Error::NoRoom)
    }

    #[inline]
    fn open(
        &self,
        ssrc: Ssrc,
        index: u64,
        aad: &[u8],
        text: &mut [u8],
        tag: &Tag,
    ) -> Result<(), Error> {
        cipher::open(
            &self.key,
            self.cache_hint(),
            nonce(&self.salt, ssrc, index),
            aad,
            text,
            tag,
        )
        .ok_or(Error::AuthFailed)
    }
}

impl std::fmt::Debug for SessionKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<session key>")
    }
}

/// A session key that holds its own schedule, so that no copy outlives it in a thread's cache.
pub(super) struct ExpandedKey {
    /// Boxed, so that moving its owner leaves no copy behind.
    schedule: Box<Schedule>,
    salt: Secret<12>,
}

impl ExpandedKey {
    /// `None` if the cipher library refuses the key.
    pub(super) fn new(session: &SessionKey) -> Option<Self> {
        Some(Self {
            schedule: Box::new(Schedule::new(&session.key)?),
            salt: session.salt.clone(),
        })
    }
}

impl Aead for ExpandedKey {
    fn seal(&self, ssrc: Ssrc, index: u64, aad: &[u8], text: &mut [u8]) -> Result<Tag, Error> {
        let nonce = nonce(&self.salt, ssrc, index);
        self.schedule.seal(nonce, aad, text).ok_or(Error::NoRoom)
    }

    fn open(
        &self,
        ssrc: Ssrc,
        index: u64,
        aad: &[u8],
        text: &mut [u8],
        tag: &Tag,
    ) -> Result<(), Error> {
        let nonce = nonce(&self.salt, ssrc, index);
        self.schedule
            .open(nonce, aad, text, tag)
            .ok_or(Error::AuthFailed)
    }
}

/// RFC 7714 8.1 and 9.1 lay the nonce out alike: two zeros, the SSRC, a 48-bit index.
#[inline]
fn nonce(session_salt: &Secret<12>, ssrc: Ssrc, index: u64) -> [u8; 12] {
    let mut salt = [0; 16];
    salt[..12].copy_from_slice(session_salt.expose());
    let counter = u128::from(ssrc.0) << 80 | u128::from(index) << 32;
    let [nonce @ .., _, _, _, _] = (u128::from_be_bytes(salt) ^ counter).to_be_bytes();
    nonce
}

/// The first AES-CM block for a label. A short salt is padded on the right, as libsrtp does.
fn keystream_block<const N: usize>(prf: &Aes128Enc, salt: &[u8; N], label: u8) -> [u8; 16] {
    let mut block = [0; 16];
    block[..N].copy_from_slice(salt);
    block[7] ^= label;
    prf.encrypt_block((&mut block).into());
    block
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::decode_hex;

    #[test]
    fn key_derivation_matches_rfc_3711_b_3() {
        let prf = Aes128Enc::new(
            &(*decode_hex::<16>("e1f97a0d3e018be0d64fa32c06de4139").unwrap()).into(),
        );
        let salt = decode_hex::<14>("0ec675ad498afeebb6960b3aabe6").unwrap();
        let block = |label| hex::encode(keystream_block(&prf, &salt, label));
        assert_eq!(block(0), "c61e7a93744f39ee10734afe3ff7a087");
        assert_eq!(block(1), "cebe321f6ff7716b6fd4ab49af256a15");
        assert_eq!(&block(2)[..28], "30cbbc08863d8c85d49db34a9ae1");
    }

    #[test]
    fn keystream_matches_rfc_3711_b_2() {
        let prf = Aes128Enc::new(
            &(*decode_hex::<16>("2b7e151628aed2a6abf7158809cf4f3c").unwrap()).into(),
        );
        let salt = decode_hex::<14>("f0f1f2f3f4f5f6f7f8f9fafbfcfd").unwrap();
        assert_eq!(
            hex::encode(keystream_block(&prf, &salt, 0)),
            "e03ead0935c95e80e166b16dd92b4eb4"
        );
    }
}
