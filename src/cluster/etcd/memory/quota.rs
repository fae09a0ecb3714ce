//! The quota of an in-memory etcd, as in etcd 3.5.33 and 3.6.14: every put counts, nested or not.

use crate::{cluster::etcd::Op, store::Error};

/// A limit on the size of the keyspace, and the alarm that is raised when it is reached.
#[derive(Default)]
pub(super) struct Quota {
    pub bytes: Option<u64>,
    /// It stays until it is disarmed, even if there is room again.
    pub has_alarm: bool,
}

impl Quota {
    /// Admits a transaction to a keyspace of `size` bytes. Deletions cost nothing.
    pub(super) fn admit(&mut self, size: u64, ops: &[Op]) -> Result<(), Error> {
        let cost = |op: &Op| match op {
            Op::Put(key, value, _) => key.len() + value.len(),
            Op::Swap(rows) => rows
                .iter()
                .map(|(key, _, value)| key.len() + value.len())
                .sum(),
            Op::Delete(_) | Op::DeleteAll(_) => 0,
        };
        let cost = ops.iter().map(cost).sum::<usize>() as u64;
        if cost == 0 {
            return Ok(());
        }
        self.has_alarm |= self.bytes.is_some_and(|quota| size + cost > quota);
        self.admit_lease()
    }

    pub(super) fn admit_lease(&self) -> Result<(), Error> {
        if self.has_alarm {
            return Err(Error::Full);
        }
        Ok(())
    }
}
