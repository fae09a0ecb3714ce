//! Decides when this node takes the shards of one that is gone.

use std::{collections::BTreeMap, time::Instant};

use super::{
    Cluster,
    layout::{self, ShardAssignment},
};
use crate::cluster::etcd::Revision;

/// An assignment that has no living holder.
pub(super) struct Orphan {
    pub holder: String,
    pub assignment: ShardAssignment,
    pub revision: Revision,
}

/// Since when each orphan has been free to take, by holder.
#[derive(Default)]
pub(super) struct Orphans(BTreeMap<String, Instant>);

impl Orphans {
    /// An orphan that better successors have left for long enough.
    pub(super) fn next_due(&mut self, cluster: &Cluster) -> Option<Orphan> {
        let view = cluster.view();
        let earlier = std::mem::take(&mut self.0);
        let (_, in_contact_since) = cluster.contact()?;
        // After an outage or a start, the others get the time of a lease to come back too.
        let has_waited = cluster.clock.since(in_contact_since) >= cluster.lease_time;
        let mut due = None;
        for (holder, assignment) in &view.assignments {
            let is_gone = *holder != cluster.name && !view.nodes().contains_key(holder);
            if !is_gone || !(has_waited || assignment.offered) {
                continue;
            }
            let since = earlier.get(holder).copied();
            let since = since.unwrap_or_else(|| cluster.clock.now());
            self.0.insert(holder.clone(), since);
            let delay = if assignment.declined_by.is_empty() {
                view.takeover_delay(holder, &assignment.site)
            } else {
                view.offer_delay(&assignment.declined_by)
            };
            if due.is_none()
                && let Some(delay) = delay
                && cluster.clock.since(since) >= delay
            {
                due = Some(Orphan {
                    holder: holder.clone(),
                    assignment: assignment.clone(),
                    revision: view.revision(&format!("{}{holder}", layout::ASSIGNMENTS)),
                });
            }
        }
        due
    }
}
