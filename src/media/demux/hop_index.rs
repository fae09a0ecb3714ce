//! A map to hops, in which a key may have several.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::media::Side;

/// Where a hop is in the pipeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HopRef {
    call: u32,
    /// The leg, then one bit for the side.
    hop: u32,
}

impl HopRef {
    pub(crate) fn new(call: usize, leg: usize, side: Side) -> Self {
        Self {
            call: call as u32,
            hop: (leg as u32) << 1 | u32::from(side == Side::Upstream),
        }
    }

    pub(crate) fn call(self) -> usize {
        self.call as usize
    }

    pub(crate) fn leg(self) -> usize {
        (self.hop >> 1) as usize
    }

    pub(crate) fn side(self) -> Side {
        [Side::Peer, Side::Upstream][self.hop as usize & 1]
    }
}

/// Each pair of a key and a hop is an entry of its own.
#[derive(Debug)]
pub(crate) struct HopIndex<K> {
    entries: HashTable<(K, HopRef)>,
    hasher: RandomState,
}

impl<K> Default for HopIndex<K> {
    fn default() -> Self {
        Self {
            entries: HashTable::new(),
            hasher: RandomState::default(),
        }
    }
}

impl<K: Copy + Eq + Hash> HopIndex<K> {
    #[inline]
    pub(crate) fn get(&self, key: K) -> impl Iterator<Item = HopRef> {
        let entries = self.possible_entries(key);
        entries
            .filter(move |entry| entry.0 == key)
            .map(|entry| entry.1)
    }

    /// The entries of `key`, and now and then another. None of them has been read yet.
    #[inline]
    pub(crate) fn possible_entries(&self, key: K) -> impl Iterator<Item = &(K, HopRef)> {
        self.entries.iter_hash(self.hasher.hash_one(key))
    }

    pub(crate) fn insert(&mut self, key: K, hop: HopRef) {
        let hash = |entry: &(K, HopRef)| self.hasher.hash_one(entry.0);
        let entry = (key, hop);
        self.entries.insert_unique(hash(&entry), entry, hash);
    }

    /// Takes back one [`Self::insert`].
    pub(crate) fn remove(&mut self, key: K, hop: HopRef) {
        let hash = self.hasher.hash_one(key);
        if let Ok(entry) = self.entries.find_entry(hash, |entry| *entry == (key, hop)) {
            entry.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn agrees_with_a_list_of_pairs() {
        let (mut random, mut index) = (StdRng::seed_from_u64(1), HopIndex::default());
        let mut pairs = Vec::new();
        for _ in 0..5000 {
            let (key, call) = (random.random_range(0..3_u8), random.random_range(0..3));
            let hop = HopRef::new(call, 7, Side::Upstream);
            if random.random_ratio(1, 3) {
                index.insert(key, hop);
                pairs.push((key, call));
            } else {
                index.remove(key, hop);
                if let Some(position) = pairs.iter().position(|&pair| pair == (key, call)) {
                    pairs.remove(position);
                }
            }
            let mut found: Vec<_> = index.get(key).map(|hop| (key, hop.call())).collect();
            found.sort_unstable();
            pairs.sort_unstable();
            assert!(pairs.iter().filter(|pair| pair.0 == key).eq(&found));
        }
    }
}
