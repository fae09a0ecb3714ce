//! Keeps a node's lease and its entry in the list of nodes, and knows whether etcd answers.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Cluster,
    layout::{self, Node},
    lock,
};
use crate::{
    cluster::etcd::{Compare, LeaseId, Op, Revision},
    store::Error,
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(300);
/// An endpoint that takes longer is left for the next, while the lease still stands.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(600);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Writing now and then keeps every watch's revision ahead of etcd's compaction.
const REPUBLISH: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Presence {
    pub wanted: Node,
    pub waiting_calls: usize,
    pub lease: Option<LeaseId>,
    /// When etcd last answered, and since when it has done so without a break.
    pub contact: Option<(Instant, Instant)>,
    /// etcd has answered the last heartbeat, but refused this node's user or name.
    pub is_refused: bool,
    /// The lifetime that etcd gave the last lease.
    pub granted: Option<Duration>,
    pub ended: bool,
}

/// How a node stands with etcd.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Health {
    Sound,
    /// The node takes no change. A restart would only stop its calls, or would not help.
    Degraded(&'static str),
    /// etcd answers but refuses the node, which has no call to lose by a restart.
    ShutOut,
}

/// The node's entry as etcd has it. Its lock is held while etcd is written.
pub(super) type Published = Option<(Node, Instant)>;

impl Cluster {
    /// Whether etcd has answered within the time of a lease.
    pub(crate) fn is_in_contact(&self) -> bool {
        self.contact().is_some()
    }

    pub(crate) fn health(&self) -> Health {
        if self.is_in_contact() {
            return match *lock(&self.fault) {
                Some(_) => {
                    Health::Degraded("this node is recovering from a failed request to etcd")
                }
                None => Health::Sound,
            };
        }
        let presence = lock(&self.presence);
        match (presence.is_refused, presence.wanted.calls) {
            (true, 0) => Health::ShutOut,
            (true, _) => Health::Degraded("etcd refuses this node's user or name"),
            (false, _) => Health::Degraded("this node is out of contact with etcd"),
        }
    }

    /// Tells the other nodes where this one's API is. From now on they may send it work.
    pub(crate) fn announce(&self, api: String) {
        lock(&self.presence).wanted.api = Some(api);
        // If etcd does not answer now, the next heartbeat tries again.
        let _ = self.publish();
    }

    /// `calls` run here, and `waiting` more are held.
    pub(crate) fn report(&self, calls: usize, waiting: usize, legs: usize, draining: bool) {
        let mut presence = lock(&self.presence);
        presence.waiting_calls = waiting;
        let wanted = &mut presence.wanted;
        (wanted.calls, wanted.legs, wanted.draining) = (calls + waiting, legs, draining);
    }

    pub(crate) fn waiting_call_count(&self) -> usize {
        lock(&self.presence).waiting_calls
    }

    pub(super) fn contact(&self) -> Option<(Instant, Instant)> {
        let contact = lock(&self.presence).contact;
        contact.filter(|(last, _)| self.clock.since(*last) < self.lease_time)
    }

    pub(super) fn node_key(&self) -> String {
        format!("{}{}", layout::NODES, self.name)
    }

    /// Takes a lease and the node's name. A start displaces an earlier process of the same
    /// state folder, which must be dead.
    pub(super) fn register(&self, is_start: bool) -> Result<(), Error> {
        let (key, mut published) = (self.node_key(), lock(&self.published));
        let node = lock(&self.presence).wanted.clone();
        let (row, _) = self.etcd.get(&key, self.etcd.timeout())?;
        let other = self.seal.open(&key, true, row.value);
        let other = other.and_then(|json| serde_json::from_slice::<Node>(&json).ok());
        let is_ours = |it: Node| it.run == node.run || (is_start && it.instance == node.instance);
        let taken = || Error::NameTaken(self.name.clone());
        if row.revision != 0 && !other.is_some_and(is_ours) {
            return Err(taken());
        }
        let lease = self.grant_own_lease()?;
        let ops = [self.entry(&node, lease), Op::put(layout::HEAD, Vec::new())];
        let done = self
            .etcd
            .transact(&[Compare::At(key, row.revision)], &ops)?;
        done.ok_or_else(taken)?;
        let (now, mut presence) = (self.clock.now(), lock(&self.presence));
        (presence.lease, presence.contact) = (Some(lease), Some((now, now)));
        *published = Some((node, now));
        Ok(())
    }

    /// Runs until [`Self::end`].
    pub(super) fn run_heartbeat(self: Arc<Self>) {
        let (mut endpoint, mut awaited, mut was_failing) = (self.etcd.endpoint_changes(), 0, false);
        let mut head_version = 0;
        while !lock(&self.presence).ended {
            let heartbeat = self.heartbeat(&mut endpoint, &mut awaited, &mut head_version);
            let is_failing = heartbeat.is_err() && !self.is_in_contact();
            let is_refused =
                is_failing && matches!(heartbeat, Err(Error::Denied(_) | Error::NameTaken(_)));
            let was_refused = std::mem::replace(&mut lock(&self.presence).is_refused, is_refused);
            match &heartbeat {
                Err(error) if (is_failing && !was_failing) || (is_refused && !was_refused) => {
                    tracing::error!(%error, "out of contact; changes are refused, and calls go on")
                }
                Ok(()) if was_failing => tracing::info!("etcd answers again"),
                _ => {}
            }
            was_failing = is_failing;
            (self.wake)();
            self.clock.sleep(if heartbeat.is_ok() {
                HEARTBEAT_INTERVAL
            } else {
                RETRY_PAUSE
            });
        }
    }

    /// Stops the threads. With `revoke`, the others learn at once that this node is gone.
    pub(super) fn end(&self, revoke: bool) {
        self.watcher.cancel(false);
        let revoke = revoke && self.is_in_contact();
        let mut presence = lock(&self.presence);
        presence.ended = true;
        let lease = presence.lease.take().filter(|_| revoke);
        drop(presence);
        // Otherwise it runs out by itself.
        let _ = lease.map(|lease| self.etcd.revoke(lease));
    }

    pub(super) fn publish(&self) -> Result<(), Error> {
        let mut published = lock(&self.published);
        let presence = lock(&self.presence);
        let (node, lease) = (presence.wanted.clone(), presence.lease);
        drop(presence);
        let (Some(lease), Some((old, at))) = (lease, &*published) else {
            return Ok(());
        };
        if *old == node && self.clock.since(*at) < REPUBLISH {
            return Ok(());
        }
        let mut ops = vec![self.entry(&node, lease)];
        if (&old.api, old.draining) != (&node.api, node.draining) {
            ops.push(Op::put(layout::HEAD, Vec::new()));
        }
        let compare = Compare::Leased(self.node_key(), lease);
        match self.etcd.transact(&[compare], &ops)? {
            Some(_) => *published = Some((node, self.clock.now())),
            None => lock(&self.presence).lease = None,
        }
        Ok(())
    }

    /// `endpoint` is the endpoint that the watch is on, and `awaited` what it should have by now.
    /// `head_version` is how often the head had been written at the last heartbeat.
    fn heartbeat(
        self: &Arc<Self>,
        endpoint: &mut usize,
        awaited: &mut Revision,
        head_version: &mut i64,
    ) -> Result<(), Error> {
        let lease = lock(&self.presence).lease;
        let renewed = lease.map(|lease| self.etcd.renew(lease, HEARTBEAT_TIMEOUT));
        let has_lease = renewed.transpose()? == Some(true);
        let seen = self.watcher.revision();
        let (head, revision) = self.etcd.get(layout::HEAD, HEARTBEAT_TIMEOUT)?;
        let sentinel_revision = self.sentinel_revision();
        let (sentinel, _) = self.etcd.get(&self.sentinel_key(), HEARTBEAT_TIMEOUT)?;
        let earlier_version = std::mem::replace(head_version, head.version);
        // First, because a snapshot may give the name to an earlier run, and the revision catches up.
        let went_back = self.notice_lost_writes(seen, revision)
            || self.notice_lost_writes(earlier_version, head.version)
            || self.notice_lost_writes(sentinel_revision, sentinel.revision);
        if !has_lease && !lock(&self.presence).ended {
            self.register(false)?;
        }
        let now = self.clock.now();
        let since = self.contact().map_or(now, |(_, since)| since);
        lock(&self.presence).contact = Some((now, since));

        let moved = *endpoint != self.etcd.endpoint_changes();
        let stalled = seen < *awaited && !self.watcher.is_busy();
        *awaited = head.revision;
        if went_back || ((moved || stalled) && self.restart_watch(false).is_ok()) {
            (*endpoint, *awaited) = (self.etcd.endpoint_changes(), 0);
        }
        match self.publish() {
            // The lease stands, and the writing thread reports a full etcd.
            Err(Error::Full) => Ok(()),
            outcome => outcome,
        }
    }

    fn grant_own_lease(&self) -> Result<LeaseId, Error> {
        let lease = self.etcd.grant(self.lease_time)?;
        let earlier = lock(&self.presence).granted.replace(lease.lifetime);
        if lease.lifetime > self.lease_time && earlier != Some(lease.lifetime) {
            tracing::warn!(
                asked_s = self.lease_time.as_secs(),
                granted_s = lease.lifetime.as_secs(),
                "etcd has granted a longer lease than cluster.lease_s, so a dead node's calls are silent for that long; lower etcd's --election-timeout"
            );
        }
        Ok(lease.id)
    }

    fn entry(&self, node: &Node, lease: LeaseId) -> Op {
        let (key, json) = (self.node_key(), zeroize::Zeroizing::new(layout::json(node)));
        let sealed = self.seal.close(&key, true, &json);
        Op::Put(key, sealed, lease)
    }
}
