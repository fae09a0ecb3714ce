//! Reads the calls of shards that this node holds and does not yet run.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    ClusterWriter,
    layout::{self, Shard},
};
use crate::{
    cluster::etcd::{BULK_TIMEOUT, Read, Row},
    store::{Contents, Error, StoredCalls, Table, row_name},
};

impl ClusterWriter {
    /// Names the calls that a successor is to resume first. The next [`Self::flush`] writes them.
    pub(crate) fn set_busy_calls(&mut self, calls: &[impl serde::Serialize]) {
        self.backlog.set_busy_calls(layout::json(&calls));
    }

    /// What a node last gave to [`Self::set_busy_calls`].
    pub(crate) fn busy_calls_of(&mut self, node: &str) -> Result<Vec<String>, Error> {
        self.finish_new_shards()?;
        let found = self.read([Read::Row(layout::busy_key(node))].into_iter(), 1)?;
        let list = found.iter().flatten().next();
        let list = list.and_then(|row| serde_json::from_slice(&row.value).ok());
        Ok(list.unwrap_or_default())
    }

    /// Reads some of [`Self::busy_calls_of`] ahead of the rest of their shards.
    pub(crate) fn load_calls(&mut self, calls: &[String]) -> Result<StoredCalls, Error> {
        let (new, view) = (self.new_shards(), self.cluster.view());
        let located = calls.iter().filter_map(|call| {
            let shard = view.owner(&row_name::of_call(call))?.shard;
            new.contains(&shard).then(|| (call, shard.prefix()))
        });
        let located: Vec<_> = located.collect();
        drop(view);
        let reads = located.iter().flat_map(|(call, prefix)| {
            let key = |table| layout::row_key(prefix, table, &row_name::of_call(call));
            [
                Read::Row(key(Table::Calls)),
                Read::Row(key(Table::CallCheckpoints)),
                Read::Prefix(key(Table::Legs) + "/"),
                Read::Prefix(key(Table::LegCheckpoints) + "/"),
            ]
        });
        let mut found = self.read(reads, BULK_TIMEOUT)?.into_iter();
        let stored = located.into_iter().map(|(call, prefix)| {
            let rows: Vec<Row> = found.by_ref().take(4).flatten().collect();
            let mut contents = Contents::default();
            self.unpack(&prefix, rows, &mut contents);
            (call.clone(), contents)
        });
        Ok(stored.collect())
    }

    /// Reads all their calls. From now on they count as running.
    pub(crate) fn load_new_shards(&mut self) -> Result<StoredCalls, Error> {
        self.finish_new_shards()?;
        let new = self.new_shards();
        let calls = self.read_shards(&new)?;
        self.loaded.extend(new);
        Ok(calls)
    }

    /// Those of `calls` that were created on this node, and not taken over.
    pub(crate) fn created_here(&self, calls: &StoredCalls) -> BTreeSet<String> {
        let view = self.cluster.view();
        let own = self.assignment.shards.first();
        let names = calls.iter().map(|(name, _)| name);
        let is_own =
            |name: &&String| view.owner(&row_name::of_call(name)).map(|it| &it.shard) == own;
        names.filter(is_own).cloned().collect()
    }

    pub(super) fn read_shards(&mut self, shards: &[Shard]) -> Result<StoredCalls, Error> {
        let mut contents = Contents::default();
        for shard in shards {
            let (rows, _) = self.checked(self.cluster.etcd.get_all(&shard.prefix()))?;
            self.unpack(&shard.prefix(), rows, &mut contents);
        }
        let mut calls = BTreeMap::<String, Contents>::new();
        for (table, rows) in contents.0 {
            for row in rows {
                let call = calls.entry(row_name::call(&row.0)).or_default();
                call.0.entry(table).or_default().push(row);
            }
        }
        Ok(calls.into_iter().collect())
    }

    fn new_shards(&self) -> Vec<Shard> {
        let shards = self.assignment.shards.iter().copied();
        shards.filter(|it| !self.loaded.contains(it)).collect()
    }

    /// A change that is staged in one shard may concern the calls of another.
    fn finish_new_shards(&mut self) -> Result<(), Error> {
        let mut shards = self.new_shards().into_iter();
        let finished = shards.try_for_each(|shard| self.finish_staged(shard));
        self.checked(finished)
    }
}
