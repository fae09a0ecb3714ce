//! SRTCP replay state for one key.
//!
//! A CSK or SPK outlives calls and serves hops on several workers at once, so the state belongs
//! to (key, SSRC) and is shared without a lock. A hop works through a [`StreamLease`], which pins
//! the slots of its live streams. Unpinned slots are history: they go on refusing replays until
//! their room is needed. The SSRCs that we send with have slots too, to catch reflections.

mod lease;
mod slot;
#[cfg(test)]
mod tests;

use std::{
    hash::BuildHasher,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst},
    },
};

pub use lease::{StreamLease, Traffic};
use slot::{Segment, Slot};

use super::{SrtcpIndex, Ssrc, WindowSize};

const FIRST_SEGMENT_SLOTS: usize = 64;
/// Each segment is four times the one before, which is room for a million hops.
const SEGMENTS: usize = 10;
/// A stream lives within this many slots of its hash, in any segment.
const NEIGHBOURHOOD: usize = 64;
/// Two workers can collide only when they meet the same new SSRC in the same instant.
const ATTEMPTS: usize = 16;

pub struct StreamTable {
    segments: [OnceLock<Segment>; SEGMENTS],
    window: WindowSize,
    hasher: foldhash::fast::RandomState,
    leases: AtomicUsize,
    /// Orders slots by when they were last let go.
    clock: AtomicU32,
    changed: AtomicBool,
}

/// What outlives a restart of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamMark {
    pub ssrc: Ssrc,
    /// `None` for an SSRC of our own.
    pub newest: Option<SrtcpIndex>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SlotId {
    segment: u8,
    position: u32,
}

impl StreamTable {
    /// `marks` come from [`Self::marks`]: oldest first.
    pub fn new(window: WindowSize, marks: &[StreamMark]) -> Self {
        let table = Self {
            segments: Default::default(),
            window,
            hasher: Default::default(),
            leases: 0.into(),
            clock: 0.into(),
            changed: false.into(),
        };
        table.grow_to(marks.len());
        for mark in marks {
            if let Some((id, slot)) = table.pin(mark.ssrc) {
                match mark.newest {
                    Some(newest) => slot.close_at(newest),
                    None => slot.mark_own(),
                }
                table.unpin(id);
            }
        }
        table
    }

    /// Whether anyone is known to have sent with this SSRC under the key.
    pub fn knows(&self, ssrc: Ssrc) -> bool {
        self.find(ssrc).is_some()
    }

    /// Whether the marks have changed since the last call.
    pub fn take_changed(&self) -> bool {
        self.changed.swap(false, SeqCst)
    }

    /// Every stream's mark: history first, oldest first, then the live streams.
    pub fn marks(&self) -> Vec<StreamMark> {
        let segments = self.segments.iter().map_while(OnceLock::get);
        let mut marks: Vec<_> = segments
            .flat_map(Segment::slots)
            .filter_map(Slot::aged_mark)
            .collect();
        marks.sort_unstable_by_key(|&(age, _)| age);
        marks.into_iter().map(|(_, mark)| mark).collect()
    }

    pub fn capacity(&self) -> usize {
        self.segments
            .iter()
            .map_while(OnceLock::get)
            .map(Segment::len)
            .sum()
    }

    /// Allocates, so it is called where hops are planned and never for a packet.
    fn grow_to(&self, slots: usize) {
        let mut total = 0;
        for (number, segment) in self.segments.iter().enumerate() {
            total += segment
                .get_or_init(|| Segment::new(FIRST_SEGMENT_SLOTS << (2 * number), self.window))
                .len();
            if total >= slots {
                break;
            }
        }
    }

    fn slot(&self, id: SlotId) -> Option<Slot<'_>> {
        self.segments
            .get(usize::from(id.segment))?
            .get()?
            .slot(id.position as usize)
    }

    fn neighbourhood(&self, ssrc: Ssrc) -> impl Iterator<Item = (SlotId, Slot<'_>)> {
        let start = self.hasher.hash_one(ssrc) as u32 as usize;
        self.segments
            .iter()
            .map_while(OnceLock::get)
            .enumerate()
            .flat_map(move |(number, segment)| {
                (start..start + NEIGHBOURHOOD).filter_map(move |position| {
                    let position = position & (segment.len() - 1);
                    Some((
                        SlotId {
                            segment: number as u8,
                            position: position as u32,
                        },
                        segment.slot(position)?,
                    ))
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
            let (_, id, slot) = free.min_by_key(|&(order, ..)| order)?;
            let Some(claim) = slot.claim(ssrc) else {
                continue;
            };
            // Whoever claims second sees the first claim here, so no SSRC ever gets two slots.
            if self
                .neighbourhood(ssrc)
                .any(|(other, slot)| other != id && slot.is_for(ssrc))
            {
                claim.abandon();
            } else {
                claim.confirm();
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
