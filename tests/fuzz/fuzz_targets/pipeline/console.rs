//! The far end of an SDES leg.

use std::collections::HashMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use mcx_gateway::internal::{
    lab::Sent,
    media::PacketKind,
    srtp::{PacketIndex, Ssrc, rtcp, rtp::Header},
};
use serde_json::{Value, json};
use webrtc_srtp::{
    context::Context,
    protection_profile::ProtectionProfile::{self, *},
};

pub const SUITES: [(&str, ProtectionProfile); 4] = [
    ("AES_CM_128_HMAC_SHA1_80", Aes128CmHmacSha1_80),
    ("AES_CM_128_HMAC_SHA1_32", Aes128CmHmacSha1_32),
    ("AEAD_AES_128_GCM", AeadAes128Gcm),
    ("AEAD_AES_256_GCM", AeadAes256Gcm),
];

pub struct Console {
    profile: ProtectionProfile,
    sending: Context,
    receiving: Context,
    latest: HashMap<Ssrc, PacketIndex>,
    /// By whether it is RTCP, its SSRC and its index.
    heard: HashMap<(bool, Ssrc, u64), Vec<u8>>,
}

/// The key and salt that it sends with, and those that it receives with.
fn secrets(suite: usize, end: usize) -> [Vec<u8>; 2] {
    let profile = SUITES[suite].1;
    let len = profile.key_len() + profile.salt_len();
    [0, 1].map(|direction| vec![(suite << 4 | end << 1 | direction) as u8; len])
}

impl Console {
    pub fn new(suite: usize, end: usize) -> Self {
        let profile = SUITES[suite].1;
        let [sending, receiving] = secrets(suite, end).map(|secret| {
            let (key, salt) = secret.split_at(profile.key_len());
            Context::new(key, salt, profile, None, None).unwrap()
        });
        Self {
            profile,
            sending,
            receiving,
            latest: HashMap::new(),
            heard: HashMap::new(),
        }
    }

    /// The `sdes` of its leg.
    pub fn document(suite: usize, end: usize) -> Value {
        let [receive, send] = secrets(suite, end).map(|secret| STANDARD.encode(secret));
        json!({"suite": SUITES[suite].0, "receive": receive, "send": send})
    }

    /// Takes the header to have the fixed length.
    pub fn seal_voice(&mut self, plain: &[u8], sequence_number: u16, ssrc: u32) -> Option<Vec<u8>> {
        let header = webrtc_rtp::header::Header {
            sequence_number,
            ssrc,
            ..Default::default()
        };
        let sealed = self.sending.encrypt_rtp_with_header(plain, &header);
        sealed.ok().map(Vec::from)
    }

    pub fn seal_report(&mut self, plain: &[u8]) -> Option<Vec<u8>> {
        self.sending.encrypt_rtcp(plain).ok().map(Vec::from)
    }

    /// What the gateway sends must open, and its nonce must have served no other packet.
    pub fn check(&mut self, sent: &Sent) {
        let packet = &sent.bytes[..];
        let nonce = if sent.stream == PacketKind::Rtcp {
            self.receiving.decrypt_rtcp(packet).unwrap();
            let untagged = &packet[..packet.len() - self.profile.rtcp_auth_tag_len()];
            let index = u32::from_be_bytes(*untagged.last_chunk().unwrap());
            (true, rtcp::sender(packet).unwrap(), index.into())
        } else {
            self.receiving.decrypt_rtp(packet).unwrap();
            let header = Header::parse(packet).unwrap();
            let latest = self.latest.entry(header.ssrc).or_insert(PacketIndex(0));
            *latest = latest.nearest(header.sequence);
            (false, header.ssrc, latest.0)
        };
        let first = self.heard.entry(nonce).or_insert_with(|| packet.to_vec());
        assert_eq!(first, packet);
    }
}
