//! Writes the checkpoints and replay marks that have gathered. They need not be atomic.
//!
//! They are what fills an etcd, so they alone are subject to its quota. Revocations, index blocks
//! and takeovers go on.

use std::time::Duration;

use super::{ClusterWriter, layout};
use crate::{
    cluster::etcd::{Compare, LeaseId, Op, Revision, portions},
    store::{
        Error, Table,
        row::{Scope, Value},
    },
};

/// Replay marks that have not been written for this long are dropped by etcd.
const MARKS_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
/// The marks of one such period share a lease.
const MARKS_PERIOD: Duration = Duration::from_secs(3600);

impl ClusterWriter {
    /// A full etcd is no error: the backlog stays, and [`Self::is_full`] says so.
    pub fn flush(&mut self) -> Result<(), Error> {
        if self.backlog.is_empty() && self.busy.is_none() && !self.is_full {
            return Ok(());
        }
        let fence = self.fence.filter(|_| self.is_ready());
        let outcome = self.write_backlog(fence.ok_or(Error::OutOfContact)?);
        let is_full = matches!(outcome, Err(Error::Full));
        match (std::mem::replace(&mut self.is_full, is_full), &outcome) {
            (false, Err(error @ Error::Full)) => {
                tracing::error!(%error, "no checkpoint is stored, and no node can start")
            }
            (true, Ok(())) => tracing::info!("etcd has room again"),
            _ => {}
        }
        // etcd has answered, so nothing can land later and the fence may stay.
        if is_full {
            return Ok(());
        }
        self.checked(outcome)
            .inspect_err(|_| self.marks_lease = None)
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    fn write_backlog(&mut self, fence: Revision) -> Result<(), Error> {
        let (lease, cluster) = (self.marks_lease()?, self.cluster.clone());
        let view = cluster.view();
        let op = |((table, name), value): (&(Table, String), &Option<Value>)| {
            let (key, lease) = if table.scope() == Scope::Marks {
                (layout::marks_prefix(name) + &cluster.name, lease)
            } else {
                let shard = view.owner(layout::call_of(name))?.shard;
                let key = layout::row_key(&shard.prefix(), *table, name);
                (self.assignment.shards.contains(&shard)).then_some((key, LeaseId::default()))?
            };
            let Some(value) = value else {
                return Some(Op::Delete(key));
            };
            let value = cluster.seal.close(&key, table.is_sealed(), value);
            Some(Op::Put(key, value, lease))
        };
        let mut ops: Vec<_> = self.backlog.iter().filter_map(op).collect();
        let busy = |list| Op::put(layout::busy_key(&cluster.name), list);
        ops.extend(self.busy.clone().map(busy));
        drop(view);
        let (compares, quota_probe) = (
            [Compare::At(self.assignment_key(), fence)],
            layout::quota_probe_key(&cluster.name),
        );
        // With nothing to write, the quota probe alone shows whether there is room.
        for portion in portions(&ops).chain(ops.is_empty().then_some(&[][..])) {
            let done = cluster
                .etcd
                .transact_within_quota(&compares, portion, &quota_probe)?;
            done.ok_or(Error::Contended)?;
        }
        self.backlog.clear();
        self.busy = None;
        Ok(())
    }

    fn marks_lease(&mut self) -> Result<LeaseId, Error> {
        if let Some((lease, granted_at)) = self.marks_lease
            && self.cluster.clock.since(granted_at) < MARKS_PERIOD
        {
            return Ok(lease);
        }
        let lease = self.cluster.etcd.grant(MARKS_LIFETIME)?;
        self.marks_lease = Some((lease, self.cluster.clock.now()));
        Ok(lease)
    }
}
