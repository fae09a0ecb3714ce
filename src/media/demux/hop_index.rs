//! A map to hops in which most keys have just one, and take no room for more.

use std::{collections::hash_map::Entry, hash::Hash};

use foldhash::HashMap;

use crate::media::Side;

/// Where a hop is in the pipeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

#[derive(Debug)]
pub(crate) struct HopIndex<K> {
    first: HashMap<K, HopRef>,
    further: HashMap<K, Vec<HopRef>>,
}

impl<K> Default for HopIndex<K> {
    fn default() -> Self {
        Self {
            first: HashMap::default(),
            further: HashMap::default(),
        }
    }
}

impl<K: Copy + Eq + Hash> HopIndex<K> {
    pub(crate) fn get(&self, key: K) -> impl Iterator<Item = HopRef> {
        let first = self.first.get(&key);
        let further = first.and_then(|_| self.further.get(&key));
        first
            .into_iter()
            .chain(further.into_iter().flatten())
            .copied()
    }

    pub(crate) fn insert(&mut self, key: K, hop: HopRef) {
        match self.first.entry(key) {
            Entry::Vacant(entry) => _ = entry.insert(hop),
            Entry::Occupied(_) => self.further.entry(key).or_default().push(hop),
        }
    }

    /// Takes back one [`Self::insert`].
    pub(crate) fn remove(&mut self, key: K, hop: HopRef) {
        let Entry::Occupied(mut first) = self.first.entry(key) else {
            return;
        };
        let is_first = *first.get() == hop;
        let Entry::Occupied(mut further) = self.further.entry(key) else {
            if is_first {
                first.remove();
            }
            return;
        };
        let hops = further.get_mut();
        if is_first {
            first.insert(hops.swap_remove(0));
        } else if let Some(position) = hops.iter().position(|&other| other == hop) {
            hops.swap_remove(position);
        }
        if hops.is_empty() {
            further.remove();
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
