//! What etcd keeps in place of the index rows that have been pruned: the base and the archives.

use serde::de::DeserializeOwned;

use super::{Cluster, layout, restores::RESTORE_ROW};
use crate::{
    cluster::etcd::{BULK_TIMEOUT, Compare, Op, Read, Revision, Row},
    store::{
        Error, FORMAT_VERSION,
        ledger::{Archive, Base, Bucket, Progress, Pruned, Reservation},
    },
};

/// The row that holds the base, and the restore row, as they were read.
pub(super) struct PruningRow {
    pub progress: Option<Progress>,
    revision: Revision,
    /// The revision of the restore row.
    restored: Revision,
}

impl PruningRow {
    pub(super) fn new(row: Option<&Row>, restored: Revision) -> Result<Self, Error> {
        Ok(Self {
            progress: row.map(decode).transpose()?,
            revision: row.map_or(0, |row| row.revision),
            restored,
        })
    }

    pub(super) fn read(cluster: &Cluster) -> Result<Self, Error> {
        let reads = [layout::PRUNING, RESTORE_ROW].map(|key| Read::Row(key.into()));
        let found = cluster.etcd.read(&reads, cluster.etcd.timeout())?;
        let row = |position: usize| found.get(position).and_then(|rows| rows.first());
        Self::new(row(0), row(1).map_or(0, |row| row.revision))
    }

    pub(super) fn base(&self) -> Option<Base> {
        self.progress?.base
    }

    /// Whether the archived permutations are those from before a restore, and so must not be used.
    pub(super) fn awaits_renewal(&self) -> bool {
        self.base().is_some() && self.revision < self.restored
    }

    pub(super) fn is_later_than(&self, other: &Self) -> bool {
        self.revision > other.revision
    }

    /// The condition that the base has not risen, so that no row above it can have been pruned.
    pub(super) fn is_unchanged(&self) -> Compare {
        Compare::At(layout::PRUNING.into(), self.revision)
    }

    /// The conditions that both rows are as they were read.
    pub(super) fn compares(&self) -> Vec<Compare> {
        let restore = Compare::At(RESTORE_ROW.into(), self.restored);
        vec![self.is_unchanged(), restore]
    }

    /// Decodes a row of a key's counter.
    pub(super) fn counter(&self, row: &Row) -> Result<Reservation, Error> {
        let mut stored: Reservation = decode(row)?;
        // The row's own mark would not do, because a node of an older release drops it.
        if row.created < self.restored {
            stored.put_in_doubt();
        }
        if row.revision < self.restored {
            stored.skip_lost_indexes();
        }
        Ok(stored)
    }

    /// Stores `progress`, unless another node has been first. A base comes with the format that
    /// keeps earlier releases from joining.
    pub(super) fn replace(&self, cluster: &Cluster, mut progress: Progress) -> Result<(), Error> {
        if self.awaits_renewal() {
            progress.renew_permutations();
        }
        let mut ops = vec![Op::put(layout::PRUNING, layout::json(&progress))];
        if progress.base.is_some() {
            ops.push(Op::put(layout::FORMAT, layout::json(&FORMAT_VERSION)));
        }
        transact(cluster, &self.compares(), &ops)
    }
}

/// A bucket's archive, as it was read.
pub(super) struct ArchiveRow {
    pub archive: Archive,
    bucket: Bucket,
    revision: Revision,
}

impl ArchiveRow {
    pub(super) fn read(cluster: &Cluster, bucket: Bucket) -> Result<Self, Error> {
        let timeout = cluster.etcd.timeout() * BULK_TIMEOUT;
        let (row, _) = cluster.etcd.get(&layout::archive_key(bucket), timeout)?;
        Ok(Self {
            archive: match row.revision {
                0 => Archive::default(),
                _ => decode(&row)?,
            },
            bucket,
            revision: row.revision,
        })
    }

    /// Stores it, unless it or `pruning` has changed since it was read.
    pub(super) fn write(&self, cluster: &Cluster, pruning: &PruningRow) -> Result<(), Error> {
        let key = layout::archive_key(self.bucket);
        let mut compares = pruning.compares();
        compares.push(Compare::At(key.clone(), self.revision));
        transact(
            cluster,
            &compares,
            &[Op::put(key, layout::json(&self.archive))],
        )
    }
}

/// Whether some living node knows nothing of the base.
pub(super) fn has_earlier_release(cluster: &Cluster) -> bool {
    let view = cluster.view();
    view.nodes()
        .values()
        .any(|node| node.format < FORMAT_VERSION)
}

/// Refuses an embedded store that has been pruned, if some node could not heed its base.
pub(super) fn check_import(cluster: &Cluster, pruned: &Pruned) -> Result<(), Error> {
    if pruned.base().is_some() && has_earlier_release(cluster) {
        return Err(Error::Mismatch(
            "the store has been pruned, and some node is of a release that knows nothing of that; upgrade it first",
        ));
    }
    Ok(())
}

/// Takes in the base and the archives of an embedded store. It can be repeated.
pub(super) fn import(cluster: &Cluster, pruned: &Pruned) -> Result<(), Error> {
    let Some(their_base) = pruned.base() else {
        return Ok(());
    };
    let earlier = PruningRow::read(cluster)?;
    let first = Progress::waiting_from(their_base.raised_at);
    earlier.replace(
        cluster,
        earlier.progress.unwrap_or(first).raised_to(their_base),
    )?;
    let pruning = PruningRow::read(cluster)?;
    let base = pruning.base().ok_or(Error::Contended)?;
    for (&bucket, theirs) in pruned.archives() {
        let mut row = ArchiveRow::read(cluster, bucket)?;
        row.archive.take_in(base, theirs, their_base);
        row.write(cluster, &pruning)?;
    }
    Ok(())
}

/// These writes are safe by their own conditions, whenever they arrive. So they need no fence, and
/// their failure keeps the node from nothing else.
pub(super) fn transact(cluster: &Cluster, compares: &[Compare], ops: &[Op]) -> Result<(), Error> {
    let done = cluster.etcd.transact(compares, ops)?;
    done.map(drop).ok_or(Error::Contended)
}

pub(super) fn decode<T: DeserializeOwned>(row: &Row) -> Result<T, Error> {
    serde_json::from_slice(&row.value)
        .map_err(|_| Error::Etcd(format!("the row {:?} is damaged", row.key)))
}
