//! Reserves outgoing SRTCP indexes ahead of use, so that none is used twice whatever happens.
//!
//! A stored limit lies above every index that has been sent under a key. That is enough after a
//! crash. A store that was restored from a backup knows nothing of what was sent after it, so each
//! start also skips what could have been sent since the store was last written.
//!
//! That skip is an estimate. If it is too long to make, or the operator says that the store was
//! restored, the key is *in doubt* for good: its next indexes may have been used. New random SSRCs
//! then keep nonces apart. An SSRC that a far end dictates cannot be renewed, so such a key stops.
//!
//! A stream that the gateway protects itself spends an index on its SSRC. Each key's row has the
//! random permutation for that, so stores that know nothing of each other differ even at equal indexes.
//!
//! The row of a key that has gone is pruned once the store's [`Base`] has passed its limit, unless
//! the key is in doubt. A key without a row starts above the base, and under its former permutation
//! if it has had streams.

mod account;
mod archive;
mod base;
mod first_index;
mod pruned;
mod rate;
mod shared;

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use account::{Account, Age};
pub(crate) use archive::{Archive, Bucket};
pub(crate) use base::{Base, Progress};
use first_index::FirstIndex;
pub(crate) use pruned::Pruned;
pub(crate) use rate::IndexesLeft;
pub(crate) use shared::BlockRequest;

use super::{Contents, Table, Write};
use crate::{
    keys::{Fingerprint, UnixMillis, decode_hex},
    srtp::{SendIndex, SrtcpIndex, SsrcPermutation},
};

/// The gateway sends no index below this. Those are left to far ends that share an SSRC with it.
pub(crate) const LOWEST_INDEX: u32 = SrtcpIndex::FIRST_OF_GATEWAY;

/// Between one and two blocks are reserved ahead of use.
const MIN_BLOCK: u32 = 1 << 16;
const MAX_BLOCK: u32 = 1 << 24;
/// A start assumes that a block was used in this time: four times the rate it was sized for.
const ASSUMED_BLOCK_SECONDS: u64 = 512;
/// For a store that is known to be a copy: a fixed skip, and the least rate assumed.
const COPY_SKIP: u64 = 1 << 22;
const COPY_RATE: u64 = 8192;
/// Rather than skip more than this, the gateway changes its SSRCs and puts the key in doubt.
const MAX_SKIP: u64 = 1 << 28;
/// The clock spreads the first indexes of keys over this range.
const CLOCK_RANGE: u32 = 1 << 28;
/// More would hold up the changes that wait for the commit.
const PRUNED_PER_COMMIT: usize = 2000;

/// What a key's indexes are drawn for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Usage {
    Srtcp,
    /// SRTCP under an SPK. Such keys are few, and busy.
    ServerSrtcp,
    /// The SSRCs of streams that the gateway protects itself.
    Streams,
}

/// What lies between the store's last write and now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Downtime {
    pub elapsed: Duration,
    /// The files are not the ones that last ran here.
    pub copied: bool,
}

impl Downtime {
    fn skip(self, block: u32) -> u64 {
        let rate = u64::from(block) / ASSUMED_BLOCK_SECONDS;
        let (fixed, rate) = if self.copied {
            (COPY_SKIP.max(8 * u64::from(block)), rate.max(COPY_RATE))
        } else {
            (0, rate)
        };
        fixed + rate.saturating_mul(self.elapsed.as_millis() as u64) / 1000
    }
}

/// Why a key must be replaced, in rising order of severity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum IndexAlert {
    NearLimit,
    Exhausted,
    /// The key gets no more indexes: they may have been used, and a far end dictates an SSRC.
    InDoubt,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Reservation {
    limit: u32,
    block: u32,
    #[serde(rename = "shuffle")]
    permutation: SsrcPermutation,
    /// Indexes above `limit` may have been used before a restore.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    in_doubt: bool,
    /// No index has been turned into an SSRC. A release that does not know this field drops it,
    /// which errs on the safe side.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    srtcp_only: bool,
}

impl Reservation {
    /// Whether `base` says all that the row does about indexes, so that the row may go.
    pub(crate) fn is_covered_by(self, base: Base) -> bool {
        self.limit <= base.index && !self.in_doubt
    }

    /// What must be archived before the row goes.
    pub(crate) fn permutation_to_archive(self) -> Option<SsrcPermutation> {
        (!self.srtcp_only).then_some(self.permutation)
    }

    fn refill_at(self) -> u32 {
        // The last index signals too, so that the end is reported.
        if self.limit == SrtcpIndex::COUNT {
            self.limit - 1
        } else {
            self.limit.saturating_sub(self.block)
        }
    }
}

/// A key that nothing sends under at present.
#[derive(Clone, Copy, Debug)]
struct Dormant {
    next: u32,
    limit: u32,
    permutation: SsrcPermutation,
    in_doubt: bool,
    srtcp_only: bool,
}

impl Dormant {
    fn at(next: u32, permutation: SsrcPermutation) -> Self {
        Self {
            next,
            limit: next,
            permutation,
            in_doubt: false,
            srtcp_only: false,
        }
    }

    /// A key that has no row. `archived` is the permutation that it has had streams under.
    fn unknown(first: u32, archived: Option<SsrcPermutation>) -> Self {
        Self {
            srtcp_only: archived.is_none(),
            ..Self::at(first, archived.unwrap_or_else(random_permutation))
        }
    }

    fn reservation(self) -> Reservation {
        Reservation {
            limit: self.limit,
            block: MIN_BLOCK,
            permutation: self.permutation,
            in_doubt: self.in_doubt,
            srtcp_only: self.srtcp_only,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    open: HashMap<Fingerprint, Account>,
    dormant: HashMap<Fingerprint, Dormant>,
    /// Written by the next commit, and usable only after it.
    pending: HashMap<Fingerprint, (Reservation, UnixMillis)>,
    /// Takes the place of stored permutations, if indexes may have been used that no row tells of.
    renewal: Option<SsrcPermutation>,
    first_index: FirstIndex,
    /// Empty in a cluster, where etcd has it.
    pruned: Pruned,
    /// The archived permutations have been renewed, and the store does not say so yet.
    has_unsaved_renewal: bool,
    /// Keys whose shared counter has gone back, and what to ask for until it is granted.
    rewound: HashMap<Fingerprint, (Reservation, UnixMillis)>,
}

impl Ledger {
    /// Also says whether the gateway must change its SSRCs: because the operator says that the
    /// store `is_restored`, or because the downtime is too long to skip.
    pub(crate) fn restore(
        contents: &mut Contents,
        mut downtime: Downtime,
        is_restored: bool,
        now: UnixMillis,
    ) -> Result<(Self, bool), String> {
        downtime.copied |= is_restored;
        let rows = contents.take::<Reservation>(Table::Indexes)?;
        let is_too_long = |stored: &Reservation| downtime.skip(stored.block) > MAX_SKIP;
        let renews = is_restored || rows.iter().any(|(_, stored)| is_too_long(stored));
        let mut ledger = Self {
            renewal: renews.then(random_permutation),
            first_index: FirstIndex::after(downtime, now),
            pruned: Pruned::restore(contents)?,
            has_unsaved_renewal: renews,
            ..Self::default()
        };
        let follows_restore = downtime.copied || renews;
        if follows_restore {
            ledger.first_index.note_restore(now);
        }
        if renews {
            ledger.pruned.renew_permutations();
        }
        for (name, stored) in rows {
            let key = Fingerprint(
                *decode_hex(&name).map_err(|error| format!("index row {name:?}: {error}"))?,
            );
            let skip = if is_too_long(&stored) {
                0
            } else {
                downtime.skip(stored.block)
            };
            let next = u64::from(stored.limit) + skip;
            let next = next.clamp(LOWEST_INDEX.into(), SrtcpIndex::COUNT.into()) as u32;
            let dormant = Dormant {
                in_doubt: stored.in_doubt || is_restored || is_too_long(&stored),
                srtcp_only: stored.srtcp_only,
                ..Dormant::at(next, ledger.renewal.unwrap_or(stored.permutation))
            };
            ledger.dormant.insert(key, dormant);
            // The next start will not know of this, and may be the first to use the key.
            if follows_restore {
                ledger.pending.insert(key, (dormant.reservation(), now));
            }
        }
        Ok((ledger, renews))
    }

    /// The one counter for a key. It yields indexes once the next commit is confirmed.
    pub(crate) fn index(
        &mut self,
        key: Fingerprint,
        usage: Usage,
        now: UnixMillis,
    ) -> Arc<SendIndex> {
        let account = self.open.entry(key).or_insert_with(|| {
            let dormant = self.dormant.remove(&key).unwrap_or_else(|| {
                let first = self.first_index.get(self.pruned.base(), usage, now);
                Dormant::unknown(first, self.pruned.permutation(key))
            });
            Account::open(dormant, usage, now)
        });
        account.has_streams |= usage == Usage::Streams;
        if account.age == Age::Old {
            account.age = Age::Due;
        }
        if let Some(reservation) = account.refill(now) {
            self.pending.insert(key, (reservation, now));
        }
        account.index.clone()
    }

    /// Says that a hop which has the [`Self::index`] of `key` sends under an SSRC that its far end
    /// chose. Until no hop has that counter, it yields no index that is in doubt.
    pub(crate) fn note_dictated_ssrc(&mut self, key: Fingerprint) {
        if let Some(account) = self.open.get_mut(&key) {
            account.note_dictated_ssrc();
        }
    }

    /// Plans more for every key that is running low, and reports those near their end.
    pub(crate) fn review(&mut self, now: UnixMillis) -> Vec<(Fingerprint, IndexAlert)> {
        let mut alerts = Vec::new();
        self.open.retain(|&key, account| {
            if Arc::strong_count(&account.index) == 1
                && Arc::get_mut(&mut account.index).is_some()
                && !self.pending.contains_key(&key)
                && !account.has_unrecorded_streams()
            {
                if account.age == Age::Fresh {
                    self.dormant.insert(key, account.dormant());
                }
                return false;
            }
            if let Some(reservation) = account.refill(now) {
                self.pending.insert(key, (reservation, now));
            }
            alerts.extend(account.review(now).map(|state| (key, state)));
            true
        });
        alerts
    }

    /// What is left of a key's indexes. `None` if this ledger has no counter for it.
    pub(crate) fn left(&self, key: Fingerprint, now: UnixMillis) -> Option<IndexesLeft> {
        if let Some(account) = self.open.get(&key) {
            return Some(account.left(now));
        }
        let dormant = self.dormant.get(&key)?;
        Some(IndexesLeft {
            count: SrtcpIndex::COUNT - dormant.next,
            time: None,
        })
    }

    /// Whether this ledger knows that a key's next indexes may have been used.
    pub(crate) fn is_in_doubt(&self, key: Fingerprint) -> bool {
        match self.open.get(&key) {
            Some(account) => account.is_in_doubt(),
            None => self.dormant.get(&key).is_some_and(|it| it.in_doubt),
        }
    }

    /// The least count and the least time that are left to any key in use.
    pub(crate) fn least_left(&self, now: UnixMillis) -> Option<IndexesLeft> {
        let left = self.open.values().map(|account| account.left(now));
        left.reduce(IndexesLeft::least)
    }

    pub(crate) fn keys_near_limit(&self) -> usize {
        self.open
            .values()
            .filter(|account| account.reported.is_some())
            .count()
    }

    /// Raises the base once `wait` is over, and deletes rows that it covers, apart from those of
    /// `keys`. Returns whether more may be due. Only for the embedded store.
    pub(crate) fn prune(
        &mut self,
        keys: &HashSet<Fingerprint>,
        wait: Duration,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) -> bool {
        self.pruned.advance(wait, now);
        writes.extend(self.pruned.progress_writes());
        // A key that is still held keeps its row, so that a restore can put it in doubt.
        let is_gone = |key: &Fingerprint| !keys.contains(key) && !self.pending.contains_key(key);
        let rows = self.dormant.iter().filter(|(key, _)| is_gone(key));
        let rows = rows.map(|(&key, dormant)| (key, dormant.reservation()));
        let gone = self.pruned.take_in(rows, PRUNED_PER_COMMIT, writes);
        for key in &gone {
            self.dormant.remove(key);
        }
        self.dormant.shrink_to(2 * self.dormant.len());
        gone.len() == PRUNED_PER_COMMIT
    }

    pub(crate) fn pruned(&self) -> &Pruned {
        &self.pruned
    }

    pub(crate) fn writes(&self) -> impl Iterator<Item = Write> {
        let renewal = self
            .has_unsaved_renewal
            .then(|| self.pruned.progress_writes());
        let rows = self.pending.iter().map(|(key, (reservation, _))| {
            Write::new(Table::Indexes, hex::encode(key.0), Some(reservation))
        });
        rows.chain(renewal.into_iter().flatten())
    }

    /// [`Self::writes`] are on disk.
    pub(crate) fn confirm(&mut self) {
        self.has_unsaved_renewal = false;
        for (key, (reservation, at)) in std::mem::take(&mut self.pending) {
            if let Some(account) = self.open.get_mut(&key) {
                account
                    .index
                    .extend(reservation.limit, reservation.refill_at());
                (account.reserved, account.reserved_at) = (reservation, Some(at));
            }
        }
    }

    pub(crate) fn abort(&mut self) {
        self.pending.clear();
    }
}

fn random_permutation() -> SsrcPermutation {
    SsrcPermutation(rand::random())
}

#[cfg(test)]
mod pruning_tests;
#[cfg(test)]
mod tests;
