//! SRTP with keys from SDP (RFC 4568), on `webrtc-srtp`. It allocates for each packet.
//!
//! The library is trusted with the ciphers only. It keeps state for every SSRC that it is shown,
//! panics on short SRTCP and on some header extensions, and under AES-CM takes SRTCP with E=0
//! without checking its tag. [`Cipher`] lets none of that reach it.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use webrtc_srtp::{context::Context, protection_profile::ProtectionProfile};
use zeroize::Zeroizing;

use crate::{
    keys::{Fingerprint, KeySerial},
    media::DropReason,
    srtp::{PacketBuffer, PacketIndex, Ssrc, rtp::Header},
};

const FIXED_HEADER_LEN: usize = 12;
const RTCP_HEADER_LEN: usize = 8;
const ENCRYPTED: u32 = 1 << 31;
/// The library infers the right ROC for an index that is this near to its last one.
const REACH: u64 = 0x7000;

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
    pub(crate) const ALL: [Self; 4] = [Self::Cm80, Self::Cm32, Self::Gcm128, Self::Gcm256];

    /// As in an `a=crypto` line.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Cm80 => "AES_CM_128_HMAC_SHA1_80",
            Self::Cm32 => "AES_CM_128_HMAC_SHA1_32",
            Self::Gcm128 => "AEAD_AES_128_GCM",
            Self::Gcm256 => "AEAD_AES_256_GCM",
        }
    }

    pub(crate) fn key_and_salt_len(self) -> usize {
        self.profile().key_len() + self.profile().salt_len()
    }

    fn profile(self) -> ProtectionProfile {
        match self {
            Self::Cm80 => ProtectionProfile::Aes128CmHmacSha1_80,
            Self::Cm32 => ProtectionProfile::Aes128CmHmacSha1_32,
            Self::Gcm128 => ProtectionProfile::AeadAes128Gcm,
            Self::Gcm256 => ProtectionProfile::AeadAes256Gcm,
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct SdesKey {
    suite: Suite,
    /// The master key, then its salt.
    octets: Zeroizing<Vec<u8>>,
    /// Files its replay state, and is the same after a restart.
    pub(super) serial: KeySerial,
}

impl SdesKey {
    pub fn new(suite: Suite, octets: Zeroizing<Vec<u8>>) -> Result<Self, String> {
        let (key, salt) = (suite.profile().key_len(), suite.profile().salt_len());
        if octets.len() != key + salt {
            return Err(format!(
                "this suite takes {key} octets of key and {salt} of salt, not {} in all",
                octets.len()
            ));
        }
        let serial = KeySerial(u128::from_be_bytes(Fingerprint::of_master_key(&octets).0) as u64);
        Ok(Self {
            suite,
            octets,
            serial,
        })
    }

    /// Without the salt.
    pub fn master_key(&self) -> &[u8] {
        &self.octets[..self.suite.profile().key_len()]
    }

    /// Refuses an SRTP packet that has no room for a tag behind its header.
    pub(super) fn check_length(&self, header: Header, packet: &[u8]) -> Result<(), DropReason> {
        let profile = self.suite.profile();
        if packet.len() < header.len + profile.rtp_auth_tag_len() + profile.aead_auth_tag_len() {
            return Err(DropReason::Malformed);
        }
        Ok(())
    }

    /// The index of an SRTCP packet. It comes before an HMAC tag (RFC 3711 3.4), but after a GCM
    /// one (RFC 7714 9.2).
    pub(super) fn rtcp_index(&self, packet: &[u8]) -> Result<PacketIndex, DropReason> {
        let profile = self.suite.profile();
        let (_, &word) = packet
            .len()
            .checked_sub(profile.rtcp_auth_tag_len())
            .and_then(|end| packet[..end].split_last_chunk())
            .filter(|(rest, _)| rest.len() >= RTCP_HEADER_LEN + profile.aead_auth_tag_len())
            .ok_or(DropReason::Malformed)?;
        let index = u32::from_be_bytes(word).checked_sub(ENCRYPTED);
        Ok(PacketIndex(index.ok_or(DropReason::Unencrypted)?.into()))
    }
}

impl fmt::Debug for SdesKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// One SSRC under one key. The caller says each SRTP packet's index, and checks for replay.
pub(super) struct Cipher {
    pub ssrc: Ssrc,
    library: Context,
    /// The index from which the library will infer the next ROC.
    position: u64,
}

impl Cipher {
    pub(super) fn new(key: &SdesKey, ssrc: Ssrc) -> Result<Self, DropReason> {
        let (master, salt) = key.octets.split_at(key.master_key().len());
        let library = Context::new(master, salt, key.suite.profile(), None, None)
            .map_err(|_| DropReason::Unexpected)?;
        let mut cipher = Self {
            ssrc,
            library,
            position: 0,
        };
        cipher.move_to(0)?;
        Ok(cipher)
    }

    /// `packet` has a header of the fixed length.
    pub(super) fn protect(
        &mut self,
        index: PacketIndex,
        packet: &mut PacketBuffer,
    ) -> Result<(), DropReason> {
        self.approach(index)?;
        let protected = self.encrypt(index.0, packet)?;
        packet.clear();
        packet
            .try_extend_from_slice(&protected)
            .map_err(|_| DropReason::TooLarge)
    }

    /// `packet` has passed [`SdesKey::check_length`].
    pub(super) fn open(
        &mut self,
        index: PacketIndex,
        header: Header,
        packet: &[u8],
    ) -> Result<Bytes, DropReason> {
        self.approach(index)?;
        let rtp = self
            .library
            .decrypt_rtp_with_header(packet, &self.header(index.0, header.len))
            .map_err(|_| DropReason::AuthFailed)?;
        self.position = index.0;
        Ok(rtp)
    }

    /// The library numbers these from 1.
    pub(super) fn protect_rtcp(&mut self, rtcp: &[u8]) -> Result<Bytes, DropReason> {
        self.library
            .encrypt_rtcp(rtcp)
            .map_err(|_| DropReason::Unexpected)
    }

    /// `packet` bears this SSRC, and has passed [`SdesKey::rtcp_index`].
    pub(super) fn authenticate_rtcp(&mut self, packet: &[u8]) -> Result<(), DropReason> {
        self.library
            .decrypt_rtcp(packet)
            .map(drop)
            .map_err(|_| DropReason::AuthFailed)
    }

    /// The library has no way to set a ROC, but it follows the packets that it protects.
    fn approach(&mut self, PacketIndex(index): PacketIndex) -> Result<(), DropReason> {
        while self.position.abs_diff(index) > REACH {
            self.move_to(index.clamp(self.position.saturating_sub(REACH), self.position + REACH))?;
        }
        Ok(())
    }

    /// What this protects is thrown away, so it spends no nonce.
    fn move_to(&mut self, index: u64) -> Result<(), DropReason> {
        self.encrypt(index, &[0; FIXED_HEADER_LEN]).map(drop)
    }

    fn encrypt(&mut self, index: u64, rtp: &[u8]) -> Result<Bytes, DropReason> {
        let protected = self
            .library
            .encrypt_rtp_with_header(rtp, &self.header(index, FIXED_HEADER_LEN))
            .map_err(|_| DropReason::NoIndex)?;
        self.position = index;
        Ok(protected)
    }

    /// The library reads only a header's numbers and length, so CSRCs stand in for an extension.
    fn header(&self, index: u64, len: usize) -> webrtc_rtp::header::Header {
        webrtc_rtp::header::Header {
            ssrc: self.ssrc.0,
            sequence_number: index as u16,
            csrc: vec![0; (len - FIXED_HEADER_LEN) / 4],
            ..Default::default()
        }
    }
}

impl fmt::Debug for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<cipher>")
    }
}
