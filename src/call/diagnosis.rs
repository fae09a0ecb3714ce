//! What tells why a hop is silent.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;
use utoipa::ToSchema;

use super::DropReason;
use crate::{
    keys::KeyId,
    srtp::{Ssrc, rtp::Header},
};

/// A longer step in the sequence is a new start, not loss (RFC 3550 A.1).
const MAX_DROPOUT: i16 = 3000;
/// The pause between two talk bursts is no jitter.
const NEW_BURST: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Diagnosis {
    pub bytes_sent: u64,
    bytes_received: u64,
    last_packet_ms: u64,
    lost: u32,
    jitter_us: f32,
    /// SSRC, sequence number, timestamp and arrival in microseconds of the newest voice packet.
    newest: Option<(Ssrc, u16, u32, u32)>,
    refused_key: Option<KeyId>,
    drops: [u32; DropReason::ALL.len()],
}

/// Since the hop was created or the gateway started.
#[derive(Debug, Serialize, ToSchema)]
pub struct DiagnosisView {
    bytes_received: u64,
    bytes_sent: u64,
    /// Gaps in the incoming voice's sequence numbers.
    lost: u32,
    /// RFC 3550's, with a clock of 8 kHz for G.711, 90 kHz for MCVideo and otherwise 16 kHz.
    jitter_ms: f32,
    /// Of the last packet accepted, in milliseconds since 1970.
    last_packet_at_ms: Option<u64>,
    drops: BTreeMap<&'static str, u32>,
    /// The key ID in the MKI of the last packet that was refused for its key or tag.
    last_refused_mki: Option<String>,
}

impl Diagnosis {
    pub fn accept(&mut self, len: usize, arrived: Duration) {
        self.bytes_received += len as u64;
        self.last_packet_ms = arrived.as_millis() as u64;
    }

    pub fn accept_voice(
        &mut self,
        header: Header,
        packet: &[u8],
        is_video: bool,
        arrived: Duration,
    ) {
        self.accept(packet.len(), arrived);
        let Some(&[_, kind, _, _, a, b, c, d]) = packet.first_chunk() else {
            return;
        };
        let (timestamp, arrived) = (u32::from_be_bytes([a, b, c, d]), arrived.as_micros() as u32);
        if let Some((_, sequence, last_timestamp, last_arrived)) =
            self.newest.filter(|newest| newest.0 == header.ssrc)
        {
            match header.sequence.wrapping_sub(sequence).cast_signed() {
                step @ 1..MAX_DROPOUT => self.lost = self.lost.saturating_add(step as u32 - 1),
                -100..=-1 => return self.lost = self.lost.saturating_sub(1),
                _ => {}
            }
            let tick_us = 1e6
                / if is_video {
                    90e3
                } else if matches!(kind & 0x7f, 0 | 8) {
                    8e3
                } else {
                    16e3
                };
            let (waited, meant) = (
                arrived.wrapping_sub(last_arrived) as f32,
                timestamp.wrapping_sub(last_timestamp).cast_signed() as f32 * tick_us,
            );
            if waited.max(meant.abs()) < NEW_BURST.as_micros() as f32 {
                self.jitter_us += ((waited - meant).abs() - self.jitter_us) / 16.0;
            }
        }
        self.newest = Some((header.ssrc, header.sequence, timestamp, arrived));
    }

    pub fn refuse(&mut self, reason: DropReason, key: Option<KeyId>) {
        self.drops[reason as usize] = self.drops[reason as usize].saturating_add(1);
        if matches!(
            reason,
            DropReason::UnknownKey
                | DropReason::KeyInactive
                | DropReason::AuthFailed
                | DropReason::WrongTalker
        ) {
            self.refused_key = key;
        }
    }

    pub fn view(&self) -> DiagnosisView {
        DiagnosisView {
            bytes_received: self.bytes_received,
            bytes_sent: self.bytes_sent,
            lost: self.lost,
            jitter_ms: (self.jitter_us / 10.0).round() / 100.0,
            last_packet_at_ms: Some(self.last_packet_ms).filter(|&at| at > 0),
            drops: DropReason::ALL
                .map(DropReason::label)
                .into_iter()
                .zip(self.drops)
                .filter(|&(_, count)| count > 0)
                .collect(),
            last_refused_mki: self.refused_key.map(|key| key.to_string()),
        }
    }
}
