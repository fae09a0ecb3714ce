//! Each key's SRTCP replay state, which outlives its calls, its name and a restart.

mod in_use;
mod marks;
mod parts;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use in_use::{InUse, head_row};
use marks::Marks;
use parts::PartNumber;

use super::entry::KeyVersion;
use crate::{
    keys::{Fingerprint, Purpose, Service, UnixMillis, decode_hex},
    srtp::{MAX_HISTORY, Spares, StreamTable, WindowSize},
    store::{self, Contents, Table, Write},
};

/// A deleted key's marks are kept this long, in case it is put again.
const ORPHAN_MS: u64 = 24 * 60 * 60 * 1000;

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

/// Filed under each key's receiving fingerprint.
pub(crate) struct ReplayTables {
    spares: Arc<Spares>,
    in_use: HashMap<Fingerprint, InUse>,
    dormant: HashMap<Fingerprint, Marks>,
    /// For the few dormant keys whose marks are in parts.
    dormant_parts: HashMap<Fingerprint, Vec<(PartNumber, Marks)>>,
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
            dormant_parts: HashMap::default(),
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
        for (name, marks) in contents.take::<Marks>(Table::ReplayParts)? {
            let (fingerprint, number) = PartNumber::from_row_name(&name)
                .ok_or_else(|| format!("replay row {name:?} names no part"))?;
            // An earlier release may have deleted the key's own row, which dates its deletion.
            let head = || Marks::head(marks.key(), marks.saved_at);
            self.dormant.entry(fingerprint).or_insert_with(head);
            let parts = self.dormant_parts.entry(fingerprint).or_default();
            parts.push((number, marks));
        }
        Ok(())
    }

    pub(crate) fn table(&mut self, version: &KeyVersion, service: Service) -> Arc<StreamTable> {
        let fingerprint = version.key().receiving_fingerprint(service);
        let wake = || {
            let table = StreamTable::new(&self.spares);
            let is_spk = version.key().purpose == Purpose::Spk;
            let mut entry = InUse::new(table, fingerprint, version.fingerprint, is_spk);
            let head = self.dormant.remove(&fingerprint).map(|marks| (None, marks));
            let parts = self
                .dormant_parts
                .remove(&fingerprint)
                .into_iter()
                .flatten();
            let parts = parts.map(|(number, marks)| (Some(number), marks));
            entry.absorb(head.into_iter().chain(parts).collect());
            entry.announced = HistoryLevel::of(&entry.table);
            entry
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
            if let Some(entry) = self.in_use.get_mut(&fingerprint) {
                writes.extend(entry.new_ssrcs(now));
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

    /// `read` gives every node's rows for each of some keys.
    pub(crate) fn absorb(
        &mut self,
        read: impl FnOnce(&[Fingerprint]) -> Result<Vec<Vec<Write>>, store::Error>,
    ) -> Result<(), store::Error> {
        let Some(wanted) = self.wanted.as_mut().filter(|wanted| !wanted.is_empty()) else {
            return Ok(());
        };
        let keys: Vec<_> = wanted.iter().copied().collect();
        for (key, rows) in keys.iter().zip(read(&keys)?) {
            let Some(in_use) = self.in_use.get_mut(key) else {
                continue;
            };
            let decode = |row: &Write| {
                let own = match row.table() {
                    Table::ReplayParts => PartNumber::from_row_name(row.name()),
                    _ => None,
                };
                Some((own.map(|(_, number)| number), row.decode().ok()??))
            };
            in_use.absorb(rows.iter().filter_map(decode).collect());
        }
        wanted.clear();
        Ok(())
    }

    /// Writes the tables that have changed, and packs away those that no hop uses.
    pub(crate) fn checkpoint(&mut self, now: UnixMillis, writes: &mut Vec<Write>) {
        self.spares.refill(self.in_use.len());
        self.unsaved = HashSet::default();
        let is_shared = self.wanted.is_some();
        self.in_use.retain(|&fingerprint, entry| {
            let is_unused = entry.is_unused();
            let has_changed = entry.table.take_changed();
            if has_changed || is_unused {
                entry.table.make_headroom();
                let level = HistoryLevel::of(&entry.table);
                if level > std::mem::replace(&mut entry.announced, level) {
                    self.risen.push((entry.key, level));
                }
            }
            if has_changed {
                entry.save(is_shared, now, writes);
            }
            // Unpacking a large table for each call would cost too much, so it stays with its key.
            if !is_unused || entry.has_parts() {
                return true;
            }
            let (marks, _) = entry.to_rows(now);
            self.dormant.insert(fingerprint, marks);
            false
        });
    }

    /// The tables in use follow at the next checkpoint.
    pub(crate) fn write_all_again(&mut self, writes: &mut Vec<Write>) {
        self.in_use.values_mut().for_each(InUse::distrust_store);
        for (&fingerprint, marks) in &self.dormant {
            writes.push(head_row(fingerprint, Some(marks)));
        }
        for (&fingerprint, parts) in &self.dormant_parts {
            for (number, marks) in parts {
                writes.push(number.write(fingerprint, Some(marks)));
            }
        }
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
        keys: &HashSet<Fingerprint>,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) {
        self.pack_parts_of_deleted(keys, now, writes);
        let deleted = std::mem::take(&mut self.deleted);
        self.dormant.retain(|&fingerprint, marks| {
            let orphaned_at = match marks.orphaned_at {
                _ if keys.contains(&marks.key()) => None,
                Some(at) if !deleted.contains(&marks.key()) => Some(at),
                _ => Some(now),
            };
            if orphaned_at.is_some_and(|at| now.0 > at.0 + ORPHAN_MS) {
                writes.push(head_row(fingerprint, None));
                let parts = self
                    .dormant_parts
                    .remove(&fingerprint)
                    .into_iter()
                    .flatten();
                writes.extend(parts.map(|(number, _)| number.write(fingerprint, None)));
                return false;
            }
            if std::mem::replace(&mut marks.orphaned_at, orphaned_at) != orphaned_at {
                writes.push(head_row(fingerprint, Some(marks)));
            }
            true
        });
    }

    fn pack_parts_of_deleted(
        &mut self,
        keys: &HashSet<Fingerprint>,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) {
        let is_deleted = |entry: &mut InUse| {
            entry.has_parts() && !keys.contains(&entry.key) && entry.is_unused()
        };
        for (fingerprint, mut entry) in self.in_use.extract_if(|_, entry| is_deleted(entry)) {
            entry.save(self.wanted.is_some(), now, writes);
            let (head, parts) = entry.to_rows(now);
            self.dormant.insert(fingerprint, head);
            self.dormant_parts.insert(fingerprint, parts);
        }
    }
}
