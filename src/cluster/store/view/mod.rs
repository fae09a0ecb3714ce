//! One node's copy of who is alive, and who holds which call.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use foldhash::{HashMap, HashSet};
use serde::de::DeserializeOwned;

use super::layout::{self, Node, Owner, Shard, ShardAssignment, Site};
use crate::{
    cluster::etcd::Revision,
    store::{Write, row::Value, row_name},
};

/// A call that a node has not yet reported counts as this many legs.
const ASSUMED_LEGS: usize = 2;
/// If the best successor has not acted in this time, any other may.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(3);
/// For one that could not serve calls which the best could. That one may be busy with a takeover.
const UNFIT_SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(30);

/// A shared row, unsealed. `None` if it was deleted.
pub(super) struct Change {
    pub key: String,
    pub value: Option<Value>,
    pub revision: Revision,
}

pub(super) enum Update {
    Changes(Vec<Change>),
    /// Every row there is at this revision.
    Snapshot(Vec<Change>, Revision),
}

/// What other nodes have done.
#[derive(Default)]
pub(crate) struct WatchBatch {
    /// Of the shared tables, in the order in which they were written.
    pub rows: Vec<Write>,
    /// Calls that have ceased to be this node's, if they ever were.
    pub disowned: Vec<String>,
    /// Calls that another node has taken over, and that node.
    pub moved: Vec<(String, String)>,
    /// Nodes, and whether they came or went.
    pub nodes: Vec<(String, bool)>,
    /// etcd has been put back, so indexes have been used that its counters do not tell of.
    pub has_lost_writes: bool,
}

/// The shared rows, as far as this node's watch has brought them.
#[derive(Default)]
pub(crate) struct View {
    name: String,
    /// Everything up to here has been applied.
    pub(super) applied: Revision,
    revisions: HashMap<String, Revision>,
    /// This node's own writes, until the watch has passed them.
    ahead: HashMap<String, Revision>,
    owners: HashMap<String, Owner>,
    calls: HashMap<Shard, usize>,
    /// How many calls of each shard are on a bearer.
    senders: HashMap<String, BTreeMap<Shard, usize>>,
    nodes: BTreeMap<String, Node>,
    pub(super) assignments: BTreeMap<String, ShardAssignment>,
}

impl View {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    /// This node's.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn nodes(&self) -> &BTreeMap<String, Node> {
        &self.nodes
    }

    pub(crate) fn has_call(&self, call: &str) -> bool {
        self.owners.contains_key(&row_name::of_call(call))
    }

    /// The holder need not be alive.
    pub(crate) fn holder_of_call(&self, call: &str) -> Option<&str> {
        self.holder_of(self.owners.get(&row_name::of_call(call))?.shard)
    }

    /// All calls on a bearer have one holder, so that each subchannel has one sender.
    pub(crate) fn holder_of_bearer(&self, bearer: &str) -> Option<&str> {
        self.holder_of(*self.senders.get(bearer)?.keys().next()?)
    }

    /// Every holder of calls, alive or not, and how many it has.
    pub(crate) fn holders(&self) -> impl Iterator<Item = (&str, usize)> {
        let holders = self.assignments.keys();
        let counted = holders.map(|name| (name.as_str(), self.call_count(name)));
        counted.filter(|&(_, calls)| calls > 0)
    }

    /// Which holder has which shards. It differs whenever calls have changed hands.
    pub(crate) fn shards_by_holder(&self) -> impl PartialEq + Send + use<> {
        let assignments = self.assignments.iter();
        let shards =
            assignments.map(|(name, assignment)| (name.clone(), assignment.shards.clone()));
        shards.collect::<Vec<_>>()
    }

    pub(crate) fn call_count(&self, holder: &str) -> usize {
        let shards = self.assignments.get(holder).into_iter();
        let shards = shards.flat_map(|assignment| &assignment.shards);
        shards.filter_map(|shard| self.calls.get(shard)).sum()
    }

    /// Whether a node has a floating address that it does not serve at present.
    pub(crate) fn is_standby(&self, node: &str) -> bool {
        self.assignments
            .get(node)
            .is_some_and(|assignment| assignment.site.floating && !assignment.is_active)
    }

    pub(crate) fn least_loaded(&self) -> Option<&str> {
        let takers = self.available().filter(|(name, _)| !self.is_standby(name));
        let (name, _) = takers.min_by_key(|(name, node)| self.load(name, node))?;
        Some(name)
    }

    /// Who may take over from `holder`, best first: nodes with the same address, then those with
    /// its address families, because a call that a successor cannot serve is silent, then by load.
    pub(super) fn successors(&self, holder: &str, site: &Site) -> Vec<&str> {
        let mut successors: Vec<_> = self
            .available()
            .filter(|&(name, node)| {
                name != holder && (node.site == *site || !self.is_standby(name))
            })
            .collect();
        successors.sort_by_key(|(name, node)| {
            let is_unfit = node.site.lacks_a_family_of(site);
            (node.site != *site, is_unfit, self.load(name, node))
        });
        successors.into_iter().map(|(name, _)| name).collect()
    }

    /// How long this node leaves the calls of `holder` to better successors. `None` if it is no successor.
    pub(super) fn takeover_delay(&self, holder: &str, site: &Site) -> Option<Duration> {
        let successors = self.successors(holder, site);
        let rank = successors.iter().position(|it| *it == self.name)?;
        let is_unfit = |name: &str| {
            let node = self.nodes.get(name);
            node.is_some_and(|node| node.site.lacks_a_family_of(site))
        };
        Some(match rank {
            0 => Duration::ZERO,
            _ if is_unfit(&self.name) && !is_unfit(successors[0]) => UNFIT_SUCCESSOR_TIMEOUT,
            _ => SUCCESSOR_TIMEOUT,
        })
    }

    /// The nodes that may try waiting calls which the runs in `declined_by` could not serve, best first.
    pub(super) fn candidates(&self, declined_by: &BTreeSet<u64>) -> Vec<&str> {
        let mut candidates = self.successors("", &Site::default());
        candidates.retain(|name| !declined_by.contains(&self.nodes[*name].run));
        candidates
    }

    /// How long this node leaves an offer of waiting calls to others. One that has tried them takes
    /// them back in the end, so that some node answers for them. `None` if it is no successor.
    pub(super) fn offer_delay(&self, declined_by: &BTreeSet<u64>) -> Option<Duration> {
        let delay = self.takeover_delay("", &Site::default())?;
        let candidates = self.candidates(declined_by);
        Some(match candidates.iter().position(|it| *it == self.name) {
            Some(0) => Duration::ZERO,
            Some(_) => SUCCESSOR_TIMEOUT,
            None if candidates.is_empty() => delay,
            None => UNFIT_SUCCESSOR_TIMEOUT,
        })
    }

    /// Whether the calls of `shards` are with living nodes that have reported as many as they hold.
    pub(super) fn are_resumed(&self, shards: &[Shard]) -> bool {
        shards.iter().all(|&shard| {
            self.holder_of(shard).is_none_or(|holder| {
                let node = self.nodes.get(holder);
                node.is_some_and(|node| node.calls >= self.call_count(holder))
            })
        })
    }

    pub(super) fn call_count_in(&self, shard: Shard) -> usize {
        self.calls.get(&shard).copied().unwrap_or(0)
    }

    /// `call` is the name of the call's row.
    pub(super) fn owner(&self, call: &str) -> Option<&Owner> {
        self.owners.get(call)
    }

    pub(super) fn revision(&self, key: &str) -> Revision {
        self.revisions.get(key).copied().unwrap_or(0)
    }

    pub(super) fn record_own(&mut self, change: Change) {
        self.ahead.insert(change.key.clone(), change.revision);
        self.set(change, &mut WatchBatch::default());
    }

    /// Lets the next snapshot undo this node's own writes, which a restore may have lost. It would
    /// otherwise pass for one that only lags behind them.
    pub(super) fn distrust_own_writes(&mut self) {
        self.ahead.clear();
    }

    pub(super) fn apply(&mut self, update: Update, batch: &mut WatchBatch) {
        let (changes, revision) = match update {
            Update::Changes(changes) => {
                let last = changes.last().map(|change| change.revision);
                (changes, last.unwrap_or(self.applied))
            }
            Update::Snapshot(rows, revision) => (self.differences(rows, revision), revision),
        };
        for change in changes {
            let own = self.ahead.get(&change.key);
            if own.is_none_or(|&own| own < change.revision) {
                self.set(change, batch);
            }
        }
        self.applied = revision;
        self.ahead.retain(|_, own| *own > revision);
    }

    fn differences(&mut self, mut rows: Vec<Change>, revision: Revision) -> Vec<Change> {
        if revision < self.applied {
            // etcd has been restored from a backup, so what was written since is gone.
            self.ahead.clear();
        }
        let present: HashSet<_> = rows.iter().map(|row| &row.key).collect();
        let gone = self.revisions.keys().filter(|key| !present.contains(key));
        let deletion = |key: &String| Change {
            key: key.clone(),
            value: None,
            revision,
        };
        let deletions: Vec<_> = gone.map(deletion).collect();
        rows.retain(|row| self.revision(&row.key) != row.revision);
        rows.extend(deletions);
        rows
    }

    fn set(&mut self, change: Change, batch: &mut WatchBatch) {
        let Change {
            key,
            value,
            revision,
        } = change;
        let is_present = value.is_some();
        if let Some(call) = key.strip_prefix(layout::OWNERS) {
            self.set_owner(call, decode(&key, value), batch);
        } else if let Some(name) = key.strip_prefix(layout::ASSIGNMENTS) {
            self.set_assignment(name, decode(&key, value), batch);
        } else if let Some(name) = key.strip_prefix(layout::NODES) {
            let was_alive = self.nodes.remove(name).is_some();
            self.nodes
                .extend(decode(&key, value).map(|node| (name.to_owned(), node)));
            if was_alive != is_present {
                batch.nodes.push((name.into(), is_present));
            }
        } else if let Some((table, name)) = layout::split_row_key(layout::SHARED, &key) {
            let name = name.into();
            batch.rows.push(Write { table, name, value });
        }
        if is_present {
            self.revisions.insert(key, revision);
        } else {
            self.revisions.remove(&key);
        }
    }

    fn set_owner(&mut self, call: &str, owner: Option<Owner>, batch: &mut WatchBatch) {
        if let Some(old) = self.owners.remove(call) {
            if owner.as_ref().is_none_or(|new| new.shard != old.shard) {
                batch.disowned.push(row_name::call(call));
            }
            self.count(&old, -1);
        }
        if let Some(new) = owner {
            self.count(&new, 1);
            self.owners.insert(call.into(), new);
        }
    }

    fn count(&mut self, owner: &Owner, step: isize) {
        let advance = |count: &mut usize| {
            *count = count.saturating_add_signed(step);
            *count == 0
        };
        if advance(self.calls.entry(owner.shard).or_default()) {
            self.calls.remove(&owner.shard);
        }
        let Some(bearer) = &owner.bearer else { return };
        let shards = self.senders.entry(bearer.clone()).or_default();
        if advance(shards.entry(owner.shard).or_default()) {
            shards.remove(&owner.shard);
        }
        if shards.is_empty() {
            self.senders.remove(bearer);
        }
    }

    fn set_assignment(
        &mut self,
        name: &str,
        assignment: Option<ShardAssignment>,
        batch: &mut WatchBatch,
    ) {
        let old = self.assignments.remove(name);
        let Some(new) = assignment else { return };
        if let Some(old) = old.filter(|old| old.shards != new.shards && name != self.name) {
            let is_gained = |shard| new.shards.contains(shard) && !old.shards.contains(shard);
            let gained = self.owners.iter().filter(|(_, it)| is_gained(&it.shard));
            batch
                .moved
                .extend(gained.map(|(call, _)| (row_name::call(call), name.to_owned())));
        }
        self.assignments.insert(name.into(), new);
    }

    fn holder_of(&self, shard: Shard) -> Option<&str> {
        let mut assignments = self.assignments.iter();
        let (name, _) = assignments.find(|(_, assignment)| assignment.shards.contains(&shard))?;
        Some(name)
    }

    fn available(&self) -> impl Iterator<Item = (&str, &Node)> {
        let nodes = self.nodes.iter().map(|(name, node)| (name.as_str(), node));
        nodes.filter(|(name, node)| {
            node.api.is_some() && !node.draining && self.assignments.contains_key(*name)
        })
    }

    fn load(&self, name: &str, node: &Node) -> (usize, usize) {
        let calls = self.call_count(name);
        let unreported = calls.saturating_sub(node.calls);
        (node.legs + unreported * ASSUMED_LEGS, calls)
    }
}

fn decode<T: DeserializeOwned>(key: &str, value: Option<Value>) -> Option<T> {
    serde_json::from_slice(&value?)
        .inspect_err(|_| tracing::error!(row = key, "a row in etcd is unreadable"))
        .ok()
}

#[cfg(test)]
mod tests;
