//! Shards that change hands: taken from a node that is gone, or left by one that drains.

use super::{
    ClusterWriter,
    layout::{self, Shard, ShardAssignment},
};
use crate::{
    cluster::etcd::{Compare, Op},
    store::Error,
};

/// The shards that a node holds, and whether it serves its site's floating address.
pub(crate) struct Holding {
    shards: Vec<Shard>,
    is_active: bool,
}

impl ClusterWriter {
    /// Takes the shards of one node that is gone, if this is the node to do so. Returns its name.
    /// It could write until this moment, so take the watch batch before acting on its calls.
    pub(crate) fn take_over(&mut self) -> Result<Option<String>, Error> {
        let Some(orphan) = self.orphans.next_due(&self.cluster) else {
            return Ok(None);
        };
        let name = orphan.holder;
        let left = orphan.assignment;
        let mut assignment = self.assignment.clone();
        assignment.is_active |= left.is_active && left.site == assignment.site;
        assignment.shards.extend(&left.shards);
        let key = format!("{}{name}", layout::ASSIGNMENTS);
        let compares = vec![
            Compare::At(key.clone(), orphan.revision),
            Compare::At(format!("{}{name}", layout::NODES), 0),
        ];
        let at = self.rewrite(assignment, compares, vec![(key, None)])?;
        for &shard in &left.shards {
            self.declined_by.insert(shard, left.declined_by.clone());
        }
        let (watcher, timeout) = (&self.cluster.watcher, self.cluster.etcd.timeout());
        self.checked(watcher.await_revision(at, timeout))?;
        Ok(Some(name.split('/').take(1).collect()))
    }

    /// Starts to serve this node's floating address, if no assignment has it.
    pub(crate) fn claim_floating_address(&mut self) -> Result<(), Error> {
        let (view, site) = (self.cluster.view(), &self.assignment.site);
        let is_taken = view
            .assignments
            .values()
            .any(|it| it.is_active && it.site == *site);
        let seen = view.applied;
        // Until the watch has passed this node's own assignment, the compare could not hold.
        if !site.floating || is_taken || Some(seen) < self.fence {
            return Ok(());
        }
        drop(view);
        let assignment = ShardAssignment {
            is_active: true,
            ..self.assignment.clone()
        };
        let compare = Compare::NoneAfter(layout::ASSIGNMENTS.into(), seen);
        self.rewrite(assignment, vec![compare], Vec::new())
            .map(drop)
    }

    /// Forgets the shards that have no calls left, apart from the one for new calls.
    pub(crate) fn drop_empty_shards(&mut self) -> Result<(), Error> {
        let (view, mut shards) = (self.cluster.view(), self.assignment.shards.clone());
        // A shard that has not been loaded may hold a staged change to the calls of another.
        let is_empty = |it: &mut Shard| self.loaded.contains(it) && view.call_count_in(*it) == 0;
        let empty: Vec<_> = shards.extract_if(1.., is_empty).collect();
        drop(view);
        if empty.is_empty() {
            return Ok(());
        }
        for shard in empty {
            self.fenced(Vec::new(), &[Op::DeleteAll(shard.prefix())])?;
            // Otherwise a lost reply to the next write would pass for a takeover of every call.
            self.loaded.remove(&shard);
        }
        let assignment = ShardAssignment {
            shards,
            ..self.assignment.clone()
        };
        self.rewrite(assignment, Vec::new(), Vec::new()).map(drop)
    }

    /// Whether there is anything to hand over, and a node to take it.
    pub(crate) fn has_successor(&self) -> bool {
        let (view, name) = (self.cluster.view(), &self.cluster.name);
        (self.assignment.is_active || view.call_count(name) > 0)
            && !view.successors(name, &self.assignment.site).is_empty()
    }

    /// Writes the last checkpoints and leaves every shard to a successor. The calls must have been
    /// stopped. Follow it with [`Self::end_handover`], or after any error with [`Self::take_back`].
    pub(crate) fn hand_over(&mut self) -> Result<(), Error> {
        let offered = ShardAssignment {
            offered: true,
            ..self.assignment.clone()
        };
        let rest = ShardAssignment {
            shards: vec![Shard(rand::random())],
            is_active: false,
            ..self.assignment.clone()
        };
        let key = self.offer_key();
        let outcome = self
            .flush()
            .and_then(|()| self.rewrite(rest, Vec::new(), vec![(key, Some(offered))]));
        self.checked(outcome).map(drop)
    }

    /// What the node holds before a handover.
    pub(crate) fn holding(&self) -> Holding {
        Holding {
            shards: self.assignment.shards.clone(),
            is_active: self.assignment.is_active,
        }
    }

    /// Whether a successor runs the calls that were handed over. It fails if etcd does not answer.
    pub(crate) fn is_resumed(&mut self, holding: &Holding) -> Result<bool, Error> {
        if self.cluster.view().are_resumed(&holding.shards) {
            return Ok(true);
        }
        let etcd = &self.cluster.etcd;
        self.checked(etcd.get(layout::HEAD, etcd.timeout()))?;
        Ok(false)
    }

    pub(crate) fn end_handover(&mut self) {
        self.forget_calls();
    }

    /// Counts the calls as running here again, like those of a node that is cut off. The next
    /// [`Self::refence`] gives them up if the handover has taken effect.
    pub(crate) fn take_back(&mut self, holding: Holding) {
        self.loaded.extend(holding.shards);
        self.assignment.is_active = holding.is_active;
    }
}
