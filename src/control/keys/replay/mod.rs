//! Each key's SRTCP replay state, which outlives its calls, its name and a restart.

mod marks;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use marks::Marks;

use super::entry::KeyVersion;
use crate::{
    keys::{Fingerprint, Service, UnixMillis, decode_hex},
    srtp::{MAX_HISTORY, Spares, StreamTable, WindowSize},
    store::{self, Contents, Table, Write},
};

/// A deleted key's marks are kept this long, in case it is put again.
const ORPHAN_MS: u64 = 24 * 60 * 60 * 1000;
/// A table sits out one checkpoint for each this many streams, which bounds the rate of writing.
const MARKS_PER_CHECKPOINT: usize = 20_000;
/// A larger table, as a busy SPK has, would make each change too slow, and waits for a checkpoint.
const MAX_SLOTS_SAVED_AT_ONCE: usize = 1024;
/// As many as one row in etcd can hold. The oldest are left out.
const MAX_SHARED_MARKS: usize = 40_000;

/// How near a key is to having more streams than can be remembered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HistoryLevel {
    Ample,
    NearLimit,
    Exhausted,
}

impl HistoryLevel {
    fn of(table: &StreamTable) -> Self {
        if table.has_forgotten() {
            Self::Exhausted
        } else if table.history_len() >= MAX_HISTORY / 4 * 3 {
            Self::NearLimit
        } else {
            Self::Ample
        }
    }
}

struct InUse {
    table: Arc<StreamTable>,
    key: Fingerprint,
    checkpoints_to_skip: usize,
    announced: HistoryLevel,
    /// Calls have moved here since other nodes' marks were last asked for.
    is_outdated: bool,
}

/// Filed under each key's receiving fingerprint.
pub(crate) struct ReplayTables {
    spares: Arc<Spares>,
    in_use: HashMap<Fingerprint, InUse>,
    dormant: HashMap<Fingerprint, Marks>,
    /// In a cluster, the tables that lack other nodes' marks.
    wanted: Option<HashSet<Fingerprint>>,
    /// The tables that hops have been planned on since the last checkpoint.
    unsaved: HashSet<Fingerprint>,
    /// By sending fingerprint, the keys that have been deleted since the last [`Self::prune`].
    deleted: HashSet<Fingerprint>,
    /// By sending fingerprint, the keys whose level has risen since [`Self::take_levels`].
    risen: Vec<(Fingerprint, HistoryLevel)>,
}

impl ReplayTables {
    pub(crate) fn new(window: WindowSize) -> Self {
        Self {
            spares: Spares::new(window),
            in_use: HashMap::default(),
            dormant: HashMap::default(),
            wanted: None,
            unsaved: HashSet::default(),
            deleted: HashSet::default(),
            risen: Vec::new(),
        }
    }

    pub(crate) fn restore(&mut self, contents: &mut Contents) -> Result<(), String> {
        for (name, marks) in contents.take(Table::ReplayMarks)? {
            self.dormant.insert(
                Fingerprint(
                    *decode_hex(&name).map_err(|error| format!("replay row {name:?}: {error}"))?,
                ),
                marks,
            );
        }
        Ok(())
    }

    pub(crate) fn table(&mut self, version: &KeyVersion, service: Service) -> Arc<StreamTable> {
        let fingerprint = version.key().receiving_fingerprint(service);
        let wake = || {
            let table = StreamTable::new(&self.spares);
            if let Some(marks) = self.dormant.remove(&fingerprint) {
                marks.add_to(&table);
            }
            InUse {
                announced: HistoryLevel::of(&table),
                table: Arc::new(table),
                key: version.fingerprint,
                checkpoints_to_skip: 0,
                is_outdated: true,
            }
        };
        let entry = self.in_use.entry(fingerprint).or_insert_with(wake);
        if let Some(wanted) = &mut self.wanted
            && std::mem::take(&mut entry.is_outdated)
        {
            wanted.insert(fingerprint);
        }
        self.unsaved.insert(fingerprint);
        entry.table.clone()
    }

    /// For a change that takes an SSRC of ours out of a leg's row. If no checkpoint had it yet, a
    /// crash would forget it, and our own packets could be sent back to us.
    pub(crate) fn save_new_ssrcs(&mut self, now: UnixMillis, writes: &mut Vec<Write>) {
        for fingerprint in self.unsaved.drain() {
            if let Some(entry) = self.in_use.get(&fingerprint)
                && entry.table.capacity() <= MAX_SLOTS_SAVED_AT_ONCE
            {
                let marks = Marks::of(&entry.table, entry.key, usize::MAX, now);
                let row = hex::encode(fingerprint.0);
                writes.push(Write::new(Table::ReplayMarks, row, Some(&marks)));
            }
        }
    }

    /// From now on, a table that is taken up waits for [`Self::absorb`].
    pub(crate) fn share(&mut self) {
        self.wanted = Some(HashSet::default());
    }

    pub(crate) fn outdate(&mut self) {
        self.in_use
            .values_mut()
            .for_each(|it| it.is_outdated = true);
    }

    /// `read` gives every node's row for each of some keys.
    pub(crate) fn absorb(
        &mut self,
        read: impl FnOnce(&[Fingerprint]) -> Result<Vec<Vec<Write>>, store::Error>,
    ) -> Result<(), store::Error> {
        let Some(wanted) = self.wanted.as_mut().filter(|wanted| !wanted.is_empty()) else {
            return Ok(());
        };
        let keys: Vec<_> = wanted.iter().copied().collect();
        for (key, rows) in keys.iter().zip(read(&keys)?) {
            let Some(in_use) = self.in_use.get(key) else {
                continue;
            };
            for marks in rows.iter().filter_map(|row| row.decode::<Marks>().ok()?) {
                marks.add_to(&in_use.table);
            }
        }
        wanted.clear();
        Ok(())
    }

    /// Writes the tables that have changed, and packs away those that no hop uses. Returns whether
    /// any was put off, which only happens unless `all`.
    pub(crate) fn checkpoint(
        &mut self,
        all: bool,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) -> bool {
        self.spares.refill(self.in_use.len());
        self.unsaved = HashSet::default();
        let most = self
            .wanted
            .as_ref()
            .map_or(usize::MAX, |_| MAX_SHARED_MARKS);
        let mut put_off = false;
        self.in_use.retain(|&fingerprint, entry| {
            let unused =
                Arc::strong_count(&entry.table) == 1 && Arc::get_mut(&mut entry.table).is_some();
            if !(all || unused) && entry.checkpoints_to_skip > 0 {
                entry.checkpoints_to_skip -= 1;
                put_off = true;
                return true;
            }
            let changed = entry.table.take_changed();
            if changed || unused {
                entry.table.make_headroom();
                let level = HistoryLevel::of(&entry.table);
                if level > std::mem::replace(&mut entry.announced, level) {
                    self.risen.push((entry.key, level));
                }
                let marks = Marks::of(&entry.table, entry.key, most, now);
                entry.checkpoints_to_skip = marks.stream_count() / MARKS_PER_CHECKPOINT;
                writes.extend(changed.then(|| {
                    Write::new(Table::ReplayMarks, hex::encode(fingerprint.0), Some(&marks))
                }));
                self.dormant.extend(unused.then_some((fingerprint, marks)));
            }
            !unused
        });
        put_off
    }

    /// The tables in use follow at the next checkpoint.
    pub(crate) fn write_all_again(&self, writes: &mut Vec<Write>) {
        self.in_use
            .values()
            .for_each(|entry| entry.table.mark_changed());
        writes.extend(self.dormant.iter().map(|(fingerprint, marks)| {
            Write::new(Table::ReplayMarks, hex::encode(fingerprint.0), Some(marks))
        }));
    }

    pub(crate) fn take_levels(&mut self) -> Vec<(Fingerprint, HistoryLevel)> {
        std::mem::take(&mut self.risen)
    }

    pub(crate) fn note_deletion(&mut self, key: Fingerprint) {
        self.deleted.insert(key);
    }

    /// Dates the marks whose key is not among `keys`, and forgets those whose key is long gone.
    pub(crate) fn prune(
        &mut self,
        keys: impl Iterator<Item = Fingerprint>,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) {
        let keys: HashSet<_> = keys.collect();
        let deleted = std::mem::take(&mut self.deleted);
        self.dormant.retain(|fingerprint, marks| {
            let row = || hex::encode(fingerprint.0);
            let orphaned_at = match marks.orphaned_at {
                _ if keys.contains(&marks.key()) => None,
                Some(at) if !deleted.contains(&marks.key()) => Some(at),
                _ => Some(now),
            };
            if orphaned_at.is_some_and(|at| now.0 > at.0 + ORPHAN_MS) {
                writes.push(Write::delete(Table::ReplayMarks, row()));
                return false;
            }
            if std::mem::replace(&mut marks.orphaned_at, orphaned_at) != orphaned_at {
                writes.push(Write::new(Table::ReplayMarks, row(), Some(&*marks)));
            }
            true
        });
    }
}
