//! The controlling server sends every listener its own copy of a packet. These filters pick the
//! one copy that goes on the bearer (TS 24.380 10.2.3).

use std::{
    hash::{BuildHasher, Hash},
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;

use crate::{
    floor::{
        frame::{ACK_BIT, App, HEADER_LEN},
        mcpt::{Message, MessageType, SequenceNumber},
    },
    srtp::{PacketIndex, ReplayWindow, Roc, Ssrc, WindowSize, rtp::Header},
};

/// A stream that has been quiet this long starts afresh, whatever its sequence number.
const VOICE_MEMORY: Duration = Duration::from_secs(2);
/// No copy of a Floor Taken or Floor Idle comes later than this. After so long without one, the
/// bearer's numbering starts afresh.
const NUMBERED_MEMORY: Duration = Duration::from_secs(3);
/// No message is overtaken by more than this many. One further behind is of another numbering.
const MAX_REORDERING: u16 = 32;
/// A message without a number can rightly recur, so it is remembered only briefly.
const UNNUMBERED_MEMORY: Duration = Duration::from_millis(500);

/// The Message Sequence Number has this ID in MCVideo too (TS 24.581 9.2.3).
const FIELD_SEQUENCE: u8 = 8;

/// The RTP packets that the bearer has carried lately, by stream.
#[derive(Debug, Default)]
pub(crate) struct VoiceCopies(ArrayVec<(Ssrc, ReplayWindow, Instant), 16>);

impl VoiceCopies {
    pub(crate) fn is_first(&mut self, header: Header, now: Instant) -> bool {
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
pub(crate) struct MessageIdentity {
    /// The number of a Floor Taken or Floor Idle.
    sequence: Option<SequenceNumber>,
    digest: u64,
}

fn digest(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl MessageIdentity {
    /// Of an MCVideo server's message. Transmission Idle is numbered as Floor Idle is.
    pub(crate) fn of_transmission_control(app: App, packet: &[u8]) -> Self {
        let kind = app.subtype & !ACK_BIT;
        let number = app
            .fields()
            .flatten()
            .find(|field| field.id == FIELD_SEQUENCE);
        match number.and_then(|field| field.value.try_into().ok()) {
            Some(octets) => Self {
                sequence: Some(SequenceNumber(u16::from_be_bytes(octets))),
                digest: digest(kind),
            },
            None => Self {
                sequence: None,
                digest: digest((kind, packet.get(HEADER_LEN..))),
            },
        }
    }

    pub(crate) fn of(message: &Message, packet: &[u8]) -> Self {
        match message.kind {
            MessageType::Taken | MessageType::Idle => Self {
                sequence: message.sequence(),
                digest: digest((message.kind, message.granted_party())),
            },
            kind => Self {
                sequence: None,
                digest: digest((kind, packet.get(HEADER_LEN..))),
            },
        }
    }
}

/// What is to be done with a floor message that could go on the bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    New,
    /// The bearer has carried this message, or a later one.
    Redundant,
    /// Its number is not after the bearer's, yet it is no late copy: the server has restarted its
    /// numbering, or numbers each participant apart. Listeners need it by unicast.
    OutOfSequence,
}

/// The latest floor messages on the bearer and when they were sent, the oldest first.
#[derive(Debug, Default)]
pub(crate) struct FloorCopies(ArrayVec<(MessageIdentity, Instant), 32>);

impl FloorCopies {
    /// A Floor Taken or Floor Idle is new only if its number is higher than the last (10.2.3.2).
    pub(crate) fn judge(&self, identity: MessageIdentity, now: Instant) -> Verdict {
        let Some(number) = identity.sequence else {
            let mut sent = self.0.iter();
            let is_copy = sent.any(|&(sent, at)| sent == identity && now < at + UNNUMBERED_MEMORY);
            return if is_copy {
                Verdict::Redundant
            } else {
                Verdict::New
            };
        };
        let latest_first = self.0.iter().rev();
        let mut numbered = latest_first.filter_map(|&(sent, at)| Some((sent.sequence?, sent, at)));
        let is_recent = |at: Instant| now < at + NUMBERED_MEMORY;
        let Some((latest, _, latest_at)) = numbered.clone().next() else {
            return Verdict::New;
        };
        if number.is_after(latest) || !is_recent(latest_at) {
            return Verdict::New;
        }
        let is_late = match numbered.find(|&(earlier, ..)| earlier == number) {
            Some((_, sent, at)) => sent == identity && is_recent(at),
            None => latest.0.wrapping_sub(number.0) <= MAX_REORDERING,
        };
        if is_late {
            Verdict::Redundant
        } else {
            Verdict::OutOfSequence
        }
    }

    pub(crate) fn forget_unnumbered(&mut self) {
        self.0.retain(|(sent, _)| sent.sequence.is_some());
    }

    pub(crate) fn record(&mut self, identity: MessageIdentity, now: Instant) {
        if self.0.is_full() {
            self.0.remove(0);
        }
        self.0.push((identity, now));
    }
}
