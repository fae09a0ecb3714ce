//! Tells whether a store is the one that last ran here, or a copy that may be out of date.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::Gap;
use crate::keys::UnixMillis;

/// Written with every commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Lineage {
    /// The inodes of the database and the lock file, and the lock file's change time. No tool
    /// that copies files can carry these over.
    place: (u64, u64, i64, i64),
    commits: u64,
    written_at: UnixMillis,
}

/// A file beside the database that counts its commits, and so exposes an older database that is
/// copied over it in place. It needs no sync: lagging behind only makes it say less.
pub(super) struct Witness {
    file: File,
    lineage: Lineage,
}

impl Witness {
    /// Also says what may have happened since `stored` was written.
    pub fn open(
        folder: &Path,
        database: &Path,
        lock: &File,
        stored: Option<Lineage>,
        now: UnixMillis,
    ) -> io::Result<(Self, Gap)> {
        let (database, lock) = (fs::metadata(database)?, lock.metadata()?);
        let place = (database.ino(), lock.ino(), lock.ctime(), lock.ctime_nsec());
        let path = folder.join("commits");
        let witnessed = fs::read_to_string(&path)
            .ok()
            .and_then(|text| text.trim().parse().ok())
            .unwrap_or(0);
        let gap = stored.as_ref().map_or(Gap::default(), |stored| Gap {
            elapsed: Duration::from_millis(now.0.saturating_sub(stored.written_at.0)),
            copied: stored.place != place || witnessed > stored.commits,
        });
        let commits = stored.map_or(0, |stored| stored.commits).max(witnessed);
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        Ok((
            Self {
                file,
                lineage: Lineage {
                    place,
                    commits,
                    written_at: now,
                },
            },
            gap,
        ))
    }

    /// What the next commit is to store.
    pub fn next(&mut self, now: UnixMillis) -> &Lineage {
        self.lineage.commits += 1;
        self.lineage.written_at = now;
        &self.lineage
    }

    pub fn record_commit(&self) {
        let _ = self
            .file
            .write_all_at(format!("{:020}\n", self.lineage.commits).as_bytes(), 0);
    }
}
