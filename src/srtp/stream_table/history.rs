//! The streams that have lost their slots, in eight octets each.
//!
//! It is read only when an SSRC is given a slot, so a plain list serves. Entries are added and
//! raised, and never removed, which lets threads share it without a lock.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
};

use foldhash::HashMap;

use super::{ReplayCheckpoint, SsrcUse};
use crate::srtp::{SrtcpIndex, Ssrc};

/// A call leaves two or three entries: our SSRC, and the far end's for floor control and reports.
pub const MAX_HISTORY: usize = 4096;
const CHUNK: usize = 256;

/// An SSRC in the upper half, and one fact about it in the lower. Zero is no entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HistoryEntry(pub u64);

const OWN: u32 = 1;
const SHARED: u32 = 2;
/// Set beside the newest index accepted.
const INDEX: u32 = SrtcpIndex::COUNT;

impl HistoryEntry {
    fn of(mark: ReplayCheckpoint) -> impl Iterator<Item = Self> {
        let usage = match mark.usage {
            SsrcUse::FarEnd => None,
            SsrcUse::Own => Some(OWN),
            SsrcUse::Shared => Some(SHARED),
        };
        let index = mark.newest.map(|newest| INDEX | newest.get());
        let entry = move |fact| Self(u64::from(mark.ssrc.0) << 32 | u64::from(fact));
        usage.into_iter().chain(index).map(entry)
    }

    pub(super) fn mark(self) -> Option<ReplayCheckpoint> {
        let (usage, newest) = match self.0 as u32 {
            OWN => (SsrcUse::Own, None),
            SHARED => (SsrcUse::Shared, None),
            fact => (SsrcUse::FarEnd, SrtcpIndex::new(fact.checked_sub(INDEX)?)),
        };
        let ssrc = Ssrc((self.0 >> 32) as u32);
        Some(ReplayCheckpoint {
            ssrc,
            usage,
            newest,
        })
    }

    /// Equal for two entries of which the greater says all that the lesser does.
    fn subject(self) -> u64 {
        self.0 >> 31
    }
}

#[derive(Default)]
pub(super) struct History {
    chunks: [OnceLock<Box<[AtomicU64]>>; MAX_HISTORY / CHUNK],
    /// Places handed out. One may still be zero for a moment.
    len: AtomicUsize,
    overflowed: AtomicBool,
}

impl History {
    pub(super) fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    /// Whether some stream has been forgotten.
    pub(super) fn has_overflowed(&self) -> bool {
        self.overflowed.load(SeqCst)
    }

    pub(super) fn mark_overflowed(&self) {
        self.overflowed.store(true, SeqCst);
    }

    /// Allocates ahead, so that packets need not.
    pub(super) fn reserve(&self, more: usize) {
        let wanted = (self.len() + more).min(MAX_HISTORY);
        for position in (0..wanted).step_by(CHUNK) {
            self.cell(position);
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = HistoryEntry> {
        let entries = self.cells().map(|cell| HistoryEntry(cell.load(SeqCst)));
        entries.filter(|entry| entry.0 != 0)
    }

    /// What is known of one SSRC.
    pub(super) fn recall(&self, ssrc: Ssrc) -> impl Iterator<Item = ReplayCheckpoint> {
        self.entries()
            .filter(move |entry| entry.0 >> 32 == u64::from(ssrc.0))
            .filter_map(HistoryEntry::mark)
    }

    pub(super) fn remember(&self, mark: ReplayCheckpoint) {
        for entry in HistoryEntry::of(mark) {
            let is_same = |cell: &&AtomicU64| {
                let held = HistoryEntry(cell.load(SeqCst));
                held.0 != 0 && held.subject() == entry.subject()
            };
            self.store(self.cells().find(is_same), entry);
        }
    }

    /// As [`Self::remember`], for many. It allocates.
    pub(super) fn absorb(&self, entries: &[HistoryEntry]) {
        let subject = |cell: &AtomicU64| HistoryEntry(cell.load(SeqCst)).subject();
        let filled = self.cells().filter(|cell| cell.load(SeqCst) != 0);
        let mut cells: HashMap<_, _> = filled.map(|cell| (subject(cell), cell)).collect();
        for &entry in entries {
            if let Some(cell) = self.store(cells.get(&entry.subject()).copied(), entry) {
                cells.insert(entry.subject(), cell);
            }
        }
    }

    /// Raises the entry in `cell`, or adds one.
    fn store<'a>(
        &'a self,
        cell: Option<&'a AtomicU64>,
        entry: HistoryEntry,
    ) -> Option<&'a AtomicU64> {
        let add = |len| (len < MAX_HISTORY).then_some(len + 1);
        let cell = cell.or_else(|| self.cell(self.len.fetch_update(SeqCst, SeqCst, add).ok()?));
        match cell {
            Some(cell) => _ = cell.fetch_max(entry.0, SeqCst),
            None => self.mark_overflowed(),
        }
        cell
    }

    /// Allocating here is better than forgetting, should [`Self::reserve`] have been outrun.
    fn cell(&self, position: usize) -> Option<&AtomicU64> {
        let empty = || (0..CHUNK).map(|_| AtomicU64::new(0)).collect();
        let chunk = self.chunks.get(position / CHUNK)?.get_or_init(empty);
        chunk.get(position % CHUNK)
    }

    fn cells(&self) -> impl Iterator<Item = &AtomicU64> {
        self.chunks.iter().filter_map(OnceLock::get).flatten()
    }
}
