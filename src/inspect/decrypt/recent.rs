//! A map of bounded size that forgets what has not been used for longest.

use std::hash::Hash;

use foldhash::HashMap;

/// Keeps at least the last `capacity` keys that were used, and at most twice as many.
pub(super) struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    capacity: usize,
}

impl<K: Eq + Hash, V: Default> Recent<K, V> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            young: HashMap::default(),
            old: HashMap::default(),
            capacity,
        }
    }

    pub(super) fn get_or_default(&mut self, key: K) -> &mut V {
        let kept = self.old.remove(&key);
        if self.young.len() >= self.capacity && !self.young.contains_key(&key) {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.entry(key).or_insert(kept.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_bounded_and_keeps_what_is_in_use() {
        let mut map = Recent::<u32, u32>::new(4);
        for passing in 1..=100 {
            *map.get_or_default(0) += 1;
            *map.get_or_default(passing) = passing;
            assert!(map.young.len() + map.old.len() <= 8);
        }
        assert_eq!(*map.get_or_default(0), 100);
        assert_eq!(*map.get_or_default(1), 0);
    }
}
