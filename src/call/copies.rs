//! The controlling server sends every listener its own copy of a packet. These filters pick the
//! one copy that goes on the bearer (TS 24.380 10.2.3).

use std::{
    hash::{BuildHasher, Hash},
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;

use crate::{
    floor::{
        frame::HEADER_LEN,
        mcpt::{Message, SequenceNumber},
    },
    srtp::{PacketIndex, ReplayWindow, Roc, Ssrc, WindowSize, rtp::Header},
};

/// A stream that has been quiet this long starts afresh, whatever its sequence number.
const VOICE_MEMORY: Duration = Duration::from_secs(2);
const NUMBERED_MEMORY: Duration = Duration::from_secs(5);
/// A message without a number can rightly recur, so it is remembered only briefly.
const UNNUMBERED_MEMORY: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct VoiceCopies(ArrayVec<(Ssrc, ReplayWindow, Instant), 16>);

impl VoiceCopies {
    pub fn is_first(&mut self, header: Header, now: Instant) -> bool {
        self.0.retain(|(_, _, heard)| now < *heard + VOICE_MEMORY);
        if let Some((_, window, heard)) = self.0.iter_mut().find(|(ssrc, ..)| *ssrc == header.ssrc)
        {
            let index = window.newest().nearest(header.sequence);
            let first = window.check(index, WindowSize::MAX).is_ok();
            if first {
                window.commit(index);
                *heard = now;
            }
            return first;
        }
        if self.0.is_full() {
            let stalest = (0..self.0.len()).min_by_key(|&position| self.0[position].2);
            self.0.swap_pop(stalest.unwrap_or_default());
        }
        // Starting at ROC 1 leaves room for copies from just before a wrap.
        self.0.push((
            header.ssrc,
            ReplayWindow::starting_at(PacketIndex::new(Roc(1), header.sequence)),
            now,
        ));
        true
    }
}

/// Equal for the copies of one floor message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct MessageIdentity {
    digest: u64,
    memory: Duration,
}

impl MessageIdentity {
    pub fn of(message: &Message, packet: &[u8]) -> Self {
        fn digest(value: impl Hash) -> u64 {
            foldhash::quality::FixedState::default().hash_one(value)
        }
        let kind = message.kind as u8;
        match message.sequence() {
            Some(SequenceNumber(number)) => Self {
                digest: digest((kind, number)),
                memory: NUMBERED_MEMORY,
            },
            None => Self {
                digest: digest((kind, packet.get(HEADER_LEN..))),
                memory: UNNUMBERED_MEMORY,
            },
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct FloorCopies(ArrayVec<(MessageIdentity, Instant), 32>);

impl FloorCopies {
    pub fn has_sent(&self, identity: MessageIdentity, now: Instant) -> bool {
        self.0
            .iter()
            .any(|&(sent, at)| sent == identity && now < at + sent.memory)
    }

    pub fn record(&mut self, identity: MessageIdentity, now: Instant) {
        if self.0.is_full() {
            self.0.remove(0);
        }
        self.0.push((identity, now));
    }
}
