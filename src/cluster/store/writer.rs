//! A node's hold on its shards, and the fence that guards every write.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use super::{
    Cluster, WatchBatch,
    layout::{self, Node, Shard, ShardAssignment},
    lock,
    restores::{Evidence, RESTORE_ROW},
    view::Change,
};
use crate::{
    cluster::etcd::{Compare, Done, LeaseId, Op, Read, Revision, Row},
    store::{Contents, Error, Table, row::Value},
};

pub struct ClusterWriter {
    pub(super) cluster: Arc<Cluster>,
    pub(super) holding: ShardAssignment,
    /// The revision of the holding. `None` from a failed request until [`Self::refence`].
    pub(super) fence: Option<Revision>,
    failed_at: Option<Instant>,
    /// The shards whose calls this node is running.
    pub(super) loaded: BTreeSet<Shard>,
    /// Rows of calls that etcd may have otherwise than this node does.
    pub(super) in_doubt: BTreeSet<(Table, String)>,
    /// Checkpoints and replay marks that are yet to be written.
    pub(super) backlog: BTreeMap<(Table, String), Option<Value>>,
    /// The calls that a successor is to resume first, if etcd has another list.
    pub(super) busy: Option<Vec<u8>>,
    pub(super) marks_lease: Option<(LeaseId, Instant)>,
    /// etcd refused the last checkpoints for lack of room.
    pub(super) is_full: bool,
    /// Since when each holding of a node that is gone has been free to take.
    pub(super) orphaned_at: BTreeMap<String, Instant>,
    /// The lease is to outlast the process.
    pub(super) lingers: bool,
    _folder_lock: File,
}

impl ClusterWriter {
    pub(super) fn new(cluster: Arc<Cluster>, node: Node, folder_lock: File) -> Self {
        Self {
            cluster,
            holding: ShardAssignment {
                run: node.run,
                site: node.site,
                ..ShardAssignment::default()
            },
            fence: None,
            failed_at: None,
            loaded: BTreeSet::new(),
            in_doubt: BTreeSet::new(),
            backlog: BTreeMap::new(),
            busy: None,
            marks_lease: None,
            is_full: false,
            orphaned_at: BTreeMap::new(),
            lingers: false,
            _folder_lock: folder_lock,
        }
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
    }

    pub fn is_ready(&self) -> bool {
        self.fence.is_some() && self.cluster.is_in_contact()
    }

    /// Whether it is not ready, and etcd has answered since the last failure.
    pub fn may_recover(&self) -> bool {
        let contact = self.cluster.contact();
        self.fence.is_none() && contact.is_some_and(|(last, _)| Some(last) > self.failed_at)
    }

    pub fn is_seated(&self) -> bool {
        self.holding.seated
    }

    /// Takes in what the watch has brought. Follow it with [`Self::mark_applied`].
    pub fn take_news(&mut self) -> WatchBatch {
        let (mut news, mut view) = (WatchBatch::default(), self.cluster.view_mut());
        for update in self.cluster.watcher.take() {
            view.apply(update, &mut news);
        }
        self.cluster.notice_restore_row(view.revision(RESTORE_ROW));
        news.has_lost_writes = self.cluster.has_lost_writes.swap(false, Ordering::SeqCst);
        let stored = view.revision(&self.holding_key());
        self.fence = self.fence.filter(|&fence| fence == stored);
        news
    }

    /// Whether the news is that another node, or another process of this name, has the holding.
    pub fn is_replaced(&self) -> bool {
        let view = self.cluster.view();
        let stored = view.holdings.get(&self.cluster.name);
        stored.is_none_or(|stored| stored.run != self.holding.run)
    }

    /// True once, if it [`Self::is_replaced`]. This takes no write, which may never succeed again.
    pub fn notice_replacement(&mut self) -> bool {
        let is_news = !self.loaded.is_empty() && self.is_replaced();
        if is_news {
            self.forget_calls();
            self.holding.seated = false;
        }
        is_news
    }

    /// The news has been acted on, so requests that wait for it may go ahead.
    pub fn mark_applied(&self) {
        *lock(&self.cluster.settled) = self.cluster.view().applied;
        self.cluster.has_settled.notify_all();
    }

    /// The rows of this node's own tables.
    pub fn read_own_rows(&self) -> Result<Contents, Error> {
        let (prefix, mut contents) = (layout::node_prefix(&self.cluster.name), Contents::default());
        let (rows, _) = self.cluster.etcd.get_all(&prefix)?;
        self.unpack(&prefix, rows, &mut contents);
        Ok(contents)
    }

    /// Moves the fence, so that no request whose outcome is unknown can still take effect, and
    /// waits until the news covers them all. Calls `give_up` first if the calls have moved away.
    pub fn refence(&mut self, give_up: impl FnOnce()) -> Result<(), Error> {
        let (cluster, key) = (self.cluster.clone(), self.holding_key());
        let (row, _) = self.checked(cluster.etcd.get(&key, cluster.etcd.timeout()))?;
        let mut holding: ShardAssignment = serde_json::from_slice(&row.value).unwrap_or_default();
        let keeps_all = self.loaded.iter().all(|it| holding.shards.contains(it));
        if holding.run != self.holding.run || !keeps_all {
            give_up();
            self.forget_calls();
        }
        holding.seated &= holding.site == self.holding.site;
        self.holding.seated = holding.seated;
        (holding.run, holding.site) = (self.holding.run, self.holding.site.clone());
        if holding.shards.is_empty() {
            holding.shards.push(Shard(rand::random()));
        }
        let lease = lock(&cluster.presence).lease.unwrap_or(LeaseId(-1));
        let named = Compare::Leased(cluster.node_key(), lease);
        self.fence = Some(row.revision);
        let outcome = self
            .rewrite(holding, vec![named], Vec::new())
            .and_then(|at| {
                self.finish_staged(self.holding.shards[0])?;
                cluster.watcher.await_revision(at, cluster.etcd.timeout())
            });
        self.checked(outcome)
    }

    /// Takes the operator's word that etcd has been restored. The next [`Self::refence`] records it.
    pub fn assume_restore(&self) {
        self.cluster.note_restore(Evidence::Operator);
    }

    /// Tells the other nodes of a restore that this one has learnt of. Writing the holding also
    /// shows nodes which start later that its calls have been seen to.
    pub fn record_restore(&mut self) -> Result<(), Error> {
        if lock(&self.cluster.restores).is_unrecorded() {
            self.rewrite(self.holding.clone(), Vec::new(), Vec::new())?;
        }
        Ok(())
    }

    /// Tells the others at once what [`Cluster::report`] has said.
    pub fn publish(&mut self) -> Result<(), Error> {
        self.checked(self.cluster.publish())
    }

    /// Runs a transaction if this node still has its holding.
    pub(super) fn fenced(&mut self, mut guards: Vec<Compare>, ops: &[Op]) -> Result<Done, Error> {
        let fence = self.fence.filter(|_| self.cluster.is_in_contact());
        let only_fenced = guards.is_empty();
        guards.push(Compare::At(
            self.holding_key(),
            fence.ok_or(Error::OutOfContact)?,
        ));
        let seen = self.cluster.watcher.revision();
        match self.checked(self.cluster.etcd.transact(&guards, ops))? {
            Some(done) => {
                // This write may bring calls here before the next beat has looked.
                self.cluster.notice_lost_writes(seen, done.revision);
                Ok(done)
            }
            None if only_fenced => self.checked(Err(Error::Contended)),
            // If it was the fence that failed, the watch is about to say so.
            None => Err(Error::Contended),
        }
    }

    /// Like [`Self::fenced`], and it leaves a witness. Check the last one first, which it replaces.
    pub(super) fn fenced_with_witness(
        &mut self,
        guards: Vec<Compare>,
        ops: &[Op],
    ) -> Result<Done, Error> {
        let witness = self.checked(self.cluster.witness_write())?;
        let done = self.fenced(guards, &[ops, &witness.ops].concat())?;
        lock(&self.cluster.restores).confirm(&witness, done.revision);
        if witness.has_restore_row {
            self.cluster.view_mut().record_own(Change {
                key: RESTORE_ROW.into(),
                value: Some(Value::default()),
                revision: done.revision,
            });
        }
        Ok(done)
    }

    /// `patience` multiplies the timeout.
    pub(super) fn read(
        &mut self,
        reads: impl Iterator<Item = Read>,
        patience: u32,
    ) -> Result<Vec<Vec<Row>>, Error> {
        let (reads, etcd) = (reads.collect::<Vec<_>>(), &self.cluster.etcd);
        if !self.is_ready() {
            return Err(Error::OutOfContact);
        }
        self.checked(etcd.read(&reads, etcd.timeout() * patience))
    }

    /// After a failure, nothing is written until [`Self::refence`].
    pub(super) fn checked<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| {
            (self.fence, self.failed_at) = (None, Some(self.cluster.clock.now()));
            *lock(&self.cluster.fault) = Some(error.to_string());
        })
    }

    pub(super) fn holding_key(&self) -> String {
        format!("{}{}", layout::HOLDINGS, self.cluster.name)
    }

    pub(super) fn forget_calls(&mut self) {
        self.loaded.clear();
        self.in_doubt.clear();
        self.backlog
            .retain(|(table, _), _| *table == Table::ReplayMarks);
    }

    /// Writes this node's holding and `others`.
    pub(super) fn rewrite(
        &mut self,
        holding: ShardAssignment,
        guards: Vec<Compare>,
        mut others: Vec<(String, Option<ShardAssignment>)>,
    ) -> Result<Revision, Error> {
        let mut ops = vec![Op::put(layout::HEAD, Vec::new())];
        others.push((self.holding_key(), Some(holding.clone())));
        let rows = others.into_iter();
        let rows: Vec<_> = rows
            .map(|(key, holding)| (key, holding.as_ref().map(layout::json)))
            .collect();
        ops.extend(rows.iter().cloned().map(|(key, value)| Op::set(key, value)));
        let witnessed = self.cluster.witnessed();
        let witness = self.read([Read::Row(self.cluster.witness_key())].into_iter(), 1)?;
        let found = witness
            .iter()
            .flatten()
            .next()
            .map_or(0, |row| row.revision);
        self.cluster.notice_lost_writes(witnessed, found);
        let revision = self.fenced_with_witness(guards, &ops)?.revision;
        for (key, value) in rows {
            self.cluster.view_mut().record_own(Change {
                key,
                value: value.map(Into::into),
                revision,
            });
        }
        self.loaded.retain(|shard| holding.shards.contains(shard));
        (self.holding, self.fence) = (holding, Some(revision));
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
        self.cluster.end(!self.lingers);
    }
}
