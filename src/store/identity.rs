//! Tells whether a store is the one that last ran here, or a copy that may be out of date.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::Downtime;
use crate::keys::UnixMillis;

pub(crate) const COUNT_FILE: &str = "commits";
pub(crate) const STAMP_FILE: &str = "commits.stamp";
/// A commit that takes longer and is followed by a crash makes the store pass for a copy.
const LONGEST_COMMIT_MS: u64 = 60_000;

/// Written with every commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreIdentity {
    /// The inodes of the database and the lock file, and the lock file's change time. No tool
    /// that copies files can carry these over.
    place: (u64, u64, i64, i64),
    commits: u64,
    written_at: UnixMillis,
}

/// Two files beside the database that expose an older one which is copied over it in place. They
/// need no sync: lagging behind only makes them say less.
pub(crate) struct RollbackDetector {
    /// Counts the database's commits.
    count: File,
    /// Has the count again, and the change time of `count`, which a restore of both cannot put back.
    stamp: File,
    identity: StoreIdentity,
}

impl RollbackDetector {
    /// Also says what may have happened since `stored` was written.
    pub(super) fn open(
        folder: &Path,
        database: &Path,
        lock: &File,
        stored: Option<StoreIdentity>,
        now: UnixMillis,
    ) -> io::Result<(Self, Downtime)> {
        let (database, lock) = (fs::metadata(database)?, lock.metadata()?);
        let place = (database.ino(), lock.ino(), lock.ctime(), lock.ctime_nsec());
        let found = Record::read(folder);
        let downtime = stored
            .as_ref()
            .map_or(Downtime::default(), |stored| Downtime {
                elapsed: Duration::from_millis(now.0.saturating_sub(stored.written_at.0)),
                copied: stored.place != place || found.contradicts(stored),
            });
        let commits = stored.map_or(0, |stored| stored.commits).max(found.commits);
        let open = |name| {
            let mut options = File::options();
            options.write(true).create(true).truncate(false);
            options.open(folder.join(name))
        };
        let detector = Self {
            count: open(COUNT_FILE)?,
            stamp: open(STAMP_FILE)?,
            identity: StoreIdentity {
                place,
                commits,
                written_at: now,
            },
        };
        Ok((detector, downtime))
    }

    /// What the next commit is to store.
    pub(super) fn next(&mut self, now: UnixMillis) -> &StoreIdentity {
        self.identity.commits += 1;
        self.identity.written_at = now;
        &self.identity
    }

    pub(super) fn record_commit(&self) {
        let commits = self.identity.commits;
        let write = |file: &File, number: String| file.write_all_at(number.as_bytes(), 0);
        let _ = write(&self.count, format!("{commits:020}\n")).and_then(|()| {
            let changed = change_time(&self.count.metadata()?);
            write(&self.stamp, format!("{commits:020} {changed:020}\n"))
        });
    }
}

/// What the files of a [`RollbackDetector`] say at a start. Times are in nanoseconds since 1970.
struct Record {
    /// The higher count of the two files.
    commits: u64,
    /// The change time of the count file, unless that is missing or empty.
    changed: Option<u64>,
    /// The count and the change time in the stamp file.
    stamp: Option<(u64, u64)>,
}

impl Record {
    fn read(folder: &Path) -> Self {
        let numbers = |name| -> Vec<u64> {
            let text = fs::read_to_string(folder.join(name)).unwrap_or_default();
            let words = text.split_whitespace();
            words.map_while(|word| word.parse().ok()).collect()
        };
        let count = numbers(COUNT_FILE).first().copied();
        let stamp = match numbers(STAMP_FILE)[..] {
            [commits, changed] => Some((commits, changed)),
            _ => None,
        };
        let metadata = count.and(fs::metadata(folder.join(COUNT_FILE)).ok());
        Self {
            commits: count.max(stamp.map(|(commits, _)| commits)).unwrap_or(0),
            changed: metadata.as_ref().map(change_time),
            stamp,
        }
    }

    /// Whether there has been a commit after `stored`, or the count file has been written over.
    fn contradicts(&self, stored: &StoreIdentity) -> bool {
        let latest = match self.stamp {
            Some((commits, changed)) if commits == stored.commits => changed,
            // The stamp lags, so only the time of the commit is known.
            _ => {
                let ended_ms = stored.written_at.0.saturating_add(LONGEST_COMMIT_MS);
                ended_ms.saturating_mul(1_000_000)
            }
        };
        self.commits > stored.commits || self.changed.is_some_and(|changed| changed > latest)
    }
}

fn change_time(file: &Metadata) -> u64 {
    let nanoseconds = i128::from(file.ctime()) * 1_000_000_000 + i128::from(file.ctime_nsec());
    nanoseconds.try_into().unwrap_or(0)
}
