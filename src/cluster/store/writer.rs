//! A node's shard assignment, and the fence on which every write is conditional.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use super::{
    Cluster, WatchBatch,
    backlog::Backlog,
    layout::{self, Node, Shard, ShardAssignment},
    lock,
    orphans::Orphans,
    restores::{Evidence, RESTORE_ROW},
    view::Change,
};
use crate::{
    cluster::etcd::{Compare, Done, LeaseId, Op, Read, Revision, Row},
    store::{Contents, Error, Table, row::Value},
};

/// The one writer of a node's rows in etcd.
pub(crate) struct ClusterWriter {
    pub(super) cluster: Arc<Cluster>,
    pub(super) assignment: ShardAssignment,
    /// The revision of the assignment. `None` from a failed request until [`Self::refence`].
    pub(super) fence: Option<Revision>,
    failed_at: Option<Instant>,
    /// The shards whose calls this node is running.
    pub(super) loaded: BTreeSet<Shard>,
    /// For each shard that came in an offer of waiting calls, the runs that could not serve them.
    pub(super) declined_by: BTreeMap<Shard, BTreeSet<u64>>,
    /// Rows of calls that etcd may have otherwise than this node does.
    pub(super) in_doubt: BTreeSet<(Table, String)>,
    pub(super) backlog: Backlog,
    pub(super) orphans: Orphans,
    /// The lease is to outlast the process.
    pub(super) keeps_lease: bool,
    _folder_lock: File,
}

impl ClusterWriter {
    pub(super) fn new(cluster: Arc<Cluster>, node: Node, folder_lock: File) -> Self {
        Self {
            cluster,
            assignment: ShardAssignment {
                run: node.run,
                site: node.site,
                ..ShardAssignment::default()
            },
            fence: None,
            failed_at: None,
            loaded: BTreeSet::new(),
            declined_by: BTreeMap::new(),
            in_doubt: BTreeSet::new(),
            backlog: Backlog::default(),
            orphans: Orphans::default(),
            keeps_lease: false,
            _folder_lock: folder_lock,
        }
    }

    pub(crate) fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
    }

    /// Whether it may write.
    pub(crate) fn is_ready(&self) -> bool {
        self.fence.is_some() && self.cluster.is_in_contact()
    }

    /// Whether it is not ready, and etcd has answered since the last failure.
    pub(crate) fn may_recover(&self) -> bool {
        let contact = self.cluster.contact();
        self.fence.is_none() && contact.is_some_and(|(last, _)| Some(last) > self.failed_at)
    }

    /// Whether this node serves its site's floating address.
    pub(crate) fn is_active(&self) -> bool {
        self.assignment.is_active
    }

    /// Applies to the view what the watch has brought. Follow it with [`Self::mark_applied`].
    pub(crate) fn take_watch_batch(&mut self) -> WatchBatch {
        let mut batch = WatchBatch::default();
        let mut view = self.cluster.view_mut();
        for update in self.cluster.watcher.take() {
            view.apply(update, &mut batch);
        }
        self.cluster.notice_restore_row(view.revision(RESTORE_ROW));
        batch.has_lost_writes = self.cluster.has_lost_writes.swap(false, Ordering::SeqCst);
        let stored = view.revision(&self.assignment_key());
        self.fence = self.fence.filter(|&fence| fence == stored);
        batch
    }

    /// Whether the view shows that another node, or another process of this name, has the shards.
    pub(crate) fn is_replaced(&self) -> bool {
        let view = self.cluster.view();
        let stored = view.assignments.get(&self.cluster.name);
        stored.is_none_or(|stored| stored.run != self.assignment.run)
    }

    /// True once, if it [`Self::is_replaced`]. This takes no write, which may never succeed again.
    pub(crate) fn notice_replacement(&mut self) -> bool {
        let is_new = !self.loaded.is_empty() && self.is_replaced();
        if is_new {
            self.forget_calls();
            self.assignment.is_active = false;
        }
        is_new
    }

    /// Says that the last batch has been acted on, so that requests which wait for it may go ahead.
    pub(crate) fn mark_applied(&self) {
        *lock(&self.cluster.applied) = self.cluster.view().applied;
        self.cluster.has_applied.notify_all();
    }

    /// The rows of this node's own tables.
    pub(crate) fn read_own_rows(&self) -> Result<Contents, Error> {
        let (prefix, mut contents) = (layout::node_prefix(&self.cluster.name), Contents::default());
        let (rows, _) = self.cluster.etcd.get_all(&prefix)?;
        self.unpack(&prefix, rows, &mut contents);
        Ok(contents)
    }

    /// Moves the fence, so that no request whose outcome is unknown can still take effect, and
    /// waits until the watch has passed them all. Calls `give_up` first if the calls have moved away.
    pub(crate) fn refence(&mut self, give_up: impl FnOnce()) -> Result<(), Error> {
        let (cluster, key) = (self.cluster.clone(), self.assignment_key());
        let (row, _) = self.checked(cluster.etcd.get(&key, cluster.etcd.timeout()))?;
        let mut assignment: ShardAssignment =
            serde_json::from_slice(&row.value).unwrap_or_default();
        let keeps_all = self.loaded.iter().all(|it| assignment.shards.contains(it));
        if assignment.run != self.assignment.run || !keeps_all {
            give_up();
            self.forget_calls();
        }
        assignment.is_active &= assignment.site == self.assignment.site;
        self.assignment.is_active = assignment.is_active;
        (assignment.run, assignment.site) = (self.assignment.run, self.assignment.site.clone());
        if assignment.shards.is_empty() {
            assignment.shards.push(Shard(rand::random()));
        }
        let lease = lock(&cluster.presence).lease.unwrap_or(LeaseId(-1));
        let named = Compare::Leased(cluster.node_key(), lease);
        self.fence = Some(row.revision);
        let outcome = self
            .rewrite(assignment, vec![named], Vec::new())
            .and_then(|at| {
                self.finish_staged(self.assignment.shards[0])?;
                cluster.watcher.await_revision(at, cluster.etcd.timeout())
            });
        self.checked(outcome)
    }

    /// Takes the operator's word that etcd has been restored. The next [`Self::refence`] records it.
    pub(crate) fn assume_restore(&self) {
        self.cluster.note_restore(Evidence::Operator);
    }

    /// Tells the other nodes of a restore that this one has learnt of. Writing the assignment also
    /// shows nodes which start later that it has acted on the restore.
    pub(crate) fn record_restore(&mut self) -> Result<(), Error> {
        if lock(&self.cluster.restores).is_unrecorded() {
            self.rewrite(self.assignment.clone(), Vec::new(), Vec::new())?;
        }
        Ok(())
    }

    /// Like [`Self::flush`], unless etcd is nearly full. One that has been full is still tried, to
    /// learn when its alarm has been disarmed.
    pub(crate) fn flush_if_room(&mut self) -> Result<(), Error> {
        if self.cluster.space_use().pauses_checkpoints && !self.is_full() {
            return Ok(());
        }
        self.flush()
    }

    /// Writes the checkpoints and replay marks that have gathered.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        if !self.backlog.is_due() {
            return Ok(());
        }
        let fence = self.fence_compare()?;
        let outcome = self
            .backlog
            .flush(&self.cluster, &self.assignment.shards, fence);
        self.checked(outcome)
    }

    /// Whether etcd had no room for the last [`Self::flush`].
    pub(crate) fn is_full(&self) -> bool {
        self.backlog.is_full()
    }

    /// Tells the others at once what [`Cluster::report`] has said.
    pub(crate) fn publish(&mut self) -> Result<(), Error> {
        self.checked(self.cluster.publish())
    }

    /// Runs a transaction if this node still has its assignment.
    pub(super) fn fenced(&mut self, mut compares: Vec<Compare>, ops: &[Op]) -> Result<Done, Error> {
        let only_fenced = compares.is_empty();
        compares.push(self.fence_compare()?);
        let seen = self.cluster.watcher.revision();
        match self.checked(self.cluster.etcd.transact(&compares, ops))? {
            Some(done) => {
                // This write may bring calls here before the next heartbeat has looked.
                self.cluster.notice_lost_writes(seen, done.revision);
                Ok(done)
            }
            None if only_fenced => self.checked(Err(Error::Contended)),
            // If it was the fence that failed, the watch is about to say so.
            None => Err(Error::Contended),
        }
    }

    /// Like [`Self::fenced`], and it also writes the sentinel. Check the sentinel's revision first.
    pub(super) fn fenced_with_sentinel(
        &mut self,
        compares: Vec<Compare>,
        ops: &[Op],
    ) -> Result<Done, Error> {
        let sentinel = self.checked(self.cluster.sentinel_write())?;
        let done = self.fenced(compares, &[ops, &sentinel.ops].concat())?;
        lock(&self.cluster.restores).confirm(&sentinel, done.revision);
        if sentinel.has_restore_row {
            self.cluster.view_mut().record_own(Change {
                key: RESTORE_ROW.into(),
                value: Some(Value::default()),
                revision: done.revision,
            });
        }
        Ok(done)
    }

    /// Reads rows, unless the writer is not ready.
    pub(super) fn read(
        &mut self,
        reads: impl Iterator<Item = Read>,
        timeout_factor: u32,
    ) -> Result<Vec<Vec<Row>>, Error> {
        let (reads, etcd) = (reads.collect::<Vec<_>>(), &self.cluster.etcd);
        if !self.is_ready() {
            return Err(Error::OutOfContact);
        }
        self.checked(etcd.read(&reads, etcd.timeout() * timeout_factor))
    }

    /// After a failure, nothing is written until [`Self::refence`].
    pub(super) fn checked<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| {
            (self.fence, self.failed_at) = (None, Some(self.cluster.clock.now()));
            *lock(&self.cluster.fault) = Some(error.to_string());
        })
    }

    /// The condition that this node still has its assignment.
    fn fence_compare(&self) -> Result<Compare, Error> {
        match self.fence {
            Some(fence) if self.cluster.is_in_contact() => {
                Ok(Compare::At(self.assignment_key(), fence))
            }
            _ => Err(Error::OutOfContact),
        }
    }

    pub(super) fn assignment_key(&self) -> String {
        format!("{}{}", layout::ASSIGNMENTS, self.cluster.name)
    }

    pub(super) fn forget_calls(&mut self) {
        self.loaded.clear();
        self.in_doubt.clear();
        self.backlog.forget_checkpoints();
    }

    /// Writes this node's assignment and `others`.
    pub(super) fn rewrite(
        &mut self,
        assignment: ShardAssignment,
        compares: Vec<Compare>,
        mut others: Vec<(String, Option<ShardAssignment>)>,
    ) -> Result<Revision, Error> {
        let mut ops = vec![Op::put(layout::HEAD, Vec::new())];
        others.push((self.assignment_key(), Some(assignment.clone())));
        let rows = others.into_iter();
        let rows: Vec<_> = rows
            .map(|(key, assignment)| (key, assignment.as_ref().map(layout::json)))
            .collect();
        ops.extend(rows.iter().cloned().map(|(key, value)| Op::set(key, value)));
        let sentinel_revision = self.cluster.sentinel_revision();
        let sentinel = self.read([Read::Row(self.cluster.sentinel_key())].into_iter(), 1)?;
        let found = sentinel
            .iter()
            .flatten()
            .next()
            .map_or(0, |row| row.revision);
        self.cluster.notice_lost_writes(sentinel_revision, found);
        let revision = self.fenced_with_sentinel(compares, &ops)?.revision;
        for (key, value) in rows {
            self.cluster.view_mut().record_own(Change {
                key,
                value: value.map(Into::into),
                revision,
            });
        }
        self.loaded
            .retain(|shard| assignment.shards.contains(shard));
        self.declined_by
            .retain(|shard, _| assignment.shards.contains(shard));
        (self.assignment, self.fence) = (assignment, Some(revision));
        Ok(revision)
    }

    pub(super) fn unpack(&self, prefix: &str, rows: Vec<Row>, into: &mut Contents) {
        for row in rows {
            let Some((table, name)) = layout::split_row_key(prefix, &row.key) else {
                continue;
            };
            match self
                .cluster
                .seal
                .open(&row.key, table.is_sealed(), row.value)
            {
                Some(value) => into.0.entry(table).or_default().push((name.into(), value)),
                None => tracing::error!(
                    row = row.key,
                    "a row in etcd fails its check, and is left out"
                ),
            }
        }
    }
}

impl Drop for ClusterWriter {
    fn drop(&mut self) {
        self.cluster.end(!self.keeps_lease);
    }
}
