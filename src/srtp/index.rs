//! The outgoing SRTCP index of one key, shared by every hop and thread that sends under it.

use std::{
    ops::Range,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst},
};

use super::{SrtcpIndex, SsrcPermutation};

/// Hands out each index once, and only from the range that has been reserved durably.
#[derive(Debug)]
pub struct SendIndex {
    /// The indexes that are left, in one word so that both ends can move at once.
    left: AtomicU64,
    /// Drawing this index is the signal to reserve more.
    refill_at: AtomicU32,
    permutation: AtomicU32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IndexError {
    #[error("the reserved SRTCP indexes are used up")]
    NotReserved,
    #[error("the key has protected 2^31 packets")]
    Exhausted,
}

impl SendIndex {
    /// Yields nothing until [`Self::extend`] is called.
    pub fn starting_at(first: u32) -> Self {
        Self {
            left: pack(first..first).into(),
            refill_at: first.into(),
            permutation: 0.into(),
        }
    }

    /// What turns a drawn index into an SSRC. To be read after the draw.
    pub fn permutation(&self) -> SsrcPermutation {
        SsrcPermutation(self.permutation.load(SeqCst))
    }

    /// To be called before the indexes are opened that were reserved along with `permutation`.
    pub fn set_permutation(&self, permutation: SsrcPermutation) {
        self.permutation.store(permutation.0, SeqCst);
    }

    pub fn draw(&self) -> Result<SrtcpIndex, IndexError> {
        let take = |word| (!unpack(word).is_empty()).then(|| word + 1);
        let before = self.left.fetch_update(SeqCst, SeqCst, take);
        match before.map(|word| word as u32).map_err(|word| word as u32) {
            Ok(index) => SrtcpIndex::new(index).ok_or(IndexError::Exhausted),
            Err(SrtcpIndex::COUNT..) => Err(IndexError::Exhausted),
            Err(_) => Err(IndexError::NotReserved),
        }
    }

    /// Opens the indexes below `limit`, which must already be on disk.
    pub fn extend(&self, limit: u32, refill_at: u32) {
        self.jump(0..limit, refill_at);
    }

    /// Leaves what lies below `reserved` to others, and opens it.
    pub fn jump(&self, reserved: Range<u32>, refill_at: u32) {
        let raise = |word| {
            let left = unpack(word);
            Some(pack(
                left.start.max(reserved.start)..left.end.max(reserved.end),
            ))
        };
        // It never declines.
        let _ = self.left.fetch_update(SeqCst, SeqCst, raise);
        self.refill_at.store(refill_at, SeqCst);
    }

    pub fn next(&self) -> u32 {
        unpack(self.left.load(SeqCst)).start
    }

    /// Whether `index` is reserved here and has not been drawn, so that no packet of ours has it.
    pub fn is_undrawn(&self, index: SrtcpIndex) -> bool {
        unpack(self.left.load(SeqCst)).contains(&index.get())
    }

    /// True for exactly one drawn index in each reservation.
    pub fn signals_refill(&self, drawn: SrtcpIndex) -> bool {
        drawn.get() == self.refill_at.load(SeqCst)
    }

    pub fn needs_refill(&self) -> bool {
        let left = unpack(self.left.load(SeqCst));
        left.start >= self.refill_at.load(SeqCst) && left.end < SrtcpIndex::COUNT
    }
}

fn pack(range: Range<u32>) -> u64 {
    u64::from(range.end) << 32 | u64::from(range.start)
}

fn unpack(word: u64) -> Range<u32> {
    word as u32..(word >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn yields_only_what_is_reserved_and_stops_at_the_key_limit() {
        let index = SendIndex::starting_at(SrtcpIndex::COUNT - 2);
        assert_eq!(index.draw(), Err(IndexError::NotReserved));
        index.extend(SrtcpIndex::COUNT - 1, 0);
        assert_eq!(index.draw().unwrap().get(), SrtcpIndex::COUNT - 2);
        assert_eq!(index.draw(), Err(IndexError::NotReserved));
        index.extend(SrtcpIndex::COUNT, 0);
        assert_eq!(index.draw().unwrap().get(), SrtcpIndex::COUNT - 1);
        assert_eq!(index.draw(), Err(IndexError::Exhausted));
    }

    #[test]
    fn threads_never_draw_the_same_index() {
        let index = SendIndex::starting_at(0);
        index.extend(200_000, 0);
        let mut drawn: Vec<u32> = std::thread::scope(|scope| {
            let drain = || {
                std::iter::from_fn(|| index.draw().ok())
                    .map(SrtcpIndex::get)
                    .collect::<Vec<_>>()
            };
            [(); 4]
                .map(|()| scope.spawn(drain))
                .into_iter()
                .flat_map(|thread| thread.join().unwrap())
                .collect()
        });
        drawn.sort_unstable();
        assert!(drawn.into_iter().eq(0..200_000));
    }
}
