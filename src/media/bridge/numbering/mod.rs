//! The sequence numbers and timestamps of a stream that the gateway protects itself.
//!
//! They follow the source's, so that listeners see its loss and timing, but every index passes
//! through a window that yields it once.

mod clock;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use clock::Clock;
pub(super) use clock::Timing;

use crate::{
    keys::CsbId,
    media::DropReason,
    srtp::{PacketIndex, ReplayWindow, Ssrc, WindowSize},
};

/// Loss and reordering within these bounds show through. Any other step counts as one.
const PLAUSIBLE_STEPS: std::ops::RangeInclusive<i16> = -100..=1000;
/// Beyond it the ROC would wrap, and nonces with it (RFC 3711 9.2).
const LAST_INDEX: PacketIndex = PacketIndex((1 << 48) - 1);
/// No copy of a packet comes later than this.
pub(super) const MAX_LAG: Duration = Duration::from_secs(1);

/// Where a packet came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Source {
    pub domain: usize,
    pub ssrc: Ssrc,
    /// Under a GMK, the talker's GUK-ID there.
    pub talker: Option<CsbId>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Numbers {
    pub index: PacketIndex,
    pub timestamp: u32,
    /// Another source has taken the stream over, or the source's clock has jumped.
    pub is_discontinuous: bool,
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
    clock: Clock,
}

impl Numbering {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            source: None,
            heard: now,
            sent: ReplayWindow::starting_at(PacketIndex(0)),
            sequence: 0,
            clock: Clock::default(),
        }
    }

    /// Our numbers for a packet that has `sequence` and `timing` at its source.
    pub(super) fn next(
        &mut self,
        source: Source,
        sequence: u16,
        timing: Timing,
        now: Instant,
    ) -> Result<Numbers, DropReason> {
        let is_new = self.source != Some(source);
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

        self.sent.commit(index);

        let mut is_discontinuous = false;
        if step > 0 {
            let elapsed = now.saturating_duration_since(self.heard);
            if self.source.is_none() {
                self.clock.start(timing);
            } else if is_new || !self.clock.follow(timing, step.unsigned_abs(), elapsed) {
                self.clock.rebase(index, timing, elapsed);
                is_discontinuous = true;
            }
            self.source = Some(source);
            self.sequence = sequence;
            self.heard = now;
        }
        Ok(Numbers {
            index,
            timestamp: self.clock.translate(index, timing.timestamp),
            is_discontinuous,
        })
    }
}
