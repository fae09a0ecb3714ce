//! The rows, leases and history of an in-memory etcd.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    cluster::etcd::{Compare, Done, LeaseId, Op, Revision, Row},
    store::Error,
};

/// All that a snapshot holds.
#[derive(Clone)]
pub(crate) struct Keyspace {
    pub revision: Revision,
    rows: BTreeMap<String, (Row, LeaseId)>,
    leases: BTreeSet<i64>,
    /// Each change after `compacted`, and whether it was a deletion.
    history: Vec<(Row, bool)>,
    compacted: Revision,
}

impl Default for Keyspace {
    fn default() -> Self {
        Self {
            revision: 1,
            rows: BTreeMap::new(),
            leases: BTreeSet::new(),
            history: Vec::new(),
            compacted: 0,
        }
    }
}

impl Keyspace {
    pub(crate) fn get(&self, key: &str) -> Option<Row> {
        self.rows.get(key).map(|(row, _)| row.clone())
    }

    pub(crate) fn get_all(&self, prefix: &str) -> Vec<Row> {
        let rows = self.rows.values().map(|(row, _)| row);
        let found = rows.filter(|row| row.key.starts_with(prefix));
        found.cloned().collect()
    }

    /// `None` if some of them have been compacted.
    pub(crate) fn changes(&self, prefix: &str, after: Revision) -> Option<Vec<(Row, bool)>> {
        if after < self.compacted {
            return None;
        }
        let history = self.history.iter();
        let found = history.filter(|(row, _)| row.revision > after && row.key.starts_with(prefix));
        Some(found.cloned().collect())
    }

    /// Does what `etcdutl snapshot restore` does with `--bump-revision` and `--mark-compacted`.
    pub(crate) fn bump_revision(&mut self, amount: Revision) {
        self.revision += amount;
        self.compact();
    }

    pub(crate) fn compact(&mut self) {
        self.compacted = self.revision;
        self.history.clear();
    }

    /// The bytes of every key and value that has not been compacted away.
    pub(crate) fn size(&self) -> u64 {
        let rows = self.rows.values().map(|(row, _)| row);
        let older = rows.filter(|row| row.revision <= self.compacted);
        let kept = older.chain(self.history.iter().map(|(row, _)| row));
        kept.map(|row| (row.key.len() + row.value.len()) as u64)
            .sum()
    }

    pub(crate) fn transact(
        &mut self,
        compares: &[Compare],
        ops: &[Op],
    ) -> Result<Option<Done>, Error> {
        if !compares.iter().all(|compare| self.holds(compare)) {
            return Ok(None);
        }
        // etcd makes its checks and all nested compares before it writes anything.
        let mut swapped = Vec::new();
        for op in ops {
            swapped.push(match op {
                Op::Put(_, _, lease) if *lease != LeaseId::default() && !self.has_lease(*lease) => {
                    return Err(Error::Etcd("requested lease not found".into()));
                }
                Op::Swap(rows) => rows.iter().all(|(key, at, _)| self.revision_of(key) == *at),
                _ => false,
            });
        }
        for (op, &is_swapped) in ops.iter().zip(&swapped) {
            match op {
                Op::Put(key, value, lease) => self.put(key, value, *lease),
                Op::Delete(key) => self.delete(|row, _| row.key == *key),
                Op::DeleteAll(prefix) => self.delete(|row, _| row.key.starts_with(prefix)),
                Op::Swap(rows) if is_swapped => {
                    for (key, _, value) in rows {
                        self.put(key, value, LeaseId::default());
                    }
                }
                Op::Swap(_) => {}
            }
        }
        self.end_revision();
        let revision = self.revision;
        Ok(Some(Done { revision, swapped }))
    }

    pub(crate) fn grant(&mut self) -> LeaseId {
        let id = rand::random_range(1..i64::MAX);
        self.leases.insert(id);
        LeaseId(id)
    }

    pub(crate) fn has_lease(&self, lease: LeaseId) -> bool {
        self.leases.contains(&lease.0)
    }

    pub(crate) fn lease_of(&self, key: &str) -> Option<LeaseId> {
        self.rows.get(key).map(|(_, lease)| *lease)
    }

    pub(crate) fn revoke(&mut self, lease: LeaseId) {
        if self.leases.remove(&lease.0) {
            self.delete(|_, attached| attached == lease);
            self.end_revision();
        }
    }

    fn holds(&self, compare: &Compare) -> bool {
        match compare {
            Compare::At(key, revision) => self.revision_of(key) == *revision,
            Compare::NotAfter(key, revision) => self.revision_of(key) <= *revision,
            Compare::NoneAfter(prefix, revision) => {
                let rows = self.get_all(prefix);
                rows.iter().all(|row| row.revision <= *revision)
            }
            Compare::Leased(key, lease) => self.lease_of(key).unwrap_or_default() == *lease,
        }
    }

    fn revision_of(&self, key: &str) -> Revision {
        self.rows.get(key).map_or(0, |(row, _)| row.revision)
    }

    fn put(&mut self, key: &str, value: &[u8], lease: LeaseId) {
        let revision = self.revision + 1;
        let old = self.get(key);
        let row = Row {
            key: key.into(),
            value: value.into(),
            revision,
            created: old.as_ref().map_or(revision, |old| old.created),
            version: old.map_or(1, |old| old.version + 1),
        };
        self.history.push((row.clone(), false));
        self.rows.insert(key.into(), (row, lease));
    }

    fn delete(&mut self, selects: impl Fn(&Row, LeaseId) -> bool) {
        let deleted = self
            .rows
            .extract_if(.., |_, (row, lease)| selects(row, *lease));
        for (key, _) in deleted {
            let row = Row {
                key,
                revision: self.revision + 1,
                ..Row::default()
            };
            self.history.push((row, true));
        }
    }

    /// The revision rises only if something has changed.
    fn end_revision(&mut self) {
        if let Some((last, _)) = self.history.last() {
            self.revision = last.revision;
        }
    }
}
