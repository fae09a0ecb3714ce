//! Shards that change hands: taken from a node that is gone, or left by one that drains.

use super::{
    ClusterWriter,
    layout::{self, Shard, ShardAssignment},
};
use crate::{
    cluster::etcd::{Compare, Op, Revision},
    store::Error,
};

impl ClusterWriter {
    /// Takes the shards of one node that is gone, if this is the node to do so. Returns its name.
    /// It could write until this moment, so take the news before acting on its calls.
    pub fn take_over(&mut self) -> Result<Option<String>, Error> {
        let Some((name, left, revision)) = self.orphan() else {
            return Ok(None);
        };
        let mut holding = self.holding.clone();
        holding.seated |= left.seated && left.site == holding.site;
        holding.shards.extend(&left.shards);
        let key = format!("{}{name}", layout::HOLDINGS);
        let guards = vec![
            Compare::At(key.clone(), revision),
            Compare::At(format!("{}{name}", layout::NODES), 0),
        ];
        let at = self.rewrite(holding, guards, vec![(key, None)])?;
        let (watcher, timeout) = (&self.cluster.watcher, self.cluster.etcd.timeout());
        self.checked(watcher.await_revision(at, timeout))?;
        Ok(Some(name.split('/').take(1).collect()))
    }

    /// Starts to serve this node's floating address, if no holding has it.
    pub fn take_free_seat(&mut self) -> Result<(), Error> {
        let (view, site) = (self.cluster.view(), &self.holding.site);
        let is_taken = view
            .holdings
            .values()
            .any(|it| it.seated && it.site == *site);
        let seen = view.applied;
        // Until the watch has passed this node's own holding, the guard could not hold.
        if !site.floating || is_taken || Some(seen) < self.fence {
            return Ok(());
        }
        drop(view);
        let holding = ShardAssignment {
            seated: true,
            ..self.holding.clone()
        };
        let guard = Compare::NoneAfter(layout::HOLDINGS.into(), seen);
        self.rewrite(holding, vec![guard], Vec::new()).map(drop)
    }

    /// Forgets the shards that have no calls left, apart from the one for new calls.
    pub fn drop_empty_shards(&mut self) -> Result<(), Error> {
        let (view, mut shards) = (self.cluster.view(), self.holding.shards.clone());
        // A shard that has not been loaded may hold a staged change to the calls of another.
        let is_empty = |it: &mut Shard| self.loaded.contains(it) && !view.has_calls_in(*it);
        let empty: Vec<_> = shards.extract_if(1.., is_empty).collect();
        drop(view);
        if empty.is_empty() {
            return Ok(());
        }
        for shard in empty {
            self.fenced(Vec::new(), &[Op::DeleteAll(shard.prefix())])?;
        }
        let holding = ShardAssignment {
            shards,
            ..self.holding.clone()
        };
        self.rewrite(holding, Vec::new(), Vec::new()).map(drop)
    }

    /// Whether there is anything to hand over, and a node to take it.
    pub fn has_successor(&self) -> bool {
        let (view, name) = (self.cluster.view(), &self.cluster.name);
        (self.holding.seated || view.call_count(name) > 0)
            && !view.successors(name, &self.holding.site).is_empty()
    }

    /// Writes the last checkpoints and leaves every shard to a successor. The calls must have been
    /// stopped; after an error they come back through [`Self::load_new_shards`], or are gone.
    pub fn hand_over(&mut self) -> Result<(), Error> {
        let offered = ShardAssignment {
            offered: true,
            ..self.holding.clone()
        };
        let home = Shard(rand::random());
        let rest = ShardAssignment {
            shards: vec![home],
            seated: false,
            ..self.holding.clone()
        };
        // No node's name has a slash, so this holding has no living holder.
        let key = format!("{}/{:016x}", self.holding_key(), home.0);
        let outcome = self
            .flush()
            .and_then(|()| self.rewrite(rest, Vec::new(), vec![(key, Some(offered))]));
        self.forget_calls();
        self.checked(outcome).map(drop)
    }

    fn orphan(&mut self) -> Option<(String, ShardAssignment, Revision)> {
        let (view, own) = (self.cluster.view(), self.cluster.name.as_str());
        let clock = &self.cluster.clock;
        let earlier = std::mem::take(&mut self.orphaned_at);
        // After an outage or a start, the others get the time of a lease to come back too.
        let waited = clock.since(self.cluster.contact()?.1) >= self.cluster.lease_time;
        let mut orphans = view.holdings.iter().filter(|(name, holding)| {
            *name != own && !view.nodes().contains_key(*name) && (waited || holding.offered)
        });
        let since = |name| earlier.get(name).copied().unwrap_or_else(|| clock.now());
        let dated = orphans.clone().map(|(name, _)| (name.clone(), since(name)));
        self.orphaned_at = dated.collect();
        let (name, holding) = orphans.find(|(name, holding)| {
            let patience = view.patience(name, &holding.site);
            patience.is_some_and(|patience| clock.since(since(name)) >= patience)
        })?;
        let revision = view.revision(&format!("{}{name}", layout::HOLDINGS));
        Some((name.clone(), holding.clone(), revision))
    }
}
