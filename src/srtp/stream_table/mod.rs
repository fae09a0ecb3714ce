//! SRTCP replay state for one key.
//!
//! A CSK or SPK outlives calls and serves hops on several workers at once, so the state belongs
//! to (key, SSRC) and is shared without a lock. A hop works through a [`StreamLease`], which pins
//! the slots of its live streams. Unpinned slots go on refusing replays until their room is
//! needed, and then move to a compact [`History`]. The SSRCs that we send with have slots too, to
//! catch reflections.

mod history;
mod lease;
mod slot;
#[cfg(test)]
mod tests;

use std::{
    hash::BuildHasher,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst},
    },
};

use crossbeam_queue::ArrayQueue;
use history::History;
pub(crate) use history::HistoryEntry;
pub use history::MAX_HISTORY;
pub use lease::{StreamLease, Traffic};
use slot::{Segment, Slot};

use super::{SrtcpIndex, Ssrc, WindowSize};

/// A handset's key rarely sees more: our SSRC, and theirs for floor control and for reports.
const FIRST_SEGMENT_SLOTS: usize = 4;
/// A table grows to this size before it gives a slot to another stream.
const HISTORY_SLOTS: usize = 64;
/// As many keys as this can outgrow their tables between two refills.
const SPARE_SEGMENTS: usize = 256;
/// A stream lives within this many slots of its hash, in any segment.
const NEIGHBOURHOOD: usize = 64;
/// Two workers can collide only when they meet the same new SSRC in the same instant.
const ATTEMPTS: usize = 16;

pub struct StreamTable {
    first: Segment,
    /// Most keys never need it.
    history: OnceLock<Box<History>>,
    spares: Arc<Spares>,
    hasher: foldhash::fast::RandomState,
    leases: AtomicUsize,
    /// Orders slots by when they were last let go.
    clock: AtomicU32,
    changed: AtomicBool,
}

/// What outlives a restart of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplayCheckpoint {
    pub ssrc: Ssrc,
    pub usage: SsrcUse,
    /// The newest index that has been accepted.
    pub newest: Option<SrtcpIndex>,
}

impl ReplayCheckpoint {
    /// The mark that refuses all that either of two marks of one stream does.
    pub fn join(self, other: Self) -> Self {
        Self {
            ssrc: self.ssrc,
            usage: self.usage.max(other.usage),
            newest: self.newest.max(other.newest),
        }
    }
}

/// Who sends with an SSRC under a key. A later use takes the place of an earlier one in this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SsrcUse {
    FarEnd,
    /// We chose it, so whatever comes in with it is a reflection.
    Own,
    /// A far end asked us to send with it, and may do so too. Only the index tells the two apart.
    Shared,
}

/// Counted over all segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SlotId(u32);

/// Segments made ahead of need, so that a packet can make a table grow without allocating.
pub struct Spares {
    window: WindowSize,
    segments: ArrayQueue<Box<Segment>>,
}

impl Spares {
    pub fn new(window: WindowSize) -> Arc<Self> {
        Arc::new(Self {
            window,
            segments: ArrayQueue::new(SPARE_SEGMENTS),
        })
    }

    /// Makes up to `count` more.
    pub fn refill(&self, count: usize) {
        for _ in 0..count.min(SPARE_SEGMENTS - self.segments.len()) {
            let _ = self
                .segments
                .push(Box::new(Segment::new(HISTORY_SLOTS, self.window)));
        }
    }
}

impl StreamTable {
    pub fn new(spares: &Arc<Spares>) -> Self {
        spares.refill(1);
        Self {
            first: Segment::new(FIRST_SEGMENT_SLOTS, spares.window),
            history: OnceLock::new(),
            spares: spares.clone(),
            hasher: Default::default(),
            leases: 0.into(),
            clock: 0.into(),
            changed: false.into(),
        }
    }

    /// Takes in marks, oldest first. The table may be in use.
    pub fn absorb(&self, marks: &[ReplayCheckpoint]) {
        self.grow_to(marks.len());
        for mark in marks {
            if let Some((id, slot)) = self.pin(mark.ssrc) {
                slot.absorb(*mark);
                self.unpin(id);
            } else {
                self.history().remember(*mark);
            }
        }
    }

    /// Takes in what [`Self::history_entries`] and [`Self::has_forgotten`] gave.
    pub fn absorb_history(&self, entries: &[HistoryEntry], has_forgotten: bool) {
        if has_forgotten {
            self.history().mark_overflowed();
        }
        if !entries.is_empty() {
            self.history().absorb(entries);
        }
        for mark in entries.iter().filter_map(|entry| entry.mark()) {
            if let Some((id, slot)) = self.find(mark.ssrc)
                && slot.pin(mark.ssrc)
            {
                slot.absorb(mark);
                self.unpin(id);
            }
        }
    }

    pub fn history_entries(&self) -> Vec<HistoryEntry> {
        let history = self.history.get().into_iter();
        history.flat_map(|history| history.entries()).collect()
    }

    pub fn history_marks(&self) -> impl Iterator<Item = ReplayCheckpoint> {
        let entries = self.history_entries().into_iter();
        entries.filter_map(HistoryEntry::mark)
    }

    pub fn history_len(&self) -> usize {
        self.history.get().map_or(0, |history| history.len())
    }

    /// Whether a stream that the table does not know may be an old one.
    pub fn has_forgotten(&self) -> bool {
        self.history.get().is_some_and(|it| it.has_overflowed())
    }

    /// Between packets: room in the history for the streams that may lose their slots next.
    pub fn make_headroom(&self) {
        if self.capacity() >= HISTORY_SLOTS {
            self.history().reserve(self.capacity());
        }
    }

    fn history(&self) -> &History {
        self.history.get_or_init(Box::default)
    }

    fn recall(&self, ssrc: Ssrc) -> impl Iterator<Item = ReplayCheckpoint> {
        let history = self.history.get().into_iter();
        history.flat_map(move |history| history.recall(ssrc))
    }

    /// Whether anyone is known to have sent with this SSRC under the key.
    pub fn knows(&self, ssrc: Ssrc) -> bool {
        self.find(ssrc).is_some() || self.recall(ssrc).next().is_some()
    }

    pub fn mark_changed(&self) {
        self.changed.store(true, SeqCst);
    }

    /// Whether the marks have changed since the last call.
    pub fn take_changed(&self) -> bool {
        self.changed.load(SeqCst) && self.changed.swap(false, SeqCst)
    }

    /// Every stream's mark: history first, oldest first, then the live streams.
    pub fn marks(&self) -> Vec<ReplayCheckpoint> {
        let mut marks: Vec<_> = self
            .segments()
            .flat_map(Segment::slots)
            .filter_map(Slot::aged_mark)
            .collect();
        marks.sort_unstable_by_key(|&(age, _)| age);
        marks.into_iter().map(|(_, mark)| mark).collect()
    }

    /// The marks that have changed since the last call, and maybe some others.
    pub fn take_changed_marks(&self) -> impl Iterator<Item = ReplayCheckpoint> {
        let slots = self.segments().flat_map(Segment::take_changed);
        slots.filter_map(Slot::aged_mark).map(|(_, mark)| mark)
    }

    /// The SSRCs whose slots some hop holds.
    pub fn held_ssrcs(&self) -> impl Iterator<Item = Ssrc> {
        let slots = self.segments().flat_map(Segment::slots);
        let held = slots.filter(|slot| slot.eviction_order().is_none());
        held.filter_map(Slot::aged_mark).map(|(_, mark)| mark.ssrc)
    }

    /// Makes room for so many streams that [`Self::absorb`] is about to bring.
    pub fn reserve(&self, streams: usize) {
        // A stream must find a slot near its hash, which it may not in a table that is nearly full.
        self.grow_to(streams + streams / 4);
    }

    pub fn capacity(&self) -> usize {
        self.segments().map(Segment::len).sum()
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        std::iter::successors(Some(&self.first), |segment| {
            segment.next.get().map(Box::as_ref)
        })
    }

    /// Allocates, so it is called where hops are planned and never for a packet.
    fn grow_to(&self, slots: usize) {
        let (mut segment, mut total) = (&self.first, self.first.len());
        while total < slots {
            segment = segment
                .next
                .get_or_init(|| Box::new(Segment::new(2 * segment.len(), self.spares.window)));
            total += segment.len();
        }
    }

    /// Room for the history so far, and for one handset's streams in one more call.
    fn slots_for_one_hop(&self) -> usize {
        let used = || {
            self.segments()
                .flat_map(Segment::slots)
                .filter(|slot| slot.eviction_order() != Some(0))
                .count()
        };
        if self.capacity() < HISTORY_SLOTS {
            used() + FIRST_SEGMENT_SLOTS - 1
        } else {
            0
        }
    }

    /// Whether the table has grown.
    fn take_spare(&self) -> bool {
        let last = self
            .segments()
            .last()
            .filter(|_| self.capacity() < HISTORY_SLOTS);
        let Some((last, spare)) = last.and_then(|last| Some((last, self.spares.segments.pop()?)))
        else {
            return false;
        };
        if let Err(spare) = last.next.set(spare) {
            let _ = self.spares.segments.push(spare);
        }
        true
    }

    fn slot(&self, id: SlotId) -> Option<Slot<'_>> {
        let mut position = id.0 as usize;
        self.segments().find_map(|segment| {
            let slot = segment.slot(position);
            position = position.wrapping_sub(segment.len());
            slot
        })
    }

    fn neighbourhood(&self, ssrc: Ssrc) -> impl Iterator<Item = (SlotId, Slot<'_>)> {
        let (start, mut total) = (self.hasher.hash_one(ssrc) as u32 as usize, 0);
        self.segments().flat_map(move |segment| {
            let before = total;
            total += segment.len();
            (start..start + NEIGHBOURHOOD.min(segment.len())).filter_map(move |position| {
                let position = position & (segment.len() - 1);
                Some((SlotId((before + position) as u32), segment.slot(position)?))
            })
        })
    }

    fn find(&self, ssrc: Ssrc) -> Option<(SlotId, Slot<'_>)> {
        self.neighbourhood(ssrc).find(|(_, slot)| slot.is_for(ssrc))
    }

    /// Finds or makes the slot for an SSRC, and pins it.
    fn pin(&self, ssrc: Ssrc) -> Option<(SlotId, Slot<'_>)> {
        for _ in 0..ATTEMPTS {
            if let Some((id, slot)) = self.find(ssrc) {
                if slot.pin(ssrc) {
                    return Some((id, slot));
                }
                std::hint::spin_loop();
                continue;
            }
            let free = self
                .neighbourhood(ssrc)
                .filter_map(|(id, slot)| Some((slot.eviction_order()?, id, slot)));
            let best = free.min_by_key(|&(order, ..)| order);
            if best.is_none_or(|(order, ..)| order > 0) && self.take_spare() {
                continue;
            }
            let (_, id, slot) = best?;
            // Remembered first, so that no other worker finds the stream in neither place.
            let displaced = slot.aged_mark().map(|(_, mark)| mark);
            if let Some(mark) = displaced {
                self.history().remember(mark);
            }
            let Some(claim) = slot.claim(ssrc) else {
                continue;
            };
            if let Some(mark) = claim.displaced()
                && Some(mark) != displaced
            {
                self.history().remember(mark);
            }
            // Whoever claims second sees the first claim here, so no SSRC ever gets two slots.
            if self
                .neighbourhood(ssrc)
                .any(|(other, slot)| other != id && slot.is_for(ssrc))
            {
                claim.abandon();
            } else {
                claim.confirm(self.recall(ssrc));
                return Some((id, slot));
            }
        }
        None
    }

    fn unpin(&self, id: SlotId) {
        if let Some(slot) = self.slot(id) {
            slot.unpin(self.clock.fetch_add(1, SeqCst));
        }
    }
}

impl std::fmt::Debug for StreamTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StreamTable")
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
