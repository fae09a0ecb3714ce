//! Keeps one node from deleting a key while another takes it up.
//!
//! Whichever transaction reaches etcd second fails. A change that refers to a key is conditional on
//! the key's row, and writes a row that says so. A deletion follows a survey, in which every other
//! node says that it does not use the key. It is conditional on no such row being newer than that.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use super::{Cluster, layout, lock};
use crate::{
    cluster::etcd::{Compare, Op, Revision},
    store::{Error, Table},
};

/// A change that refers to more keys than this writes and compares one row for all of them.
const MAX_SINGLE_KEYS: usize = 32;
/// Longer than a request can wait for the writing thread.
const SURVEY_LIFETIME: Duration = Duration::from_secs(60);

/// The moment before the other nodes were asked whether they use a key.
#[derive(Clone, Copy)]
pub(crate) struct Survey(Revision);

/// What this node has learnt of the use of keys on other nodes.
#[derive(Default)]
pub(super) struct Surveys {
    /// etcd's revision when this node last caught up.
    pub caught_up_at: Revision,
    /// The keys that no other node used, and when that was noted.
    unused: HashMap<String, (Survey, Instant)>,
}

/// The names of the keys that one transaction refers to, and of those that it deletes.
#[derive(Default)]
pub(super) struct KeyUses {
    pub named: BTreeSet<String>,
    pub deleted: BTreeSet<String>,
}

impl Cluster {
    /// Call it after [`Self::catch_up`], and before the other nodes are asked.
    pub(crate) fn begin_survey(&self) -> Survey {
        Survey(lock(&self.surveys).caught_up_at)
    }

    /// Records that no other node uses `key`. Its deletion then fails if one has taken it up since.
    pub(crate) fn note_unused(&self, key: String, survey: Survey) {
        let now = self.clock.now();
        let unused = &mut lock(&self.surveys).unused;
        unused.retain(|_, (_, at)| now.saturating_duration_since(*at) < SURVEY_LIFETIME);
        unused.insert(key, (survey, now));
    }
}

impl KeyUses {
    /// The rows that show other nodes what the transaction has done. `room` is for that many.
    pub(super) fn ops(&self, room: usize) -> Vec<Op> {
        let mut ops = Vec::new();
        if self.named.len() > MAX_SINGLE_KEYS.min(room) {
            ops.push(Op::put(layout::MANY_KEYS_USED, Vec::new()));
        } else {
            let named = self.named.difference(&self.deleted);
            ops.extend(named.map(|key| Op::put(layout::use_key(key), Vec::new())));
        }
        if !self.deleted.is_empty() {
            ops.push(Op::put(layout::KEY_DELETED, Vec::new()));
        }
        ops
    }

    /// The conditions of the transaction. There are at most `room`, or else two.
    pub(super) fn compares(&self, cluster: &Cluster, room: usize) -> Result<Vec<Compare>, Error> {
        let mut compares = self.still_unused(cluster, room.saturating_sub(1));
        compares.extend(self.still_present(cluster, room.saturating_sub(compares.len()))?);
        Ok(compares)
    }

    /// The transaction has been applied.
    pub(super) fn confirm(&self, cluster: &Cluster) {
        let unused = &mut lock(&cluster.surveys).unused;
        for key in &self.deleted {
            unused.remove(key);
        }
    }

    /// That no key which is deleted has been taken up since its survey.
    fn still_unused(&self, cluster: &Cluster, room: usize) -> Vec<Compare> {
        let unused = &lock(&cluster.surveys).unused;
        let surveyed = self.deleted.iter().filter_map(|key| {
            let &(Survey(revision), at) = unused.get(key)?;
            (cluster.clock.since(at) < SURVEY_LIFETIME).then_some((key, revision))
        });
        let surveyed: Vec<_> = surveyed.collect();
        let Some(earliest) = surveyed.iter().map(|(_, revision)| *revision).min() else {
            return Vec::new();
        };
        if surveyed.len() >= room {
            return vec![Compare::NoneAfter(layout::KEY_USES.into(), earliest)];
        }
        let single = surveyed.into_iter();
        let single =
            single.map(|(key, revision)| Compare::NotAfter(layout::use_key(key), revision));
        let many = Compare::NotAfter(layout::MANY_KEYS_USED.into(), earliest);
        single.chain([many]).collect()
    }

    /// That no key which is referred to has been deleted.
    fn still_present(&self, cluster: &Cluster, room: usize) -> Result<Vec<Compare>, Error> {
        if self.named.len() <= MAX_SINGLE_KEYS.min(room) {
            let view = cluster.view();
            let unchanged = |key: &String| {
                let row = layout::row_key(layout::SHARED, Table::Keys, key);
                let revision = view.revision(&row);
                Compare::At(row, revision)
            };
            return Ok(self.named.iter().map(unchanged).collect());
        }
        // A large change takes long. It would never pass if every deletion since its start stopped it.
        let is_named = |row: &str| {
            layout::split_row_key(layout::SHARED, row)
                .is_some_and(|(table, key)| table == Table::Keys && self.named.contains(key))
        };
        let revision = cluster.watcher.revision_without_deletion(is_named);
        let revision = revision.ok_or(Error::Contended)?;
        Ok(vec![Compare::NotAfter(
            layout::KEY_DELETED.into(),
            revision,
        )])
    }
}
