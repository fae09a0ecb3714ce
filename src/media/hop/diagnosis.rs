//! What tells why a hop is silent.

use std::{
    collections::BTreeMap,
    net::{Ipv6Addr, SocketAddr},
    time::Duration,
};

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    keys::Mki,
    media::{Datagram, DropReason, MediaKind},
    srtp::{Ssrc, rtp::Header},
};

/// A longer step in the sequence, either way, is a new start (RFC 3550 A.1).
const MAX_DROPOUT: i16 = 3000;
const MAX_MISORDER: i16 = 100;
/// The pause between two talk bursts is no jitter.
const NEW_BURST_US: f32 = 500_000.0;
/// A counter for every reason would be most of the struct, and a hop rarely sees more than a few.
const REASONS_KEPT: usize = 6;

#[derive(Debug, Default)]
pub(crate) struct Diagnosis {
    pub bytes_sent: u64,
    bytes_received: u64,
    rtcp_bytes_received: u32,
    last_packet_ms: u64,
    lost: u32,
    jitter_us: f32,
    newest: Option<VoiceMark>,
    refused_mki: Option<Mki>,
    /// Half the size of a `SocketAddr`. Port 0 means none.
    wrong_source: ([u8; 16], u16),
    /// The latest first. The two arrays go together; pairs would be padded.
    reasons: [Option<DropReason>; REASONS_KEPT],
    drops: [u32; REASONS_KEPT],
}

// Every hop has one.
const _: () = assert!(size_of::<Diagnosis>() <= 112);

#[derive(Clone, Copy, Debug)]
struct VoiceMark {
    ssrc: Ssrc,
    sequence: u16,
    timestamp: u32,
    arrived_us: u32,
    clock: Clock,
}

/// RTP timestamp units a millisecond.
#[derive(Clone, Copy, Debug)]
enum Clock {
    Narrowband = 8,
    Wideband = 16,
    Video = 90,
}

/// Since the hop was created or the gateway started.
#[derive(Debug, Serialize, ToSchema)]
pub struct DiagnosisView {
    bytes_received: u64,
    /// The part of `bytes_received` that was control messages and reports.
    rtcp_bytes_received: u32,
    bytes_sent: u64,
    /// Gaps in the incoming voice's sequence numbers.
    lost: u32,
    /// RFC 3550's, with a clock of 8 kHz for G.711, 90 kHz for video and otherwise 16 kHz.
    jitter_ms: f32,
    /// Of the last packet accepted, in milliseconds since 1970.
    last_packet_at_ms: Option<u64>,
    /// The six reasons seen most recently. `packets.dropped` counts all.
    drops: BTreeMap<&'static str, u32>,
    /// Of the last packet that was refused for its key, tag or talker.
    last_refused_mki: Option<String>,
    /// Where the last packet that was refused as `wrong_source` came from.
    #[schema(value_type = Option<String>)]
    last_wrong_source: Option<SocketAddr>,
}

impl DiagnosisView {
    /// Of all packets, and of RTCP alone.
    pub(crate) fn bytes_received(&self) -> (u64, u64) {
        (self.bytes_received, self.rtcp_bytes_received.into())
    }
}

impl Diagnosis {
    pub(crate) fn accept(&mut self, len: usize, arrived: Duration) {
        self.bytes_received += len as u64;
        self.last_packet_ms = arrived.as_millis() as u64;
    }

    pub(crate) fn accept_rtcp(&mut self, datagram: &Datagram) {
        let len = datagram.bytes.len();
        self.accept(len, datagram.arrived);
        self.rtcp_bytes_received = self.rtcp_bytes_received.saturating_add(len as u32);
    }

    pub(crate) fn accept_media(&mut self, header: Header, datagram: &Datagram, kind: MediaKind) {
        self.accept(datagram.bytes.len(), datagram.arrived);
        let Some(&[_, payload_type, _, _, a, b, c, d]) = datagram.bytes.first_chunk() else {
            return;
        };
        let mark = VoiceMark {
            ssrc: header.ssrc,
            sequence: header.sequence,
            timestamp: u32::from_be_bytes([a, b, c, d]),
            arrived_us: datagram.arrived.as_micros() as u32,
            clock: match (kind, payload_type & 0x7f) {
                (MediaKind::Video, _) => Clock::Video,
                // PCMU and PCMA (RFC 3551 table 4).
                (_, 0 | 8) => Clock::Narrowband,
                _ => Clock::Wideband,
            },
        };
        if let Some(last) = self.newest.filter(|last| last.ssrc == mark.ssrc) {
            match mark.sequence.wrapping_sub(last.sequence).cast_signed() {
                0 => return,
                step @ 1..MAX_DROPOUT => self.lost = self.lost.saturating_add(step as u32 - 1),
                // It was counted as lost when its successor came.
                step @ ..0 if step >= -MAX_MISORDER => {
                    return self.lost = self.lost.saturating_sub(1);
                }
                _ => {}
            }
            let waited_us = mark.arrived_us.wrapping_sub(last.arrived_us) as f32;
            let ticks = mark.timestamp.wrapping_sub(last.timestamp).cast_signed();
            let meant_us = ticks as f32 * 1000.0 / f32::from(last.clock as u8);
            if waited_us.max(meant_us.abs()) < NEW_BURST_US {
                self.jitter_us += ((waited_us - meant_us).abs() - self.jitter_us) / 16.0;
            }
        }
        self.newest = Some(mark);
    }

    /// `mki` is called only for the reasons that it can explain.
    pub(crate) fn refuse(
        &mut self,
        reason: DropReason,
        source: SocketAddr,
        mki: impl FnOnce() -> Option<Mki>,
    ) {
        use DropReason::*;
        let known = self.reasons.iter().position(|&kept| kept == Some(reason));
        let before = known.map_or(0, |slot| self.drops[slot]);
        let slot = known.unwrap_or(REASONS_KEPT - 1);
        self.reasons[..=slot].rotate_right(1);
        self.drops[..=slot].rotate_right(1);
        (self.reasons[0], self.drops[0]) = (Some(reason), before.saturating_add(1));
        match (reason, source) {
            (UnknownKey | KeyInactive | AuthFailed | WrongTalker, _) => self.refused_mki = mki(),
            (WrongSource, SocketAddr::V4(source)) => {
                self.wrong_source = (source.ip().to_ipv6_mapped().octets(), source.port());
            }
            (WrongSource, SocketAddr::V6(source)) => {
                self.wrong_source = (source.ip().octets(), source.port());
            }
            _ => {}
        }
    }

    pub(crate) fn view(&self) -> DiagnosisView {
        let (ip, port) = self.wrong_source;
        DiagnosisView {
            bytes_received: self.bytes_received,
            rtcp_bytes_received: self.rtcp_bytes_received,
            bytes_sent: self.bytes_sent,
            lost: self.lost,
            jitter_ms: (self.jitter_us / 10.0).round() / 100.0,
            last_packet_at_ms: Some(self.last_packet_ms).filter(|&at| at > 0),
            drops: (self.reasons.iter().flatten().map(|reason| reason.label()))
                .zip(self.drops)
                .collect(),
            last_refused_mki: self.refused_mki.map(|mki| mki.to_string()),
            last_wrong_source: (port != 0)
                .then(|| (Ipv6Addr::from(ip).to_canonical(), port).into()),
        }
    }
}
