//! Reserves outgoing SRTCP indexes ahead of use, so that none is used twice whatever happens.
//!
//! A stored limit lies above every index that has been sent under a key. That is enough after a
//! crash. A store that was restored from a backup knows nothing of what was sent after it, so each
//! start also skips what could have been sent since the store was last written.
//!
//! A stream that the gateway protects itself spends an index on its SSRC. Each key's row has the
//! random shuffle for that, so stores that know nothing of each other differ even at equal indexes.

mod shared;

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use shared::Age;
pub(super) use shared::Wish;

use super::{Contents, Table, Write};
use crate::{
    keys::{Fingerprint, UnixMillis, decode_hex},
    srtp::{SendIndex, Shuffle, SrtcpIndex},
};

/// Between one and two blocks are reserved ahead of use.
const MIN_BLOCK: u32 = 1 << 16;
const MAX_BLOCK: u32 = 1 << 24;
/// A block that is used up faster than this doubles, so its size bounds the key's rate.
const BLOCK_LIFETIME: Duration = Duration::from_secs(2048);
/// A start assumes that a block was used in this time: four times the rate it was sized for.
const ASSUMED_BLOCK_SECONDS: u64 = 512;
/// For a store that is known to be a copy: a fixed skip, and the least rate assumed.
const COPY_SKIP: u64 = 1 << 22;
const COPY_RATE: u64 = 8192;
/// Rather than skip more than this, the gateway changes its SSRCs.
const MAX_SKIP: u64 = 1 << 28;
const NEAR_LIMIT: u32 = SrtcpIndex::COUNT - (1 << 27);

/// What lies between the store's last write and now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gap {
    pub elapsed: Duration,
    /// The files are not the ones that last ran here.
    pub copied: bool,
}

impl Gap {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IndexNews {
    NearLimit,
    Exhausted,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Reservation {
    limit: u32,
    block: u32,
    shuffle: Shuffle,
}

impl Reservation {
    fn refill_at(self) -> u32 {
        // The last index signals too, so that the end is reported.
        if self.limit == SrtcpIndex::COUNT {
            self.limit - 1
        } else {
            self.limit.saturating_sub(self.block)
        }
    }
}

/// A key that some hop or bearer sends under.
#[derive(Debug)]
struct Account {
    index: Arc<SendIndex>,
    reserved: Reservation,
    reserved_at: Option<UnixMillis>,
    told: Option<IndexNews>,
    age: Age,
}

/// A key that nothing sends under at present.
#[derive(Clone, Copy, Debug)]
struct Dormant {
    next: u32,
    limit: u32,
    shuffle: Shuffle,
}

impl Dormant {
    fn at(next: u32, shuffle: Shuffle) -> Self {
        Self {
            next,
            limit: next,
            shuffle,
        }
    }

    fn reservation(self) -> Reservation {
        Reservation {
            limit: self.limit,
            block: MIN_BLOCK,
            shuffle: self.shuffle,
        }
    }
}

#[derive(Debug, Default)]
pub struct Ledger {
    open: HashMap<Fingerprint, Account>,
    dormant: HashMap<Fingerprint, Dormant>,
    /// Written by the next commit, and usable only after it.
    pending: HashMap<Fingerprint, (Reservation, UnixMillis)>,
    /// Takes the place of stored shuffles, if indexes may have been used that no row tells of.
    renewal: Option<Shuffle>,
    /// Keys whose shared counter has gone back, and what to ask for until it is granted.
    rewound: HashMap<Fingerprint, (Reservation, UnixMillis)>,
}

impl Ledger {
    /// Also says whether the gateway must change its SSRCs: because `renew_ssrcs` asks for it, or
    /// because the gap is too long to skip.
    pub fn restore(
        contents: &mut Contents,
        gap: Gap,
        renew_ssrcs: bool,
        now: UnixMillis,
    ) -> Result<(Self, bool), String> {
        let rows = contents.take::<Reservation>(Table::Indexes)?;
        let too_long = rows
            .iter()
            .any(|(_, stored)| gap.skip(stored.block) > MAX_SKIP);
        let renews = renew_ssrcs || too_long;
        let mut ledger = Self {
            renewal: renews.then(random_shuffle),
            ..Self::default()
        };
        for (name, stored) in rows {
            let key = Fingerprint(
                *decode_hex(&name).map_err(|error| format!("index row {name:?}: {error}"))?,
            );
            let skip = if too_long { 0 } else { gap.skip(stored.block) };
            let next = (u64::from(stored.limit) + skip).min(SrtcpIndex::COUNT.into()) as u32;
            let dormant = Dormant::at(next, ledger.renewal.unwrap_or(stored.shuffle));
            ledger.dormant.insert(key, dormant);
            // The next start will not know of this, and may be the first to use the key.
            if gap.copied || renews {
                ledger.pending.insert(key, (dormant.reservation(), now));
            }
        }
        Ok((ledger, renews))
    }

    /// The one counter for a key. It yields indexes once the next commit is confirmed.
    pub fn index(&mut self, key: Fingerprint, now: UnixMillis) -> Arc<SendIndex> {
        let account = self.open.entry(key).or_insert_with(|| {
            let known = self.dormant.remove(&key);
            let dormant = known.unwrap_or_else(|| Dormant::at(first_index(now), random_shuffle()));
            let (index, reserved) = (SendIndex::starting_at(dormant.next), dormant.reservation());
            index.set_shuffle(reserved.shuffle);
            index.extend(reserved.limit, reserved.refill_at());
            Account {
                index: Arc::new(index),
                reserved,
                reserved_at: None,
                told: None,
                age: Age::Fresh,
            }
        });
        if account.age == Age::Old {
            account.age = Age::Due;
        }
        self.pending.extend(
            account
                .refill(now)
                .map(|reservation| (key, (reservation, now))),
        );
        account.index.clone()
    }

    /// Plans more for every key that is running low, and reports those near their end.
    pub fn review(&mut self, now: UnixMillis) -> Vec<(Fingerprint, IndexNews)> {
        let mut news = Vec::new();
        self.open.retain(|&key, account| {
            if Arc::strong_count(&account.index) == 1
                && Arc::get_mut(&mut account.index).is_some()
                && !self.pending.contains_key(&key)
            {
                let rest = Dormant {
                    next: account.index.next(),
                    limit: account.reserved.limit,
                    shuffle: account.reserved.shuffle,
                };
                self.dormant
                    .extend((account.age == Age::Fresh).then_some((key, rest)));
                return false;
            }
            self.pending.extend(
                account
                    .refill(now)
                    .map(|reservation| (key, (reservation, now))),
            );
            let state = match account.index.next() {
                SrtcpIndex::COUNT.. => Some(IndexNews::Exhausted),
                NEAR_LIMIT.. => Some(IndexNews::NearLimit),
                _ => None,
            };
            if state > account.told {
                account.told = state;
                news.extend(state.map(|state| (key, state)));
            }
            true
        });
        news
    }

    pub fn keys_near_limit(&self) -> usize {
        self.open
            .values()
            .filter(|account| account.told.is_some())
            .count()
    }

    pub fn writes(&self) -> impl Iterator<Item = Write> {
        self.pending.iter().map(|(key, (reservation, _))| {
            Write::new(Table::Indexes, hex::encode(key.0), Some(reservation))
        })
    }

    /// [`Self::writes`] are on disk.
    pub fn confirm(&mut self) {
        for (key, (reservation, at)) in std::mem::take(&mut self.pending) {
            if let Some(account) = self.open.get_mut(&key) {
                account
                    .index
                    .extend(reservation.limit, reservation.refill_at());
                (account.reserved, account.reserved_at) = (reservation, Some(at));
            }
        }
    }

    pub fn abort(&mut self) {
        self.pending.clear();
    }
}

impl Account {
    fn refill(&self, now: UnixMillis) -> Option<Reservation> {
        if !self.index.needs_refill() && self.age != Age::Due {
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
            ..self.reserved
        })
    }
}

fn random_shuffle() -> Shuffle {
    Shuffle(rand::random())
}

/// A key that the store does not know may have been used before the store was lost or restored.
/// Starting by the clock puts it ahead of moderate use, at the cost of up to an eighth of its range.
fn first_index(now: UnixMillis) -> u32 {
    (Gap {
        elapsed: Duration::from_millis(now.0),
        copied: false,
    }
    .skip(MIN_BLOCK)
        % MAX_SKIP) as u32
}

#[cfg(test)]
mod tests;
