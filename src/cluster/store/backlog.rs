//! Writes the checkpoints and replay marks that have gathered. They need not be atomic.
//!
//! They are what fills an etcd, so they are held back when it is nearly full, and every version of
//! etcd applies its quota to them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    Cluster,
    layout::{self, Shard},
};
use crate::{
    cluster::etcd::{Compare, LeaseId, Op, portions},
    store::{
        Error, Table, Write,
        row::{Scope, Value},
    },
};

/// Replay marks that have not been written for this long are dropped by etcd.
const MARKS_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
/// The marks of one such period share a lease.
const MARKS_PERIOD: Duration = Duration::from_secs(3600);

/// What a node has yet to write, and need not write at once.
#[derive(Default)]
pub(super) struct Backlog {
    /// Checkpoints and replay marks. `None` deletes.
    rows: BTreeMap<(Table, String), Option<Value>>,
    /// The calls that a successor is to resume first, if etcd has another list.
    busy_calls: Option<Vec<u8>>,
    /// The lease for replay marks, and when it was granted.
    marks_lease: Option<(LeaseId, Instant)>,
    is_full: bool,
}

impl Backlog {
    /// Keeps the writes that can wait, and returns the rest.
    pub(super) fn defer(&mut self, mut writes: Vec<Write>) -> Vec<Write> {
        let can_wait = |write: &mut Write| match write.table.scope() {
            Scope::Checkpoint => write.value.is_some(),
            scope => scope == Scope::Marks,
        };
        let deferred = writes.extract_if(.., can_wait);
        self.rows
            .extend(deferred.map(|it| ((it.table, it.name), it.value)));
        writes
    }

    /// Drops what waits for the rows that `writes` replace.
    pub(super) fn supersede(&mut self, writes: &[Write]) {
        for write in writes {
            self.rows.remove(&(write.table, write.name.clone()));
        }
    }

    pub(super) fn forget_checkpoints(&mut self) {
        self.rows
            .retain(|(table, _), _| table.scope() == Scope::Marks);
    }

    pub(super) fn set_busy_calls(&mut self, list: Vec<u8>) {
        self.busy_calls = Some(list);
    }

    /// Whether etcd refused the last write for lack of room.
    pub(super) fn is_full(&self) -> bool {
        self.is_full
    }

    /// Whether there is something to write, or a full etcd to try again.
    pub(super) fn is_due(&self) -> bool {
        !self.rows.is_empty() || self.busy_calls.is_some() || self.is_full
    }

    /// Writes all of it if `fence` holds, apart from checkpoints of calls outside `shards`.
    /// A full etcd is no error: the backlog stays, and [`Self::is_full`] says so.
    pub(super) fn flush(
        &mut self,
        cluster: &Cluster,
        shards: &[Shard],
        fence: Compare,
    ) -> Result<(), Error> {
        let outcome = self.write(cluster, shards, fence);
        let was_full = self.is_full;
        self.is_full = matches!(outcome, Err(Error::Full));
        match outcome {
            Ok(()) if was_full => tracing::info!("etcd has room again"),
            Ok(()) => {}
            // etcd has answered, so nothing can land later and the fence may stay.
            Err(Error::Full) if was_full => {}
            Err(error @ Error::Full) => {
                tracing::error!(%error, "no checkpoint is stored, and no node can start")
            }
            Err(error) => {
                self.marks_lease = None;
                return Err(error);
            }
        }
        Ok(())
    }

    fn write(&mut self, cluster: &Cluster, shards: &[Shard], fence: Compare) -> Result<(), Error> {
        let lease = self.marks_lease(cluster)?;
        let view = cluster.view();
        let op = |((table, name), value): (&(Table, String), &Option<Value>)| {
            let (key, lease) = if table.scope() == Scope::Marks {
                (layout::marks_prefix(name) + &cluster.name, lease)
            } else {
                let shard = view.owner(layout::call_of(name))?.shard;
                let key = layout::row_key(&shard.prefix(), *table, name);
                shards
                    .contains(&shard)
                    .then_some((key, LeaseId::default()))?
            };
            let Some(value) = value else {
                return Some(Op::Delete(key));
            };
            let value = cluster.seal.close(&key, table.is_sealed(), value);
            Some(Op::Put(key, value, lease))
        };
        let mut ops: Vec<_> = self.rows.iter().filter_map(op).collect();
        let busy = |list| Op::put(layout::busy_key(&cluster.name), list);
        ops.extend(self.busy_calls.clone().map(busy));
        drop(view);
        let compares = [fence];
        let quota_probe = layout::quota_probe_key(&cluster.name);
        // With nothing to write, the quota probe alone shows whether there is room.
        for portion in portions(&ops).chain(ops.is_empty().then_some(&[][..])) {
            let done = cluster
                .etcd
                .transact_within_quota(&compares, portion, &quota_probe)?;
            done.ok_or(Error::Contended)?;
        }
        self.rows.clear();
        self.busy_calls = None;
        Ok(())
    }

    fn marks_lease(&mut self, cluster: &Cluster) -> Result<LeaseId, Error> {
        if let Some((lease, granted_at)) = self.marks_lease
            && cluster.clock.since(granted_at) < MARKS_PERIOD
        {
            return Ok(lease);
        }
        let lease = cluster.etcd.grant(MARKS_LIFETIME)?.id;
        self.marks_lease = Some((lease, cluster.clock.now()));
        Ok(lease)
    }
}
