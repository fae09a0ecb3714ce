//! An etcd in memory, for tests. A lease ends only when it is told to.

mod keyspace;
mod quota;

use std::{
    sync::{Arc, Condvar, Mutex, MutexGuard},
    time::Duration,
};

pub(crate) use keyspace::Keyspace;

use self::quota::Quota;
use super::{Compare, Done, Etcd, Lease, LeaseId, Op, Read, Revision, Row, Space, WatchEnd};
use crate::store::Error;

/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(60);
/// A watch ends after this long without a change, so that its thread can stop.
const WATCH_IDLE_TIME: Duration = Duration::from_secs(1);

/// The server. Its clones share one keyspace.
#[derive(Clone, Default)]
pub(crate) struct MemoryEtcd {
    state: Arc<Mutex<State>>,
    changed: Arc<Condvar>,
}

/// One node's connection to a [`MemoryEtcd`]. Its clones share their faults.
#[derive(Clone)]
pub(crate) struct MemoryClient {
    server: MemoryEtcd,
    number: usize,
}

/// What befalls a transaction. All but `Stall` also leave the client disconnected, so that a test
/// can look at etcd before the node recovers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    LoseRequest,
    /// It is applied, but the client gets an error.
    LoseReply,
    /// The client gets an error, and the request arrives at [`MemoryClient::deliver_late`].
    ArriveLate,
    /// The client waits until [`MemoryClient::release`], and all then goes as usual.
    Stall,
}

#[derive(Default)]
struct State {
    keyspace: Keyspace,
    quota: Quota,
    /// A restore ends every watch.
    restores: usize,
    links: Vec<Link>,
}

/// The network between one client and the server.
#[derive(Default)]
struct Link {
    is_down: bool,
    /// etcd answers, but refuses the client's user.
    is_denied: bool,
    is_stalled: bool,
    is_watch_paused: bool,
    /// For the next transaction that writes a key which contains the text.
    fault: Option<(Fault, String)>,
    late: Option<(Vec<Compare>, Vec<Op>)>,
    renewals: usize,
}

impl MemoryEtcd {
    pub(crate) fn client(&self) -> MemoryClient {
        let links = &mut self.lock().links;
        links.push(Link::default());
        MemoryClient {
            server: self.clone(),
            number: links.len() - 1,
        }
    }

    pub(crate) fn snapshot(&self) -> Keyspace {
        self.lock().keyspace.clone()
    }

    pub(crate) fn restore(&self, snapshot: Keyspace) {
        self.update(|state| {
            state.keyspace = snapshot;
            state.restores += 1;
        });
    }

    pub(crate) fn set_quota(&self, bytes: u64) {
        self.lock().quota.bytes = Some(bytes);
    }

    /// Writes and deletes a row, as another client might, so that the history takes `bytes` more.
    pub(crate) fn add_history(&self, bytes: u64) {
        self.update(|state| {
            for op in [
                Op::put("other", vec![0; bytes as usize]),
                Op::Delete("other".into()),
            ] {
                state.keyspace.transact(&[], &[op]).unwrap();
            }
        });
    }

    /// Compacts the history and disarms the alarm.
    pub(crate) fn make_room(&self) {
        self.update(|state| {
            state.keyspace.compact();
            state.quota.has_alarm = false;
        });
    }

    /// Ends the lease that a row is attached to.
    pub(crate) fn expire_lease_of(&self, key: &str) {
        self.update(|state| {
            let lease = state.keyspace.lease_of(key).expect(key);
            state.keyspace.revoke(lease);
        });
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_all();
        result
    }
}

impl MemoryClient {
    pub(crate) fn disconnect(&self) {
        self.link(|link| link.is_down = true);
    }

    pub(crate) fn reconnect(&self) {
        self.link(|link| link.is_down = false);
    }

    pub(crate) fn is_down(&self) -> bool {
        self.link(|link| link.is_down)
    }

    pub(crate) fn set_denied(&self, is_denied: bool) {
        self.link(|link| link.is_denied = is_denied);
    }

    /// While it is paused, a watch brings nothing. Other requests go on.
    pub(crate) fn set_watch_paused(&self, is_paused: bool) {
        self.link(|link| link.is_watch_paused = is_paused);
    }

    /// Lets `fault` befall the next transaction that writes a key which contains `text`.
    pub(crate) fn inject(&self, fault: Fault, text: &str) {
        self.link(|link| link.fault = Some((fault, text.into())));
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.link(|link| link.is_stalled)
    }

    pub(crate) fn release(&self) {
        self.link(|link| link.is_stalled = false);
    }

    /// Runs the transaction that [`Fault::ArriveLate`] held back, and says whether it was applied.
    pub(crate) fn deliver_late(&self) -> bool {
        let (compares, ops) = self.link(|link| link.late.take()).expect("a late request");
        let outcome = self
            .server
            .update(|state| state.keyspace.transact(&compares, &ops));
        outcome.unwrap().is_some()
    }

    /// How often the client has asked to renew a lease.
    pub(crate) fn renewals(&self) -> usize {
        self.link(|link| link.renewals)
    }

    fn link<T>(&self, access: impl FnOnce(&mut Link) -> T) -> T {
        self.server
            .update(|state| access(&mut state.links[self.number]))
    }

    fn request<T>(&self, serve: impl FnOnce(&mut Keyspace) -> T) -> Result<T, Error> {
        self.serve(|state| Ok(serve(&mut state.keyspace)))
    }

    fn serve<T>(&self, serve: impl FnOnce(&mut State) -> Result<T, Error>) -> Result<T, Error> {
        self.server.update(|state| match &state.links[self.number] {
            link if link.is_down => Err(no_answer()),
            link if link.is_denied => Err(Error::Denied("permission denied".into())),
            _ => serve(state),
        })
    }

    fn stall(&self) {
        self.link(|link| link.is_stalled = true);
        let is_stalled = |state: &mut State| state.links[self.number].is_stalled;
        let server = &self.server;
        drop(
            server
                .changed
                .wait_timeout_while(server.lock(), TIMEOUT, is_stalled),
        );
    }
}

impl Etcd for MemoryClient {
    fn timeout(&self) -> Duration {
        TIMEOUT
    }

    fn endpoint_changes(&self) -> usize {
        0
    }

    fn get(&self, key: &str, _: Duration) -> Result<(Row, Revision), Error> {
        self.request(|keyspace| (keyspace.get(key).unwrap_or_default(), keyspace.revision))
    }

    fn get_all(&self, prefix: &str) -> Result<(Vec<Row>, Revision), Error> {
        self.request(|keyspace| (keyspace.get_all(prefix), keyspace.revision))
    }

    fn read(&self, reads: &[Read], _: Duration) -> Result<Vec<Vec<Row>>, Error> {
        self.request(|keyspace| {
            let find = |read: &Read| match read {
                Read::Row(key) => Vec::from_iter(keyspace.get(key)),
                Read::Prefix(prefix) => keyspace.get_all(prefix),
            };
            reads.iter().map(find).collect()
        })
    }

    fn transact(&self, compares: &[Compare], ops: &[Op]) -> Result<Option<Done>, Error> {
        let is_due = |(_, text): &mut (Fault, String)| ops.iter().any(|op| writes(op, text));
        let fault = self.link(|link| link.fault.take_if(is_due));
        let run = || {
            self.serve(|state| {
                state.quota.admit(state.keyspace.size(), ops)?;
                state.keyspace.transact(compares, ops)
            })
        };
        match fault.map(|(fault, _)| fault) {
            None => return run(),
            Some(Fault::Stall) => {
                self.stall();
                return run();
            }
            Some(Fault::LoseRequest) => {}
            Some(Fault::LoseReply) => drop(run()?),
            Some(Fault::ArriveLate) => {
                self.link(|link| link.late = Some((compares.into(), ops.into())));
            }
        }
        self.disconnect();
        Err(no_answer())
    }

    fn transact_within_quota(
        &self,
        compares: &[Compare],
        ops: &[Op],
        quota_probe: &str,
    ) -> Result<Option<Done>, Error> {
        let probe = Op::put(quota_probe, Vec::new());
        self.transact(compares, &[ops, &[probe]].concat())
    }

    fn space(&self) -> Result<Space, Error> {
        self.serve(|state| {
            Ok(Space {
                used: state.keyspace.size(),
                quota: state.quota.bytes,
            })
        })
    }

    fn grant(&self, lifetime: Duration) -> Result<Lease, Error> {
        self.serve(|state| {
            state.quota.admit_lease()?;
            let id = state.keyspace.grant();
            Ok(Lease { id, lifetime })
        })
    }

    fn renew(&self, lease: LeaseId, _: Duration) -> Result<bool, Error> {
        self.link(|link| link.renewals += 1);
        self.request(|keyspace| keyspace.has_lease(lease))
    }

    fn revoke(&self, lease: LeaseId) -> Result<(), Error> {
        self.request(|keyspace| keyspace.revoke(lease))
    }

    fn watch(
        &self,
        prefix: &str,
        mut after: Revision,
        take: &mut dyn FnMut(Vec<(Row, bool)>) -> bool,
    ) -> Result<WatchEnd, Error> {
        let server = &self.server;
        let restores = server.lock().restores;
        let is_broken =
            |state: &State| state.links[self.number].is_down || state.restores != restores;
        loop {
            let is_idle = |state: &mut State| {
                let is_paused = state.links[self.number].is_watch_paused;
                !is_broken(state) && (is_paused || state.keyspace.revision <= after)
            };
            let waited = server
                .changed
                .wait_timeout_while(server.lock(), WATCH_IDLE_TIME, is_idle);
            let (state, wait) = waited.unwrap();
            if is_broken(&state) || wait.timed_out() {
                return Ok(WatchEnd::Closed);
            }
            let Some(changes) = state.keyspace.changes(prefix, after) else {
                return Ok(WatchEnd::Compacted);
            };
            after = state.keyspace.revision;
            drop(state);
            if !take(changes) {
                return Ok(WatchEnd::Closed);
            }
        }
    }
}

/// Whether `op` writes a key that contains `text`.
fn writes(op: &Op, text: &str) -> bool {
    match op {
        Op::Put(key, ..) | Op::Delete(key) | Op::DeleteAll(key) => key.contains(text),
        Op::Swap(rows) => rows.iter().any(|(key, ..)| key.contains(text)),
    }
}

fn no_answer() -> Error {
    Error::Etcd("it does not answer".into())
}
