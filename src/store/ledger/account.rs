//! The indexes of one key that some hop or bearer sends under.

use std::{sync::Arc, time::Duration};

use super::{
    Dormant, IndexAlert, MAX_BLOCK, MIN_BLOCK, Reservation, Usage,
    rate::{IndexesLeft, RateMeter},
};
use crate::{
    keys::UnixMillis,
    srtp::{SendIndex, SrtcpIndex},
};

/// A block that is used up faster than this doubles, so its size bounds the key's rate.
const BLOCK_LIFETIME: Duration = Duration::from_secs(2048);
const NEAR_LIMIT: u32 = SrtcpIndex::COUNT - (1 << 27);

/// How an account's block stands to the streams that have moved to this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Age {
    Fresh,
    /// Streams have moved here since it was taken, and they may have had higher indexes.
    Old,
    /// Old, and a hop has been planned with it since.
    Due,
}

/// A key's counter, and the reservation that it draws from.
#[derive(Debug)]
pub(crate) struct Account {
    pub index: Arc<SendIndex>,
    pub reserved: Reservation,
    pub reserved_at: Option<UnixMillis>,
    pub reported: Option<IndexAlert>,
    pub age: Age,
    /// What it was opened for.
    pub usage: Usage,
    /// Some of its indexes may be turned into SSRCs.
    pub has_streams: bool,
    /// Some hop sends under an SSRC that its far end chose.
    has_dictated_ssrc: bool,
    /// It gets no more indexes, because they are in doubt and an SSRC is dictated.
    is_stopped: bool,
    rate: RateMeter,
}

impl Account {
    pub(super) fn open(dormant: Dormant, usage: Usage, now: UnixMillis) -> Self {
        let reserved = dormant.reservation();
        let index = SendIndex::starting_at(dormant.next);
        index.set_permutation(reserved.permutation);
        index.extend(reserved.limit, reserved.refill_at());
        Self {
            index: Arc::new(index),
            reserved,
            reserved_at: None,
            reported: None,
            age: Age::Fresh,
            usage,
            has_streams: false,
            has_dictated_ssrc: false,
            is_stopped: false,
            rate: RateMeter::new(dormant.next, now),
        }
    }

    /// What to remember once nothing sends under the key.
    pub(super) fn dormant(&self) -> Dormant {
        Dormant {
            next: self.index.next().min(self.reserved.limit),
            limit: self.reserved.limit,
            permutation: self.reserved.permutation,
            in_doubt: self.reserved.in_doubt,
            srtcp_only: self.reserved.srtcp_only,
        }
    }

    /// Whether its row has yet to say that the permutation must be kept. A stopped key is in
    /// doubt, and keeps its whole row.
    pub(super) fn has_unrecorded_streams(&self) -> bool {
        self.has_streams && self.reserved.srtcp_only && !self.is_stopped
    }

    /// In a cluster, a stopped key has refused the reservation that says so.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.reserved.in_doubt || self.is_stopped
    }

    /// From now on only the index keeps nonces apart, so none that is in doubt may be drawn.
    pub(super) fn note_dictated_ssrc(&mut self) {
        self.has_dictated_ssrc = true;
        if self.reserved.in_doubt {
            self.is_stopped = true;
            let end = SrtcpIndex::COUNT;
            self.index.jump(end..end, end);
        }
    }

    /// The next reservation, if one is due.
    pub(super) fn refill(&self, now: UnixMillis) -> Option<Reservation> {
        let is_due =
            self.index.needs_refill() || self.age == Age::Due || self.has_unrecorded_streams();
        if self.is_stopped || !is_due {
            return None;
        }
        let block = self.reserved.block;
        let block = match self
            .reserved_at
            .map(|at| Duration::from_millis(now.0.saturating_sub(at.0)))
        {
            Some(lasted) if lasted < BLOCK_LIFETIME => (block * 2).min(MAX_BLOCK),
            Some(lasted) if lasted > BLOCK_LIFETIME * 4 => (block / 2).max(MIN_BLOCK),
            _ => block,
        };
        let limit = (self.index.next() + 2 * block)
            .max(self.reserved.limit)
            .min(SrtcpIndex::COUNT);
        Some(Reservation {
            limit,
            block,
            srtcp_only: self.reserved.srtcp_only && !self.has_streams,
            ..self.reserved
        })
    }

    /// Opens the indexes from `first` to the limit of `taken`, which a shared counter has granted.
    pub(super) fn take_block(&mut self, first: u32, taken: Reservation, at: UnixMillis) {
        // What is in hand was granted before the restore, to this node alone, so it stays usable.
        if taken.in_doubt && self.has_dictated_ssrc {
            self.is_stopped = true;
            return;
        }
        self.index.set_permutation(taken.permutation);
        if first == self.reserved.limit {
            self.index.extend(taken.limit, taken.refill_at());
        } else {
            self.index.jump(first..taken.limit, taken.refill_at());
        }
        // The jump to a first block, or past a restore, says nothing of the key's rate.
        if self.reserved_at.is_none() || taken.in_doubt != self.reserved.in_doubt {
            self.restart_rate(at);
        }
        self.reserved = taken;
        self.reserved_at = Some(at);
        self.age = Age::Fresh;
    }

    /// The counter has jumped for a reason that says nothing of the key's rate.
    pub(super) fn restart_rate(&mut self, now: UnixMillis) {
        self.rate = RateMeter::new(self.index.next(), now);
    }

    pub(super) fn outdate(&mut self) {
        if self.age == Age::Fresh {
            self.age = Age::Old;
            self.reserved_at = None;
        }
    }

    /// Samples the rate, and returns what has become of the key if that has not been reported yet.
    pub(super) fn review(&mut self, now: UnixMillis) -> Option<IndexAlert> {
        let next = self.index.next();
        self.rate.sample(next, now);
        let state = match next {
            _ if self.is_stopped => Some(IndexAlert::InDoubt),
            SrtcpIndex::COUNT.. => Some(IndexAlert::Exhausted),
            NEAR_LIMIT.. => Some(IndexAlert::NearLimit),
            _ => None,
        };
        if state <= self.reported {
            return None;
        }
        self.reported = state;
        state
    }

    pub(super) fn left(&self, now: UnixMillis) -> IndexesLeft {
        let next = self.index.next();
        let end = if self.is_stopped {
            self.reserved.limit
        } else {
            SrtcpIndex::COUNT
        };
        self.rate.forecast(next, end, now)
    }
}
