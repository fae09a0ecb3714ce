//! Counts how many things refer to something.

use std::{borrow::Borrow, hash::Hash};

use foldhash::HashMap;

/// A count for each item that is in use, and no entry for the others.
pub(super) struct UseCounts<K>(HashMap<K, u32>);

impl<K> Default for UseCounts<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Eq> UseCounts<K> {
    pub(super) fn contains<Q: Hash + Eq + ?Sized>(&self, item: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.contains_key(item)
    }

    /// Counts one more use, or one fewer.
    pub(super) fn count(&mut self, item: K, is_used: bool) {
        if is_used {
            *self.0.entry(item).or_default() += 1;
        } else if let Some(count) = self.0.get_mut(&item) {
            *count -= 1;
            if *count == 0 {
                self.0.remove(&item);
            }
        }
    }
}
