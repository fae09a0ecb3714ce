//! Passes the calls that this node cannot serve to a node that has not yet tried them.
//!
//! Only whole shards change hands, so the calls are first moved into shards of their own. An offer
//! names the nodes that have tried them, and those leave it to the others.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    ClusterWriter,
    commit::CALLS_PER_COMMIT,
    layout::{Shard, ShardAssignment},
};
use crate::{
    media::Name,
    store::{Error, row_name},
};

/// Waiting calls that another node is to try.
pub(crate) struct Offer {
    calls: BTreeMap<Shard, BTreeSet<String>>,
    declined_by: BTreeSet<u64>,
}

impl ClusterWriter {
    /// The offer of `calls`, if there is a node that has not tried them.
    pub(crate) fn plan_offer(&self, calls: &[Name]) -> Option<Offer> {
        let view = self.cluster.view();
        let mut by_shard = BTreeMap::<Shard, BTreeSet<String>>::new();
        for call in calls {
            let shard = view.owner(&row_name::of_call(call))?.shard;
            by_shard.entry(shard).or_default().insert(call.to_string());
        }
        let declined = |shard| self.declined_by.get(shard).cloned().unwrap_or_default();
        let mut declined_by = by_shard.keys().map(declined).reduce(|a, b| &a & &b)?;
        declined_by.insert(self.assignment.run);
        // A node of the first release could take any offer, and would delete what it cannot serve.
        let is_safe = view.nodes().values().all(|node| node.keeps_calls);
        (is_safe && !view.candidates(&declined_by).is_empty()).then_some(Offer {
            calls: by_shard,
            declined_by,
        })
    }

    /// Moves the calls into shards that have no others, and returns those. It still holds them.
    pub(crate) fn set_apart(&mut self, offer: &Offer) -> Result<BTreeSet<Shard>, Error> {
        let mut shards = BTreeSet::new();
        for (&shard, calls) in &offer.calls {
            let has_others = self.cluster.view().call_count_in(shard) > calls.len();
            if has_others || shard == self.assignment.shards[0] {
                shards.insert(self.split(shard, calls)?);
            } else {
                shards.insert(shard);
            }
        }
        Ok(shards)
    }

    /// Leaves the shards that were set apart to another node. The caller has let go of their calls.
    /// If this node still has them after an error, they come back as after a takeover.
    pub(crate) fn make_offer(
        &mut self,
        offer: Offer,
        shards: BTreeSet<Shard>,
    ) -> Result<(), Error> {
        self.loaded.retain(|shard| !shards.contains(shard));
        let mut rest = self.assignment.clone();
        rest.shards.retain(|shard| !shards.contains(shard));
        let offered = ShardAssignment {
            run: rest.run,
            shards: shards.into_iter().collect(),
            offered: true,
            declined_by: offer.declined_by,
            ..ShardAssignment::default()
        };
        let outcome = self.rewrite(rest, Vec::new(), vec![(self.offer_key(), Some(offered))]);
        self.checked(outcome).map(drop)
    }

    /// A new key for an assignment that has no living holder, because no node's name has a slash.
    pub(super) fn offer_key(&self) -> String {
        format!("{}/{:016x}", self.assignment_key(), rand::random::<u64>())
    }

    /// Moves `calls` out of a shard, and returns the new one that has them.
    fn split(&mut self, from: Shard, calls: &BTreeSet<String>) -> Result<Shard, Error> {
        let mut stored = self.read_shards(&[from])?;
        stored.retain(|(name, _)| calls.contains(name));
        let to = Shard(rand::random());
        let mut assignment = self.assignment.clone();
        assignment.shards.push(to);
        self.rewrite(assignment, Vec::new(), Vec::new())?;
        for calls in stored.chunks(CALLS_PER_COMMIT) {
            let moved = self.move_calls(calls, from, to);
            self.checked(moved)?;
        }
        // Not before, so that the recovery from an error reads which calls have moved.
        self.loaded.insert(to);
        Ok(to)
    }
}
