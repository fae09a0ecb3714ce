//! Recognises that etcd has been restored from a snapshot, and records that for every node.
//!
//! A restore may raise etcd's revision, but not the revision of any row. So each node has a sentinel:
//! a row that it alone writes, whenever it takes indexes or calls. It keeps that row's revision in
//! its state folder. If etcd has an older one, it has lost writes.
//! The row and the file are stored under the name `witness`.
//!
//! The node then writes the restore row. Index counters that are older than that row are in doubt.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
    sync::{Arc, atomic::Ordering},
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

use super::{Cluster, layout, lock};
use crate::{
    cluster::etcd::{Compare, Op, Revision},
    keys::UnixMillis,
    store::Error,
};

/// Holds the time at which a restore was last recognised.
pub(super) const RESTORE_ROW: &str = "shared/restored";
/// Holds a random number, which tells this cluster from any other that a node has been in.
const IDENTITY_ROW: &str = "identity";
/// The file is overwritten in place, so every record is padded to this length.
const RECORD_LEN: usize = 127;

/// What a node knows about restores of its cluster's etcd.
pub(super) struct Restores {
    /// It needs no sync: lagging behind only makes it say less.
    file: File,
    last_write: LastWrite,
    /// The revision of the restore row that this node has acted on.
    known: Revision,
    /// etcd was restored after this time, and this node has not written since it learnt that.
    unrecorded: Option<UnixMillis>,
}

/// A node's last write of its sentinel.
#[derive(Default, Serialize, Deserialize)]
struct LastWrite {
    cluster: u64,
    revision: Revision,
    at: UnixMillis,
}

/// How a node has learnt of a restore.
#[derive(Clone, Copy)]
pub(super) enum Evidence {
    /// A revision has gone back.
    LostWrites,
    /// Another node has written the restore row.
    RestoreRow,
    Operator,
}

/// What a transaction writes so that it is missed if it is lost.
pub(super) struct SentinelWrite {
    pub ops: Vec<Op>,
    /// The restore that it answers.
    answers: Option<UnixMillis>,
    pub has_restore_row: bool,
}

impl Restores {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        Ok(Self {
            file,
            last_write: serde_json::from_slice(&fs::read(path)?).unwrap_or_default(),
            known: 0,
            unrecorded: None,
        })
    }

    pub(super) fn is_unrecorded(&self) -> bool {
        self.unrecorded.is_some()
    }

    /// `write` has taken effect at `revision`.
    pub(super) fn confirm(&mut self, write: &SentinelWrite, revision: Revision) {
        if self.unrecorded == write.answers {
            self.unrecorded = None;
        }
        if write.has_restore_row {
            self.known = revision;
        }
        self.last_write.revision = revision;
        self.last_write.at = wall_clock();
        let mut record = layout::json(&self.last_write);
        record.resize(RECORD_LEN, b' ');
        let _ = self.file.write_all_at(&record, 0);
    }
}

impl Cluster {
    /// Looks for a restore that took place while this node was down.
    pub(super) fn check_history(self: &Arc<Self>) -> Result<(), Error> {
        let get = |key: &str| Ok::<_, Error>(self.etcd.get(key, self.etcd.timeout())?.0);
        let create = [Op::put(IDENTITY_ROW, layout::json(&rand::random::<u64>()))];
        let is_absent = [Compare::At(IDENTITY_ROW.into(), 0)];
        let had_no_identity = self.etcd.transact(&is_absent, &create)?.is_some();
        let cluster = serde_json::from_slice(&get(IDENTITY_ROW)?.value).unwrap_or_default();
        let sentinel = get(&self.sentinel_key())?;
        let restore = get(RESTORE_ROW)?;
        let (assignments, _) = self.etcd.get_all(layout::ASSIGNMENTS)?;

        let mut restores = lock(&self.restores);
        let is_comparable = had_no_identity || restores.last_write.cluster == cluster;
        let has_lost_writes = is_comparable && sentinel.revision < restores.last_write.revision;
        restores.last_write.cluster = cluster;
        restores.last_write.revision = sentinel.revision;
        restores.known = restore.revision;
        drop(restores);
        if has_lost_writes {
            self.note_restore(Evidence::LostWrites);
        } else if assignments.iter().any(|it| it.revision < restore.revision) {
            // Their calls still have the SSRCs of the snapshot.
            self.note_restore(Evidence::RestoreRow);
        }
        Ok(())
    }

    pub(super) fn sentinel_key(&self) -> String {
        layout::node_prefix(&self.name) + "witness"
    }

    /// The least revision that the sentinel may have in any answer from now on.
    pub(super) fn sentinel_revision(&self) -> Revision {
        lock(&self.restores).last_write.revision
    }

    /// Starts over if etcd has answered with a count that is below one `seen` before it was asked.
    pub(super) fn notice_lost_writes(self: &Arc<Self>, seen: i64, answered: i64) -> bool {
        if answered >= seen {
            return false;
        }
        self.note_restore(Evidence::LostWrites);
        self.view_mut().distrust_own_writes();
        // A watch that does not start counts as stalled.
        let _ = self.restart_watch(true);
        true
    }

    /// Takes in the revision that the restore row has in the view.
    pub(super) fn notice_restore_row(&self, revision: Revision) {
        let known = std::mem::replace(&mut lock(&self.restores).known, revision);
        if revision != known && revision != 0 {
            self.note_restore(Evidence::RestoreRow);
        }
    }

    pub(super) fn note_restore(&self, evidence: Evidence) {
        let mut restores = lock(&self.restores);
        let after = match evidence {
            Evidence::LostWrites => {
                restores.last_write.revision = 0;
                restores.last_write.at
            }
            Evidence::RestoreRow => UnixMillis(0),
            Evidence::Operator => UnixMillis(u64::MAX),
        };
        restores.unrecorded = restores.unrecorded.max(Some(after));
        drop(restores);
        if !self.has_lost_writes.swap(true, Ordering::SeqCst) {
            tracing::error!(
                "etcd has lost writes, so revocations are undone, and calls that move here get new SSRCs. Replace all keys, then drain each node"
            );
        }
    }

    /// The sentinel, and the restore row if that is due.
    pub(super) fn sentinel_write(&self) -> Result<SentinelWrite, Error> {
        let answers = lock(&self.restores).unrecorded;
        let mut ops = vec![Op::put(self.sentinel_key(), Vec::new())];
        let mut has_restore_row = false;
        if let Some(after) = answers {
            // A node that learns of a restore late must not put the keys made since in doubt.
            let (row, _) = self.etcd.get(RESTORE_ROW, self.etcd.timeout())?;
            let recorded = serde_json::from_slice::<UnixMillis>(&row.value).ok();
            has_restore_row = recorded.is_none_or(|recorded| recorded <= after);
        }
        if has_restore_row {
            ops.push(Op::put(RESTORE_ROW, layout::json(&wall_clock())));
        }
        Ok(SentinelWrite {
            ops,
            answers,
            has_restore_row,
        })
    }
}

fn wall_clock() -> UnixMillis {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    UnixMillis(since_epoch.unwrap_or_default().as_millis() as u64)
}
