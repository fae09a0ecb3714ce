//! The sequence numbers and timestamps of a stream that the gateway protects itself.
//!
//! They follow the source's, so that listeners see its loss and timing, but every index passes
//! through a window that yields it once.

use std::time::{Duration, Instant};

use crate::{
    call::DropReason,
    keys::CsbId,
    srtp::{PacketIndex, ReplayWindow, Ssrc, WindowSize},
};

/// Loss and reordering within these bounds show through. Any other step counts as one.
const PLAUSIBLE_STEPS: std::ops::RangeInclusive<i16> = -100..=1000;
/// Beyond it the ROC would wrap, and nonces with it (RFC 3711 9.2).
const LAST_INDEX: PacketIndex = PacketIndex((1 << 48) - 1);
/// No copy of a packet comes later than this.
pub(super) const MAX_LAG: Duration = Duration::from_secs(1);
/// RTP clock rates, from telephony to video.
const CLOCK_RATES: std::ops::RangeInclusive<f64> = 8_000.0..=90_000.0;

/// Where a packet came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Source {
    pub realm: usize,
    pub ssrc: Ssrc,
    /// Under a GMK, the talker's GUK-ID there.
    pub talker: Option<CsbId>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Numbers {
    pub index: PacketIndex,
    pub timestamp: u32,
    /// Another source has taken the stream over.
    pub is_handover: bool,
}

#[derive(Debug)]
pub(super) struct Numbering {
    /// `None` until the first packet.
    pub source: Option<Source>,
    /// When the newest packet was sent.
    pub heard: Instant,
    sent: ReplayWindow,
    /// The source's number for our newest packet.
    sequence: u16,
    /// Our newest timestamp.
    timestamp: u32,
    timestamp_offset: u32,
    /// When this source began, our timestamp then, and our index.
    start: (Instant, u32, PacketIndex),
}

impl Numbering {
    pub fn new(now: Instant) -> Self {
        Self {
            source: None,
            heard: now,
            sent: ReplayWindow::starting_at(PacketIndex(0)),
            sequence: 0,
            timestamp: 0,
            timestamp_offset: 0,
            start: (now, 0, PacketIndex(0)),
        }
    }

    /// Our numbers for a packet that has `sequence` and `timestamp` at its source.
    pub fn next(
        &mut self,
        source: Source,
        sequence: u16,
        timestamp: u32,
        now: Instant,
    ) -> Result<Numbers, DropReason> {
        let is_new = self.source != Some(source);
        let is_handover = is_new && self.source.is_some();
        let step = sequence.wrapping_sub(self.sequence).cast_signed();
        // Some consoles number each burst from the start.
        let restarts = step <= 0 && source.talker.is_none() && now >= self.heard + MAX_LAG;
        let step = if is_new || restarts || !PLAUSIBLE_STEPS.contains(&step) {
            1
        } else {
            step
        };
        let index = self.sent.newest().0.checked_add_signed(step.into());
        let index = PacketIndex(index.ok_or(DropReason::TooOld)?);
        if index > LAST_INDEX {
            return Err(DropReason::NoIndex);
        }
        self.sent.check(index, WindowSize::MAX)?;

        if is_handover {
            self.timestamp_offset = self.timestamp_at(now).wrapping_sub(timestamp);
        }
        let timestamp = timestamp.wrapping_add(self.timestamp_offset);
        if is_new {
            (self.source, self.start) = (Some(source), (now, timestamp, index));
        }
        if step > 0 {
            (self.sequence, self.timestamp, self.heard) = (sequence, timestamp, now);
        }
        self.sent.commit(index);
        Ok(Numbers {
            index,
            timestamp,
            is_handover,
        })
    }

    /// Where the last source's clock would stand, and at least one packet on. The codec is not
    /// known, so its rate is measured.
    fn timestamp_at(&self, now: Instant) -> u32 {
        let (started, first_timestamp, first_index) = self.start;
        let ticks = f64::from(self.timestamp.wrapping_sub(first_timestamp));
        let rate = ticks / (self.heard - started).as_secs_f64().max(f64::EPSILON);
        let silence =
            (now - self.heard).as_secs_f64() * rate.clamp(*CLOCK_RATES.start(), *CLOCK_RATES.end());
        let packet = ticks / (self.sent.newest().0 - first_index.0).max(1) as f64;
        self.timestamp
            .wrapping_add(silence.max(packet).round() as u64 as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_stops_before_its_roc_wraps() {
        let now = Instant::now();
        let source = Source {
            realm: 0,
            ssrc: Ssrc(1),
            talker: None,
        };
        let mut numbering = Numbering {
            sent: ReplayWindow::starting_at(PacketIndex(LAST_INDEX.0 - 1)),
            ..Numbering::new(now)
        };
        let mut next = |sequence| Ok(numbering.next(source, sequence, 0, now)?.index);
        assert_eq!(
            [1, 2].map(&mut next),
            [Ok(LAST_INDEX), Err(DropReason::NoIndex)]
        );
    }
}
