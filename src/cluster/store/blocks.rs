//! What a node fetches before it uses a key: a block of SRTCP indexes, and the replay marks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
};

use super::{
    ClusterWriter, layout,
    pruned::{self, PruningRow},
    restores::RESTORE_ROW,
};
use crate::{
    cluster::etcd::{BULK_TIMEOUT, MAX_SWAPPED, Op, Read, Revision, Row, portions},
    keys::Fingerprint,
    store::{
        Error, Ledger, Table, Write,
        ledger::{Archive, BlockRequest, Bucket, Reservation},
    },
};

/// A round is lost only to another node that took a block of one of the keys meanwhile, or
/// raised the base.
const ROUNDS: usize = 16;

/// A request for a block, and its key's counter as it was read.
struct CounterUpdate {
    request: BlockRequest,
    stored: Option<Reservation>,
    revision: Revision,
}

impl CounterUpdate {
    fn new(request: BlockRequest, row: Option<Row>, pruning: &PruningRow) -> Result<Self, Error> {
        Ok(Self {
            request,
            stored: row.as_ref().map(|row| pruning.counter(row)).transpose()?,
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

    /// Every node's replay marks, for each of `keys`. The parts that this node has written come
    /// as rows of [`Table::ReplayParts`], under the names that it gave them.
    pub(crate) fn read_marks(&mut self, keys: &[Fingerprint]) -> Result<Vec<Vec<Write>>, Error> {
        let prefix = |key: &Fingerprint| layout::marks_prefix(&hex::encode(key.0));
        let own_suffix = format!("/{}", self.cluster.name);
        let write = |row: Row| {
            let name = row.key.strip_prefix(layout::MARKS);
            let (table, name) = match name.and_then(|name| name.strip_suffix(&own_suffix)) {
                Some(name) if name.contains('/') => (Table::ReplayParts, name.into()),
                _ => (Table::ReplayMarks, row.key),
            };
            let value = Some(row.value.into());
            Write { table, name, value }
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
        let others = [
            layout::PRUNING.into(),
            RESTORE_ROW.into(),
            self.cluster.sentinel_key(),
        ];
        let keys = counters.chain(others);
        let sentinel_revision = self.cluster.sentinel_revision();
        let mut counters = self.read(keys.map(Read::Row), 1)?;
        let mut pop = || counters.pop().and_then(|mut rows| rows.pop());
        let revision = |row: Option<Row>| row.map_or(0, |row| row.revision);
        self.cluster
            .notice_lost_writes(sentinel_revision, revision(pop()));
        let restored = revision(pop());
        let pruning = PruningRow::new(pop().as_ref(), restored)?;
        let updates = requests.into_iter().zip(counters);
        let updates =
            updates.map(|(request, mut rows)| CounterUpdate::new(request, rows.pop(), &pruning));
        let mut updates = updates.collect::<Result<Vec<_>, _>>()?;
        self.heed_base(&mut updates, &pruning)?;
        let swap =
            |group: &[CounterUpdate]| Op::Swap(group.iter().map(CounterUpdate::swap).collect());
        let swaps: Vec<_> = updates.chunks(MAX_SWAPPED).map(swap).collect();
        let (mut swapped, mut lost) = (Vec::new(), Vec::new());
        for portion in portions(&swaps) {
            // Otherwise a row that was absent could have been made and pruned since it was read.
            let mut compares = Vec::new();
            if updates.iter().any(|update| update.revision == 0) {
                compares.push(pruning.is_unchanged());
            }
            match self.fenced_with_sentinel(compares, portion) {
                Ok(done) => swapped.extend(done.swapped.into_iter().take(portion.len())),
                Err(Error::Contended) if self.has_base_moved(&pruning)? => {
                    swapped.extend(portion.iter().map(|_| false));
                }
                Err(error) => return Err(error),
            }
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

    /// Moves the counters above the base, and gives pruned keys the permutations that they had.
    fn heed_base(
        &mut self,
        updates: &mut [CounterUpdate],
        pruning: &PruningRow,
    ) -> Result<(), Error> {
        let Some(base) = pruning.base() else {
            return Ok(());
        };
        // They are read after the counters, because a permutation is archived before its row goes.
        let unknown = updates.iter().filter(|update| update.stored.is_none());
        let buckets: BTreeSet<_> = unknown.map(|it| Bucket::of(it.request.key)).collect();
        let mut archives = BTreeMap::<_, Archive>::new();
        if !buckets.is_empty() && !pruning.awaits_renewal() {
            let keys = buckets.iter().copied().map(layout::archive_key);
            let found = self.read(keys.map(Read::Row), BULK_TIMEOUT)?;
            for (bucket, rows) in buckets.into_iter().zip(found) {
                if let Some(row) = rows.first() {
                    archives.insert(bucket, pruned::decode(row)?);
                }
            }
        }
        for update in updates {
            let key = update.request.key;
            let archived = archives
                .get(&Bucket::of(key))
                .and_then(|it| it.get(key, base));
            update.stored = Some(update.request.counter_over(base, update.stored, archived));
        }
        Ok(())
    }

    /// Tells why a swap was refused. If it was not for the base, the fence has failed.
    fn has_base_moved(&mut self, earlier: &PruningRow) -> Result<bool, Error> {
        if self.fence.is_none() {
            return Ok(false);
        }
        let present = self.checked(PruningRow::read(&self.cluster))?;
        if !present.is_later_than(earlier) {
            return self.checked(Err(Error::Contended));
        }
        Ok(true)
    }
}
