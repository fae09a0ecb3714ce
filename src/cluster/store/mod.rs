//! State in etcd, shared by several nodes.
//!
//! A [`Cluster`] is what any thread may know and ask. The [`ClusterWriter`] belongs to the one thread
//! that writes.

mod arrivals;
mod backlog;
mod blocks;
mod commit;
mod import;
mod join;
mod key_uses;
mod layout;
mod offers;
mod orphans;
mod presence;
mod pruned;
mod pruner;
mod restores;
mod space;
mod staging;
mod succession;
mod view;
mod watcher;
mod writer;

use std::{
    sync::{
        Condvar, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
        atomic::AtomicBool,
    },
    time::Duration,
};

pub(crate) use commit::BearerOf;
pub(crate) use join::Options;
pub(crate) use layout::{Node, PeerToken, Site};
pub(crate) use presence::Health;
pub(crate) use pruner::Pruner;
pub(crate) use succession::Holding;
pub(crate) use view::{View, WatchBatch};
pub(crate) use writer::ClusterWriter;

use super::{
    clock::Clock,
    etcd::{Etcd, Revision},
};
use crate::store::Error;

/// The writing thread may be busy with a large change or a takeover.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

/// This node's connection to the cluster, shared by all its threads.
pub(crate) struct Cluster {
    name: String,
    token: PeerToken,
    etcd: Box<dyn Etcd>,
    clock: Box<dyn Clock>,
    seal: layout::Seal,
    lease_time: Duration,
    view: RwLock<View>,
    watcher: watcher::Watcher,
    presence: Mutex<presence::Presence>,
    published: Mutex<presence::Published>,
    /// The revision up to which the view, and what the node has made of it, is complete.
    applied: Mutex<Revision>,
    has_applied: Condvar,
    /// Why a request failed, until etcd is known to agree with this node again.
    fault: Mutex<Option<String>>,
    restores: Mutex<restores::Restores>,
    surveys: Mutex<key_uses::Surveys>,
    space_use: Mutex<space::SpaceUse>,
    /// etcd has been restored, and the writing thread has yet to hear of it.
    has_lost_writes: AtomicBool,
    /// Tells the writing thread that there may be work.
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Cluster {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn clock(&self) -> &dyn Clock {
        &*self.clock
    }

    /// What other nodes present to this one.
    pub(crate) fn token(&self) -> &PeerToken {
        &self.token
    }

    pub(crate) fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Blocks until this node knows of every change that any node has acknowledged so far. It
    /// fails if etcd may also hold a change that this node has taken back.
    pub(crate) fn catch_up(&self) -> Result<(), Error> {
        if !self.is_in_contact() {
            return Err(Error::OutOfContact);
        }
        let (head, revision) = self.etcd.get(layout::HEAD, self.etcd.timeout())?;
        wait_until(&self.applied, &self.has_applied, CATCH_UP_TIMEOUT, |at| {
            *at >= head.revision
        })?;
        lock(&self.surveys).caught_up_at = revision;
        let fault = lock(&self.fault).clone();
        fault.map_or(Ok(()), |cause| Err(Error::Recovering(cause)))
    }

    #[cfg(test)]
    pub(super) fn watched_revision(&self) -> Revision {
        self.watcher.revision()
    }

    fn view_mut(&self) -> RwLockWriteGuard<'_, View> {
        self.view.write().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn wait_until<T>(
    state: &Mutex<T>,
    changed: &Condvar,
    timeout: Duration,
    is_done: impl Fn(&T) -> bool,
) -> Result<(), Error> {
    let waited = changed.wait_timeout_while(lock(state), timeout, |state| !is_done(state));
    let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
    is_done(&state).then_some(()).ok_or(Error::Lagging)
}
