//! One stream's slot: who holds it, and a replay window that threads can share.

use std::sync::{
    OnceLock,
    atomic::{AtomicU32, AtomicU64, Ordering::SeqCst},
};

use super::{ReplayCheckpoint, SsrcUse};
use crate::srtp::{Error, Freshness, SrtcpIndex, Ssrc, WindowSize};

// A slot's state word: the SSRC in the upper half, then these.
const USED: u64 = 1 << 31;
const CLAIMING: u64 = 1 << 30;
const OWN: u64 = 1 << 29;
const SHARED: u64 = 1 << 28;
const PINS: u64 = SHARED - 1;

/// Indexes in one window word. Its upper half says which block of indexes the lower half is for.
const BLOCK: u32 = 32;

/// A segment up to this size keeps no record of which slots have changed.
const UNTRACKED_SLOTS: usize = 64;

#[derive(Default)]
struct Head {
    state: AtomicU64,
    /// One more than the newest index accepted; 0 before the first.
    end: AtomicU32,
    released: AtomicU32,
}

pub(super) struct Segment {
    heads: Box<[Head]>,
    words: Box<[AtomicU64]>,
    /// A bit for each slot whose mark may have changed. It is set after the change.
    changed: Box<[AtomicU64]>,
    window: WindowSize,
    pub next: OnceLock<Box<Segment>>,
}

impl Segment {
    pub(super) fn new(slots: usize, window: WindowSize) -> Self {
        let tracked = if slots > UNTRACKED_SLOTS { slots } else { 0 };
        Self {
            changed: (0..tracked.div_ceil(64))
                .map(|_| AtomicU64::new(0))
                .collect(),
            heads: (0..slots).map(|_| Head::default()).collect(),
            words: (0..slots * words_per_slot(window))
                .map(|_| AtomicU64::new(0))
                .collect(),
            window,
            next: OnceLock::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.heads.len()
    }

    pub(super) fn slot(&self, position: usize) -> Option<Slot<'_>> {
        Some(Slot {
            head: self.heads.get(position)?,
            segment: self,
            position,
        })
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        (0..self.len()).filter_map(|position| self.slot(position))
    }

    /// The slots that may have changed since the last call.
    pub(super) fn take_changed(&self) -> Vec<Slot<'_>> {
        if self.changed.is_empty() {
            return self.slots().collect();
        }
        let mut slots = Vec::new();
        for (number, word) in self.changed.iter().enumerate() {
            if word.load(SeqCst) != 0 {
                let bits = word.swap(0, SeqCst);
                let set = (0..64).filter(|bit| bits >> bit & 1 != 0);
                slots.extend(set.filter_map(|bit| self.slot(64 * number + bit)));
            }
        }
        slots
    }
}

/// A window rarely starts on a block boundary, hence the extra word.
fn words_per_slot(window: WindowSize) -> usize {
    u32::from(window.get()).div_ceil(BLOCK) as usize + 1
}

#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    head: &'a Head,
    segment: &'a Segment,
    position: usize,
}

/// A slot that is taken for an SSRC but that nobody can use yet.
pub(super) struct Claim<'a> {
    slot: Slot<'a>,
    ssrc: Ssrc,
    /// The slot's state word before the claim.
    before: u64,
}

impl Claim<'_> {
    /// The stream that had the slot.
    pub(super) fn displaced(&self) -> Option<ReplayCheckpoint> {
        mark(self.before, self.slot.end())
    }

    /// Leaves the slot with one pin, and a window that refuses only what `known` says.
    pub(super) fn confirm(self, known: impl Iterator<Item = ReplayCheckpoint>) {
        self.slot.head.end.store(0, SeqCst);
        self.slot
            .words()
            .iter()
            .for_each(|word| word.store(0, SeqCst));
        known.for_each(|mark| self.slot.absorb(mark));
        let usage = self.slot.head.state.load(SeqCst) & (OWN | SHARED);
        let state = label(self.ssrc) | usage | 1;
        self.slot.head.state.store(state, SeqCst);
        self.slot.note_change();
    }

    pub(super) fn abandon(self) {
        self.slot.head.state.store(0, SeqCst);
    }
}

fn label(ssrc: Ssrc) -> u64 {
    u64::from(ssrc.0) << 32 | USED
}

fn has_label(state: u64, ssrc: Ssrc) -> bool {
    state & !(CLAIMING | OWN | SHARED | PINS) == label(ssrc)
}

fn usage(state: u64) -> SsrcUse {
    if state & SHARED != 0 {
        SsrcUse::Shared
    } else if state & OWN != 0 {
        SsrcUse::Own
    } else {
        SsrcUse::FarEnd
    }
}

/// `None` if the slot has nothing worth remembering.
fn mark(state: u64, end: u32) -> Option<ReplayCheckpoint> {
    let mark = ReplayCheckpoint {
        ssrc: Ssrc((state >> 32) as u32),
        usage: usage(state),
        newest: end.checked_sub(1).and_then(SrtcpIndex::new),
    };
    let says_something = mark.usage != SsrcUse::FarEnd || mark.newest.is_some();
    (state & (USED | CLAIMING) == USED && says_something).then_some(mark)
}

impl<'a> Slot<'a> {
    pub(super) fn is_for(self, ssrc: Ssrc) -> bool {
        has_label(self.head.state.load(SeqCst), ssrc)
    }

    pub(super) fn usage(self) -> SsrcUse {
        usage(self.head.state.load(SeqCst))
    }

    /// One more than the newest index accepted.
    pub(super) fn end(self) -> u32 {
        self.head.end.load(SeqCst)
    }

    /// Lowest goes first: empty slots, then the longest unused. `None` if it may not be taken.
    pub(super) fn eviction_order(self) -> Option<u64> {
        match self.head.state.load(SeqCst) {
            0 => Some(0),
            state if state & (CLAIMING | PINS) == 0 => {
                Some(1 + u64::from(self.head.released.load(SeqCst)))
            }
            _ => None,
        }
    }

    pub(super) fn claim(self, ssrc: Ssrc) -> Option<Claim<'a>> {
        // Another worker may have used this very slot for the SSRC since it was chosen.
        let is_free = |state: u64| state & (CLAIMING | PINS) == 0 && !has_label(state, ssrc);
        let take = |state: u64| is_free(state).then_some(label(ssrc) | CLAIMING);
        self.head
            .state
            .fetch_update(SeqCst, SeqCst, take)
            .ok()
            .map(|before| Claim {
                slot: self,
                ssrc,
                before,
            })
    }

    pub(super) fn pin(self, ssrc: Ssrc) -> bool {
        let add = |state| (has_label(state, ssrc) && state & CLAIMING == 0).then(|| state + 1);
        self.head.state.fetch_update(SeqCst, SeqCst, add).is_ok()
    }

    pub(super) fn unpin(self, clock: u32) {
        self.head.released.store(clock, SeqCst);
        self.head.state.fetch_sub(1, SeqCst);
    }

    /// A use is never taken back: packets that were sent under it can still be replayed.
    pub(super) fn mark(self, usage: SsrcUse) {
        let flags = match usage {
            SsrcUse::FarEnd => 0,
            SsrcUse::Own => OWN,
            SsrcUse::Shared => SHARED,
        };
        self.head.state.fetch_or(flags, SeqCst);
        self.note_change();
    }

    pub(super) fn absorb(self, mark: ReplayCheckpoint) {
        self.mark(mark.usage);
        if let Some(newest) = mark.newest {
            self.close_at(newest);
        }
    }

    pub(super) fn check(self, index: SrtcpIndex) -> Result<(), Error> {
        if self.usage() == SsrcUse::Own {
            return Err(Error::Reflected);
        }
        if self.head.end.load(SeqCst).saturating_sub(index.get()) > self.segment.window.get().into()
        {
            return Err(Error::TooOld);
        }
        with_index(self.word(index.get() / BLOCK).load(SeqCst), index).map(drop)
    }

    /// Succeeds at most once for an index, however many threads try. The slot must be pinned.
    pub(super) fn commit(self, index: SrtcpIndex) -> Result<Freshness, Error> {
        self.check(index)?;
        let word = self.word(index.get() / BLOCK);
        let mut before = word.load(SeqCst);
        while let Err(now) =
            word.compare_exchange_weak(before, with_index(before, index)?, SeqCst, SeqCst)
        {
            before = now;
        }
        let end = self.head.end.fetch_max(index.get() + 1, SeqCst);
        self.note_change();
        Ok(if index.get() >= end {
            Freshness::Newest
        } else {
            Freshness::Late
        })
    }

    /// Makes the window refuse everything up to `newest`, besides what it refuses already.
    pub(super) fn close_at(self, newest: SrtcpIndex) {
        let last = newest.get() / BLOCK;
        for block in last.saturating_sub(self.words().len() as u32 - 1)..=last {
            let bits = if block == last {
                u32::MAX >> (BLOCK - 1 - newest.get() % BLOCK)
            } else {
                u32::MAX
            };
            let closed = u64::from(block) << 32 | u64::from(bits);
            let close = |word: u64| match (word >> 32).cmp(&block.into()) {
                std::cmp::Ordering::Less => Some(closed),
                std::cmp::Ordering::Equal => Some(word | closed),
                std::cmp::Ordering::Greater => None,
            };
            let _ = self.word(block).fetch_update(SeqCst, SeqCst, close);
        }
        self.head.end.fetch_max(newest.get() + 1, SeqCst);
        self.note_change();
    }

    pub(super) fn aged_mark(self) -> Option<(u64, ReplayCheckpoint)> {
        let state = self.head.state.load(SeqCst);
        let mark = mark(state, self.end())?;
        // The second look catches a slot that changed hands between the two loads.
        self.is_for(mark.ssrc)
            .then(|| (self.eviction_order().unwrap_or(u64::MAX), mark))
    }

    fn note_change(self) {
        let bit = 1 << (self.position % 64);
        if let Some(word) = self.segment.changed.get(self.position / 64)
            && word.load(SeqCst) & bit == 0
        {
            word.fetch_or(bit, SeqCst);
        }
    }

    fn words(self) -> &'a [AtomicU64] {
        let count = words_per_slot(self.segment.window);
        &self.segment.words[self.position * count..][..count]
    }

    fn word(self, block: u32) -> &'a AtomicU64 {
        let words = self.words();
        &words[block as usize % words.len()]
    }
}

/// The window word once it has recorded `index`.
fn with_index(word: u64, index: SrtcpIndex) -> Result<u64, Error> {
    let block = u64::from(index.get() / BLOCK);
    let bit = 1 << (index.get() % BLOCK);
    match (word >> 32).cmp(&block) {
        std::cmp::Ordering::Less => Ok(block << 32 | bit),
        std::cmp::Ordering::Equal if word & bit == 0 => Ok(word | bit),
        std::cmp::Ordering::Equal => Err(Error::Replayed),
        std::cmp::Ordering::Greater => Err(Error::TooOld),
    }
}
