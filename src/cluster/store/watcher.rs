//! Follows the shared rows through reconnects and compaction.

use std::{
    io,
    sync::{Arc, Condvar, Mutex},
    thread,
    time::Duration,
};

use super::{
    Cluster, layout, lock,
    view::{Change, Update},
    wait_until,
};
use crate::{
    cluster::etcd::{Revision, Row, WatchEnd},
    store::Error,
};

const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Watcher {
    inbox: Mutex<Inbox>,
    arrived: Condvar,
}

#[derive(Default)]
struct Inbox {
    updates: Vec<Update>,
    /// Of the last update. 0 asks for a snapshot.
    revision: Revision,
    /// The one watcher that may deliver.
    watcher: u64,
    /// The watcher is reading a snapshot, which may take long.
    busy: bool,
}

impl Watcher {
    pub(super) fn is_busy(&self) -> bool {
        lock(&self.inbox).busy
    }

    pub(super) fn revision(&self) -> Revision {
        lock(&self.inbox).revision
    }

    pub(super) fn take(&self) -> Vec<Update> {
        std::mem::take(&mut lock(&self.inbox).updates)
    }

    /// How far the watch has come, unless what it has yet to hand over may delete a row that
    /// `matters`.
    pub(super) fn revision_without_deletion(
        &self,
        matters: impl Fn(&str) -> bool,
    ) -> Option<Revision> {
        let inbox = lock(&self.inbox);
        let may_delete = |update: &Update| match update {
            Update::Changes(changes) => changes
                .iter()
                .any(|it| it.value.is_none() && matters(&it.key)),
            Update::Snapshot(..) => true,
        };
        (!inbox.updates.iter().any(may_delete)).then_some(inbox.revision)
    }

    pub(super) fn await_revision(
        &self,
        revision: Revision,
        timeout: Duration,
    ) -> Result<(), Error> {
        wait_until(&self.inbox, &self.arrived, timeout, |inbox| {
            inbox.revision >= revision
        })
    }

    /// Cancels the present watcher, and returns the number of the next.
    pub(super) fn cancel(&self, from_scratch: bool) -> u64 {
        let mut inbox = lock(&self.inbox);
        if from_scratch {
            inbox.revision = 0;
        }
        (inbox.watcher, inbox.busy) = (inbox.watcher + 1, false);
        inbox.watcher
    }
}

impl Cluster {
    /// Starts a watcher in place of the present one, which may be stuck on a dead connection.
    pub(super) fn restart_watch(self: &Arc<Self>, from_scratch: bool) -> io::Result<()> {
        let (cluster, watcher) = (self.clone(), self.watcher.cancel(from_scratch));
        let follow = move || {
            let mut compacted = false;
            while lock(&cluster.watcher.inbox).watcher == watcher {
                match cluster.watch(watcher, &mut compacted) {
                    Ok(WatchEnd::Compacted) => {
                        tracing::warn!("etcd has compacted what was missed; reading all anew");
                        compacted = true;
                    }
                    // The thread that renews the lease reports an outage.
                    Ok(WatchEnd::Closed) | Err(_) => cluster.clock.sleep(RECONNECT_PAUSE),
                }
            }
        };
        let thread = thread::Builder::new().name("etcd-watch".into());
        thread.spawn(follow).map(drop)
    }

    fn take_snapshot(&self, watcher: u64) -> Result<(), Error> {
        let (rows, revision) = self.etcd.get_all(layout::SHARED)?;
        let rows = rows.into_iter().map(|row| self.unseal(row, false));
        self.deliver(
            watcher,
            Update::Snapshot(rows.collect(), revision),
            revision,
        );
        Ok(())
    }

    fn watch(&self, watcher: u64, compacted: &mut bool) -> Result<WatchEnd, Error> {
        if *compacted || self.watcher.revision() == 0 {
            lock(&self.watcher.inbox).busy = true;
            let taken = self.take_snapshot(watcher);
            lock(&self.watcher.inbox).busy = false;
            taken?;
            *compacted = false;
        }
        let mut take = |events: Vec<(Row, bool)>| {
            let Some(revision) = events.last().map(|(row, _)| row.revision) else {
                return true;
            };
            let events = events.into_iter();
            let changes = events.map(|(row, deleted)| self.unseal(row, deleted));
            self.deliver(watcher, Update::Changes(changes.collect()), revision)
        };
        self.etcd
            .watch(layout::SHARED, self.watcher.revision(), &mut take)
    }

    /// False if the watcher has been cancelled.
    fn deliver(&self, watcher: u64, update: Update, revision: Revision) -> bool {
        let mut inbox = lock(&self.watcher.inbox);
        if inbox.watcher != watcher {
            return false;
        }
        inbox.updates.push(update);
        inbox.revision = revision;
        drop(inbox);
        self.watcher.arrived.notify_all();
        (self.wake)();
        true
    }

    /// A row that fails its check comes out empty, and is reported where it is read.
    fn unseal(&self, row: Row, deleted: bool) -> Change {
        let is_secret = row.key.starts_with(layout::NODES)
            || layout::split_row_key(layout::SHARED, &row.key)
                .is_some_and(|(table, _)| table.is_sealed());
        let open = || self.seal.open(&row.key, is_secret, row.value);
        Change {
            value: (!deleted).then(open).map(Option::unwrap_or_default),
            key: row.key,
            revision: row.revision,
        }
    }
}
