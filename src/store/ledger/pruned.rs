//! What the embedded store keeps in place of the index rows that it has pruned.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{Archive, Base, Bucket, Progress, Reservation};
use crate::{
    keys::{Fingerprint, UnixMillis},
    srtp::SsrcPermutation,
    store::{Contents, Table, Write, database},
};

/// The one row of [`Table::Pruning`].
const PROGRESS_ROW: &str = "progress";

/// The base and the archives. They may be ahead of the disk, which only makes keys start higher.
#[derive(Debug, Default)]
pub(crate) struct Pruned {
    progress: Option<Progress>,
    archives: BTreeMap<Bucket, Archive>,
}

impl Pruned {
    pub(super) fn restore(contents: &mut Contents) -> Result<Self, String> {
        let progress = contents.take(Table::Pruning)?.pop();
        let mut archives = BTreeMap::new();
        for (name, archive) in contents.take(Table::Permutations)? {
            let bucket = Bucket::from_row_name(&name)
                .ok_or_else(|| format!("the permutation row {name:?} names no bucket"))?;
            archives.insert(bucket, archive);
        }
        Ok(Self {
            progress: progress.map(|(_, progress)| progress),
            archives,
        })
    }

    pub(crate) fn base(&self) -> Option<Base> {
        self.progress?.base
    }

    pub(crate) fn archives(&self) -> &BTreeMap<Bucket, Archive> {
        &self.archives
    }

    pub(super) fn permutation(&self, key: Fingerprint) -> Option<SsrcPermutation> {
        self.archives.get(&Bucket::of(key))?.get(key, self.base()?)
    }

    pub(super) fn renew_permutations(&mut self) {
        if let Some(progress) = &mut self.progress {
            progress.renew_permutations();
        }
    }

    /// Raises the base, once `wait` is over. [`Self::progress_writes`] store it.
    pub(super) fn advance(&mut self, wait: Duration, now: UnixMillis) {
        let earlier = self.progress.unwrap_or(Progress::waiting_from(now));
        let progress = earlier.advanced(wait, now);
        if earlier.base.is_none() && progress.base.is_some() {
            tracing::info!(
                "index rows are pruned from now on, so the first release refuses this store"
            );
        }
        self.progress = Some(progress);
    }

    /// These go with every deletion, because an earlier commit of them may have failed.
    pub(super) fn progress_writes(&self) -> impl Iterator<Item = Write> + use<> {
        let write = |progress| Write::new(Table::Pruning, PROGRESS_ROW, Some(&progress));
        let format = self.base().map(|_| database::pruned_format());
        self.progress.map(write).into_iter().chain(format)
    }

    /// Deletes rows, and archives their permutations where needed. Returns the keys that have gone.
    pub(super) fn take_in(
        &mut self,
        rows: impl Iterator<Item = (Fingerprint, Reservation)>,
        most: usize,
        writes: &mut Vec<Write>,
    ) -> Vec<Fingerprint> {
        let Some(base) = self.base() else {
            return Vec::new();
        };
        let mut changed = BTreeSet::new();
        let mut gone = Vec::new();
        for (key, row) in rows.filter(|(_, row)| row.is_covered_by(base)) {
            if let Some(permutation) = row.permutation_to_archive() {
                let archive = self.archives.entry(Bucket::of(key)).or_default();
                if !archive.set(key, permutation, base) {
                    continue;
                }
                changed.insert(Bucket::of(key));
            }
            writes.push(Write::delete(Table::Indexes, hex::encode(key.0)));
            gone.push(key);
            if gone.len() == most {
                break;
            }
        }
        for bucket in changed {
            let archive = self.archives.get(&bucket);
            writes.push(Write::new(Table::Permutations, bucket.to_string(), archive));
        }
        gone
    }
}
