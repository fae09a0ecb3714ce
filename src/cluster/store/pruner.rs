//! Raises the cluster's base, and deletes the index rows that it covers.
//!
//! The node that raises the base then makes a *pass* over all rows, in short steps. What a pass
//! misses, because of a collision or because its node stops, is left to the next.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashSet;

use super::{
    Cluster, layout, lock,
    pruned::{self, ArchiveRow, PruningRow},
};
use crate::{
    cluster::etcd::{BULK_TIMEOUT, Compare, Op, Read, Row, portions},
    keys::{Fingerprint, UnixMillis, decode_hex},
    store::{
        Error,
        ledger::{Base, Bucket, Progress},
    },
};

const FIRST_LOOK: Duration = Duration::from_secs(60);
const LOOK_INTERVAL: Duration = Duration::from_secs(3600);
const PASS_INTERVAL_MS: u64 = 6 * 3600 * 1000;
const STEP_INTERVAL: Duration = Duration::from_millis(500);
/// A step reads as many buckets as hold about this many rows, and at least one.
const ROWS_PER_STEP: usize = 1000;
/// Each takes one of a transaction's compares.
const MAX_BUCKETS_PER_STEP: usize = 32;

/// One node's share in the pruning. It runs on the thread that writes.
pub(crate) struct Pruner {
    cluster: Arc<Cluster>,
    due: Instant,
    pass: Option<Pass>,
    /// A base that was raised at a time still to come, and since when it has stood so.
    future_base: Option<(Base, Instant)>,
}

struct Pass {
    /// The numbers of the buckets that are left. They count round from a random one.
    buckets: Range<usize>,
    buckets_per_step: usize,
    /// A key that is still held keeps its row, so that a restore can put it in doubt.
    held: HashSet<Fingerprint>,
    deleted: usize,
}

impl Pruner {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            due: cluster.clock.now() + FIRST_LOOK,
            cluster,
            pass: None,
            future_base: None,
        }
    }

    /// Does what is due. Pruning begins when no node of an earlier release has been seen for
    /// `wait`. About once an hour, it returns the base.
    pub(crate) fn poll(
        &mut self,
        wait: Duration,
        now: UnixMillis,
        held_keys: impl FnOnce() -> HashSet<Fingerprint>,
    ) -> Option<Base> {
        if self.cluster.clock.now() < self.due || lock(&self.cluster.restores).is_unrecorded() {
            return None;
        }
        let outcome = match self.pass.take() {
            Some(pass) => self.step(pass).map(|()| None),
            None => self.look(wait, now, held_keys),
        };
        let pause = match self.pass {
            Some(_) => STEP_INTERVAL,
            None => LOOK_INTERVAL,
        };
        self.due = self.cluster.clock.now() + pause;
        match outcome {
            Ok(base) => base,
            Err(Error::Contended) => None,
            Err(error) => {
                tracing::warn!(%error, "cannot prune index rows; trying again later");
                None
            }
        }
    }

    /// Stores what has become of the wait or the base, and starts a pass if it has raised the base.
    fn look(
        &mut self,
        wait: Duration,
        now: UnixMillis,
        held_keys: impl FnOnce() -> HashSet<Fingerprint>,
    ) -> Result<Option<Base>, Error> {
        let cluster = &*self.cluster;
        let row = PruningRow::read(cluster)?;
        let waiting = Progress::waiting_from(now);
        if pruned::has_earlier_release(cluster) {
            match row.base() {
                Some(_) => tracing::error!(
                    "a node of an earlier release has returned to a pruned cluster; upgrade it"
                ),
                None => row.replace(cluster, waiting)?,
            }
            return Ok(row.base());
        }
        // If nodes whose dates differ took turns, each turn would add the difference to the base. So
        // the one that is behind waits until nobody else raises it.
        if let Some(base) = row
            .base()
            .filter(|base| base.raised_at.0 > now.0 + PASS_INTERVAL_MS)
        {
            let earlier = self.future_base.filter(|(seen, _)| *seen == base);
            let since = earlier.map_or(cluster.clock.now(), |(_, since)| since);
            self.future_base = Some((base, since));
            if earlier.is_none() {
                tracing::warn!(
                    "another node's date is hours ahead of this one's; check the clocks"
                );
            }
            if cluster.clock.now() < since + Duration::from_millis(2 * PASS_INTERVAL_MS) {
                return Ok(Some(base));
            }
        }
        let is_fresh = |base: Base| now.0.abs_diff(base.raised_at.0) < PASS_INTERVAL_MS;
        let progress = row.progress.unwrap_or(waiting).advanced(wait, now);
        let is_due = !row.base().is_some_and(is_fresh) || row.awaits_renewal();
        if !is_due || row.progress == Some(progress) {
            return Ok(row.base());
        }
        row.replace(cluster, progress)?;
        // No pass follows the first base, since an earlier release may be joining at this moment.
        if row.base().is_some() {
            let first = rand::random_range(0..Bucket::COUNT);
            self.pass = Some(Pass {
                buckets: first..first + Bucket::COUNT,
                buckets_per_step: 1,
                held: held_keys(),
                deleted: 0,
            });
        } else if progress.base.is_some() {
            tracing::info!("index rows are pruned from now on, so the first release cannot join");
        }
        Ok(progress.base)
    }

    fn step(&mut self, mut pass: Pass) -> Result<(), Error> {
        let cluster = &*self.cluster;
        let pruning = PruningRow::read(cluster)?;
        if pruning.awaits_renewal() || pruned::has_earlier_release(cluster) {
            return Ok(());
        }
        match pass.step(cluster, &pruning) {
            Ok(()) | Err(Error::Contended) => {}
            Err(error) => return Err(error),
        }
        if pass.buckets.is_empty() {
            tracing::info!(rows = pass.deleted, "index rows have been pruned");
        } else {
            self.pass = Some(pass);
        }
        Ok(())
    }
}

impl Pass {
    fn step(&mut self, cluster: &Cluster, pruning: &PruningRow) -> Result<(), Error> {
        let numbers = self.buckets.by_ref().take(self.buckets_per_step);
        let buckets: Vec<_> = numbers.map(Bucket::nth).collect();
        let read = |&bucket: &Bucket| Read::Prefix(layout::indexes_prefix(bucket));
        let reads: Vec<_> = buckets.iter().map(read).collect();
        let found = cluster
            .etcd
            .read(&reads, cluster.etcd.timeout() * BULK_TIMEOUT)?;
        let count: usize = found.iter().map(Vec::len).sum();
        let fitting = buckets.len() * ROWS_PER_STEP / count.max(1);
        self.buckets_per_step = fitting.clamp(1, MAX_BUCKETS_PER_STEP);

        let mut compares = pruning.compares();
        let mut deletions = Vec::new();
        for (bucket, rows) in buckets.into_iter().zip(found) {
            let gone = self.archive(cluster, pruning, bucket, &rows)?;
            if let Some(latest) = rows.iter().map(|row| row.revision).max()
                && !gone.is_empty()
            {
                // A node that takes a block meanwhile raises its row above the base.
                compares.push(Compare::NoneAfter(layout::indexes_prefix(bucket), latest));
                deletions.extend(gone.into_iter().map(layout::index_key).map(Op::Delete));
            }
        }
        for portion in portions(&deletions) {
            pruned::transact(cluster, &compares, portion)?;
            self.deleted += portion.len();
        }
        Ok(())
    }

    /// Stores the permutations that must outlast a bucket's rows. Returns the keys whose rows can go.
    fn archive(
        &self,
        cluster: &Cluster,
        pruning: &PruningRow,
        bucket: Bucket,
        rows: &[Row],
    ) -> Result<Vec<Fingerprint>, Error> {
        let base = pruning.base().ok_or(Error::Contended)?;
        let mut gone = Vec::new();
        let mut with_streams = Vec::new();
        for row in rows {
            // A damaged row stays, and is reported when its key is used.
            let (Some(key), Ok(counter)) = (key_of(row), pruning.counter(row)) else {
                continue;
            };
            if counter.is_covered_by(base) && !self.held.contains(&key) {
                match counter.permutation_to_archive() {
                    Some(permutation) => with_streams.push((key, permutation)),
                    None => gone.push(key),
                }
            }
        }
        if !with_streams.is_empty() {
            let mut row = ArchiveRow::read(cluster, bucket)?;
            for (key, permutation) in with_streams {
                if row.archive.set(key, permutation, base) {
                    gone.push(key);
                }
            }
            row.write(cluster, pruning)?;
        }
        Ok(gone)
    }
}

fn key_of(row: &Row) -> Option<Fingerprint> {
    let name = row.key.strip_prefix(layout::INDEXES)?;
    Some(Fingerprint(*decode_hex(name).ok()?))
}

#[cfg(test)]
mod tests;
