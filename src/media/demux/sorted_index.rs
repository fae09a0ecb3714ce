//! A map to hops that takes little room, for look-ups that no accepted voice needs.

use super::hop_index::HopRef;

/// Pairs of a key and a hop, in order. No pair is in it twice.
#[derive(Debug)]
pub(super) struct SortedIndex<K>(Vec<(K, HopRef)>);

impl<K> Default for SortedIndex<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Copy + Ord> SortedIndex<K> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn insert(&mut self, key: K, hop: HopRef) {
        if let Err(position) = self.0.binary_search(&(key, hop)) {
            self.0.insert(position, (key, hop));
        }
    }

    pub(super) fn remove(&mut self, key: K, hop: HopRef) {
        if let Ok(position) = self.0.binary_search(&(key, hop)) {
            self.0.remove(position);
        }
    }

    pub(super) fn get(&self, key: K) -> impl Iterator<Item = HopRef> {
        self.between(key, key)
    }

    /// The hops of the keys from `first` to `last`, both included.
    pub(super) fn between(&self, first: K, last: K) -> impl Iterator<Item = HopRef> {
        let start = self.0.partition_point(|&(key, _)| key < first);
        self.0[start..]
            .iter()
            .take_while(move |&&(key, _)| key <= last)
            .map(|&(_, hop)| hop)
    }
}
