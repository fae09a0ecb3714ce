//! Remembers messages for as long as the clock window would let them in (RFC 3830 5.4).

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashSet},
};

use sha2::{Digest, Sha256};

use super::{Opened, ReplayError};
use crate::keys::UnixMillis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReplayTag {
    keep_until: UnixMillis,
    digest: [u8; 16],
}

impl ReplayTag {
    /// The signature is left out, because anyone can turn (r, s) into the equally valid (r, -s).
    pub fn new(signed: &[u8], keep_until: UnixMillis) -> Self {
        let digest = Sha256::digest(signed);
        Self {
            keep_until,
            digest: std::array::from_fn(|i| digest[i]),
        }
    }
}

/// When it is full it refuses new messages, rather than forget one that could still be replayed.
#[derive(Debug)]
pub struct ReplayCache {
    capacity: usize,
    seen: HashSet<[u8; 16]>,
    by_age: BinaryHeap<Reverse<ReplayTag>>,
    /// Guards against a clock that steps back, and against a message that waited in a queue.
    forgotten_until: Option<UnixMillis>,
}

impl ReplayCache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            seen: HashSet::new(),
            by_age: BinaryHeap::new(),
            forgotten_until: None,
        }
    }

    /// Records the message, unless it is refused. Call it once every other check has passed.
    pub fn admit(&mut self, message: &Opened, now: UnixMillis) -> Result<(), ReplayError> {
        self.forget_before(now);
        let tag = message.replay_tag;
        if self.seen.contains(&tag.digest) {
            Err(ReplayError::Replayed)
        } else if Some(tag.keep_until) <= self.forgotten_until {
            Err(ReplayError::Forgotten)
        } else if self.seen.len() >= self.capacity {
            Err(ReplayError::Full)
        } else {
            self.seen.insert(tag.digest);
            self.by_age.push(Reverse(tag));
            Ok(())
        }
    }

    fn forget_before(&mut self, now: UnixMillis) {
        while let Some(&Reverse(oldest)) = self.by_age.peek()
            && oldest.keep_until < now
        {
            self.by_age.pop();
            self.seen.remove(&oldest.digest);
            self.forgotten_until = Some(oldest.keep_until);
        }
    }
}
