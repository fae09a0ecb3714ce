//! What a node fetches before it uses a key: a block of SRTCP indexes, and the replay marks.

use std::sync::atomic::Ordering;

use super::{ClusterWriter, layout, restores::RESTORE_ROW};
use crate::{
    cluster::etcd::{BULK_TIMEOUT, MAX_SWAPPED, Op, Read, Revision, Row, portions},
    keys::Fingerprint,
    store::{
        Error, Ledger, Table, Write,
        ledger::{BlockRequest, Reservation},
    },
};

/// A round is lost only to another node that took a block of one of the keys meanwhile.
const ROUNDS: usize = 16;

/// A request for a block, and its key's counter as it was read.
struct CounterUpdate {
    request: BlockRequest,
    stored: Option<Reservation>,
    revision: Revision,
}

impl CounterUpdate {
    /// `restored` is the revision of the restore row.
    fn new(request: BlockRequest, row: Option<Row>, restored: Revision) -> Result<Self, Error> {
        let decode = |row: &Row| {
            let mut stored: Reservation = serde_json::from_slice(&row.value)
                .map_err(|_| Error::Etcd(format!("the row {:?} is damaged", row.key)))?;
            // The row's own mark would not do, because a node of an older release drops it.
            if row.created < restored {
                stored.put_in_doubt();
            }
            if row.revision < restored {
                stored.skip_lost_indexes();
            }
            Ok(stored)
        };
        Ok(Self {
            request,
            stored: row.as_ref().map(decode).transpose()?,
            revision: row.map_or(0, |row| row.revision),
        })
    }

    fn swap(&self) -> (String, Revision, Vec<u8>) {
        let taken = layout::json(&self.request.above(self.stored).1);
        (layout::index_key(self.request.key), self.revision, taken)
    }
}

impl ClusterWriter {
    /// Takes a block for every key that `ledger` wants one for, above all that any node has had.
    /// A request with an unknown outcome can only waste a block.
    pub(crate) fn reserve(&mut self, ledger: &mut Ledger) -> Result<(), Error> {
        let mut open = ledger.take_requests();
        for _ in 0..ROUNDS {
            if open.is_empty() {
                break;
            }
            self.record_restore()?;
            open = self.try_reserve(open, ledger)?;
        }
        open.is_empty().then_some(()).ok_or(Error::Contended)
    }

    /// Every node's rows of [`Table::ReplayMarks`], for each of `keys`.
    pub(crate) fn read_marks(&mut self, keys: &[Fingerprint]) -> Result<Vec<Vec<Write>>, Error> {
        let prefix = |key: &Fingerprint| layout::marks_prefix(&hex::encode(key.0));
        let write = |row: Row| Write {
            table: Table::ReplayMarks,
            name: row.key,
            value: Some(row.value.into()),
        };
        let found = self.read(keys.iter().map(prefix).map(Read::Prefix), BULK_TIMEOUT)?;
        let writes = |rows: Vec<Row>| rows.into_iter().map(write).collect();
        Ok(found.into_iter().map(writes).collect())
    }

    /// Returns the requests that another node has got in the way of. The counters are swapped in
    /// groups, because a transaction for each would cost etcd twice as much.
    fn try_reserve(
        &mut self,
        requests: Vec<BlockRequest>,
        ledger: &mut Ledger,
    ) -> Result<Vec<BlockRequest>, Error> {
        let counters = requests
            .iter()
            .map(|request| layout::index_key(request.key));
        let keys = counters.chain([RESTORE_ROW.into(), self.cluster.sentinel_key()]);
        let sentinel_revision = self.cluster.sentinel_revision();
        let mut counters = self.read(keys.map(Read::Row), 1)?;
        let mut pop_revision = || {
            counters
                .pop()
                .and_then(|mut rows| rows.pop())
                .map_or(0, |row| row.revision)
        };
        self.cluster
            .notice_lost_writes(sentinel_revision, pop_revision());
        let restored = pop_revision();
        let updates = requests.into_iter().zip(counters);
        let updates =
            updates.map(|(request, mut rows)| CounterUpdate::new(request, rows.pop(), restored));
        let updates = updates.collect::<Result<Vec<_>, _>>()?;
        let swap =
            |group: &[CounterUpdate]| Op::Swap(group.iter().map(CounterUpdate::swap).collect());
        let swaps: Vec<_> = updates.chunks(MAX_SWAPPED).map(swap).collect();
        let (mut swapped, mut lost) = (Vec::new(), Vec::new());
        for portion in portions(&swaps) {
            let done = self.fenced_with_sentinel(Vec::new(), portion)?;
            swapped.extend(done.swapped.into_iter().take(portion.len()));
        }
        // The ledger has yet to hear of it, so these blocks may have been used.
        if self.cluster.has_lost_writes.load(Ordering::SeqCst) {
            return Err(Error::Contended);
        }
        for (position, update) in updates.into_iter().enumerate() {
            if swapped[position / MAX_SWAPPED] {
                ledger.grant(&update.request, update.stored);
            } else {
                lost.push(update.request);
            }
        }
        Ok(lost)
    }
}
