//! What the cluster asks of etcd, and the client that asks it.

mod http;
#[cfg(test)]
pub(crate) mod memory;
mod operation;

use std::time::Duration;

pub(crate) use http::{Access, HttpEtcd};
pub(crate) use operation::{
    Compare, LeaseId, MAX_COMPARES, MAX_OPS, MAX_SWAPPED, Op, Read, Revision, Row, portions,
};

use crate::store::Error;

/// A page, or a transaction of full size, may take this many times as long as a small request.
pub(crate) const BULK_TIMEOUT: u32 = 4;

/// A blocking client of etcd, for the keys under one prefix. Every read is linearizable.
pub trait Etcd: Send + Sync {
    /// How long a small request may take.
    fn timeout(&self) -> Duration;

    /// How often the client has left one endpoint for the next.
    fn endpoint_changes(&self) -> usize;

    /// The row, with revision 0 if there is none, and etcd's own revision.
    fn get(&self, key: &str, timeout: Duration) -> Result<(Row, Revision), Error>;

    /// Every row with a prefix, as of one revision.
    fn get_all(&self, prefix: &str) -> Result<(Vec<Row>, Revision), Error>;

    /// The rows that each of `reads` finds. They need not be of one revision.
    fn read(&self, reads: &[Read], timeout: Duration) -> Result<Vec<Vec<Row>>, Error>;

    /// Runs a transaction. `None` if a compare failed. After an error the transaction may have
    /// been applied, or may be yet.
    fn transact(&self, compares: &[Compare], ops: &[Op]) -> Result<Option<Done>, Error>;

    /// Like [`Self::transact`], but every version of etcd refuses it when over its quota. It also
    /// writes the row `quota_probe`.
    fn transact_within_quota(
        &self,
        compares: &[Compare],
        ops: &[Op],
        quota_probe: &str,
    ) -> Result<Option<Done>, Error>;

    /// How full the fullest member is, of those that answer.
    fn space(&self) -> Result<Space, Error>;

    /// Starts a lease. Its rows are deleted when it ends.
    fn grant(&self, lifetime: Duration) -> Result<Lease, Error>;

    /// Starts a lease's lifetime again. False if it has run out.
    fn renew(&self, lease: LeaseId, timeout: Duration) -> Result<bool, Error>;

    /// Ends a lease at once.
    fn revoke(&self, lease: LeaseId) -> Result<(), Error>;

    /// Passes on the changes after a revision, whole revisions at a time, while `take` returns
    /// true. Each row comes with whether it was deleted. A batch may be empty.
    fn watch(
        &self,
        prefix: &str,
        after: Revision,
        take: &mut dyn FnMut(Vec<(Row, bool)>) -> bool,
    ) -> Result<WatchEnd, Error>;
}

/// A transaction whose compares held.
pub struct Done {
    pub revision: Revision,
    /// For each operation, whether it was a swap that took place.
    pub swapped: Vec<bool>,
}

/// A lease as etcd has granted it.
pub struct Lease {
    pub id: LeaseId,
    /// Longer than was asked, if that was below etcd's minimum.
    pub lifetime: Duration,
}

/// The size of one member's database, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Space {
    /// Without the pages that compaction has freed, which etcd fills before its file grows.
    pub used: u64,
    /// `None` if the member has no quota.
    pub quota: Option<u64>,
}

impl Space {
    /// The share of the quota that is in use.
    pub fn share(self) -> f64 {
        self.quota
            .map_or(0.0, |quota| self.used as f64 / quota as f64)
    }
}

/// Why a watch has ended.
pub enum WatchEnd {
    /// etcd no longer has the changes that were asked for.
    Compacted,
    Closed,
}
