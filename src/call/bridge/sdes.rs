//! SRTP with keys from SDP (RFC 4568), on `webrtc-srtp`. It allocates for each packet.

use std::{
    fmt,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use webrtc_srtp::{option::srtp_replay_protection, protection_profile::ProtectionProfile};
use zeroize::Zeroizing;

use crate::{
    call::{DropReason, budget::Bucket, context::Context},
    srtp::{PacketBuffer, Ssrc, rtp::Header},
};

const MAX_STREAMS: usize = 8;
/// At the limit, only a stream that has been quiet this long makes room.
const QUIET: Duration = Duration::from_secs(30);
const REPLAY_WINDOW: usize = 128;
const EXTENSION: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub enum Suite {
    #[serde(rename = "AES_CM_128_HMAC_SHA1_80")]
    Cm80,
    #[serde(rename = "AES_CM_128_HMAC_SHA1_32")]
    Cm32,
    #[serde(rename = "AEAD_AES_128_GCM")]
    Gcm128,
    #[serde(rename = "AEAD_AES_256_GCM")]
    Gcm256,
}

impl Suite {
    fn profile(self) -> ProtectionProfile {
        match self {
            Self::Cm80 => ProtectionProfile::Aes128CmHmacSha1_80,
            Self::Cm32 => ProtectionProfile::Aes128CmHmacSha1_32,
            Self::Gcm128 => ProtectionProfile::AeadAes128Gcm,
            Self::Gcm256 => ProtectionProfile::AeadAes256Gcm,
        }
    }
}

/// A master key, then its salt.
#[derive(Clone, PartialEq)]
pub struct SdesKey(Suite, Zeroizing<Vec<u8>>);

impl SdesKey {
    pub fn new(suite: Suite, octets: Zeroizing<Vec<u8>>) -> Result<Self, String> {
        let (key, salt) = (suite.profile().key_len(), suite.profile().salt_len());
        if octets.len() != key + salt {
            return Err(format!(
                "this suite takes {key} octets of key and {salt} of salt, not {} in all",
                octets.len()
            ));
        }
        Ok(Self(suite, octets))
    }

    /// Without the salt.
    pub fn master_key(&self) -> &[u8] {
        &self.1[..self.0.profile().key_len()]
    }
}

impl fmt::Debug for SdesKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// For one SSRC only, because the library keeps state for every SSRC that it is shown.
pub(super) struct Cipher(webrtc_srtp::context::Context);

impl Cipher {
    pub fn new(key: &SdesKey) -> Result<Self, DropReason> {
        let (master, salt) = key.1.split_at(key.master_key().len());
        let context = webrtc_srtp::context::Context::new(
            master,
            salt,
            key.0.profile(),
            Some(srtp_replay_protection(REPLAY_WINDOW)),
            None,
        );
        context.map(Self).map_err(|_| DropReason::Unexpected)
    }

    pub fn protect(&mut self, packet: &mut PacketBuffer) -> Result<(), DropReason> {
        let protected = self
            .0
            .encrypt_rtp(packet)
            .map_err(|_| DropReason::NoIndex)?;
        packet.clear();
        packet
            .try_extend_from_slice(&protected)
            .map_err(|_| DropReason::TooLarge)
    }

    fn open(&mut self, packet: &[u8]) -> Result<Vec<u8>, DropReason> {
        self.0
            .decrypt_rtp(packet)
            .map(Vec::from)
            .map_err(|error| match error {
                webrtc_srtp::Error::SrtpSsrcDuplicated(..) => DropReason::Replayed,
                _ => DropReason::AuthFailed,
            })
    }
}

impl fmt::Debug for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<cipher>")
    }
}

/// The streams that an SDES leg has authenticated.
#[derive(Debug, Default)]
pub(super) struct Inlet(Vec<(Ssrc, Cipher, Instant)>);

impl Inlet {
    pub fn open(
        &mut self,
        key: &SdesKey,
        header: Header,
        packet: &[u8],
        waste: &mut Bucket,
        context: &mut Context,
    ) -> Result<Vec<u8>, DropReason> {
        // The library rebuilds a header to learn its length, which is unsafe ground for extensions.
        if packet[0] & EXTENSION != 0 {
            return Err(DropReason::Malformed);
        }
        let now = context.now.instant;
        if let Some((_, cipher, heard)) = self.0.iter_mut().find(|(ssrc, ..)| *ssrc == header.ssrc)
        {
            return cipher.open(packet).inspect(|_| *heard = now);
        }
        if !context.may_speculate(*waste) {
            return Err(DropReason::OverBudget);
        }
        let mut cipher = Cipher::new(key)?;
        let rtp = cipher
            .open(packet)
            .inspect_err(|_| context.charge_failure(waste))?;
        if self.0.len() >= MAX_STREAMS {
            self.0.remove(
                self.0
                    .iter()
                    .position(|(_, _, heard)| now >= *heard + QUIET)
                    .ok_or(DropReason::TooManyStreams)?,
            );
        }
        self.0.push((header.ssrc, cipher, now));
        Ok(rtp)
    }
}
