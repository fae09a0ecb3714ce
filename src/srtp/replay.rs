//! The replay window of one stream (RFC 3711 3.3.2).

use super::{Error, PacketIndex};

const WORDS: usize = WindowSize::MAX.0 as usize / 64;

/// A packet that is this many or more behind the newest is too old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowSize(u16);

impl WindowSize {
    /// RFC 3711 3.3.2 asks for at least this.
    pub const MIN: Self = Self(64);
    pub const MAX: Self = Self(512);

    pub fn new(packets: u16) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0)
            .contains(&packets)
            .then_some(Self(packets))
    }

    pub const fn get(self) -> u16 {
        self.0
    }
}

impl Default for WindowSize {
    fn default() -> Self {
        Self(128)
    }
}

/// Where an acceptable packet stands in its stream. Only the newest may move an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Newest,
    Late,
}

#[derive(Clone, Debug)]
pub(crate) struct ReplayWindow {
    newest: PacketIndex,
    /// A ring with one bit for each of the last `WindowSize::MAX` indexes.
    seen: [u64; WORDS],
}

impl ReplayWindow {
    /// A window that has accepted only `first`.
    pub(crate) fn starting_at(first: PacketIndex) -> Self {
        let mut window = Self {
            newest: first,
            seen: [0; WORDS],
        };
        window.commit(first);
        window
    }

    /// A window that refuses everything up to `newest`, for when only that mark is known.
    pub(crate) fn closed_at(newest: PacketIndex) -> Self {
        Self {
            newest,
            seen: [u64::MAX; WORDS],
        }
    }

    pub(crate) fn newest(&self) -> PacketIndex {
        self.newest
    }

    pub(crate) fn check(&self, index: PacketIndex, size: WindowSize) -> Result<Freshness, Error> {
        let (word, bit) = position(index.0);
        match self.newest.0.checked_sub(index.0) {
            None => Ok(Freshness::Newest),
            Some(behind) if behind >= size.0.into() => Err(Error::TooOld),
            Some(_) if self.seen[word] & bit != 0 => Err(Error::Replayed),
            Some(_) => Ok(Freshness::Late),
        }
    }

    /// Records a packet that passed [`Self::check`] and authentication.
    pub(crate) fn commit(&mut self, index: PacketIndex) {
        if index.0.saturating_sub(self.newest.0) >= WindowSize::MAX.0.into() {
            self.seen = [0; WORDS];
        } else {
            for (word, bit) in (self.newest.0 + 1..index.0).map(position) {
                self.seen[word] &= !bit;
            }
        }
        let (word, bit) = position(index.0);
        self.seen[word] |= bit;
        self.newest = self.newest.max(index);
    }
}

fn position(index: u64) -> (usize, u64) {
    ((index / 64) as usize % WORDS, 1 << (index % 64))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn agrees_with_a_set_of_everything_seen() {
        let mut random = StdRng::seed_from_u64(1);
        for size in [64, 100, 512] {
            let mut window = ReplayWindow::starting_at(PacketIndex(1000));
            let mut seen = BTreeSet::from([1000_u64]);
            for _ in 0..20_000 {
                let newest = *seen.last().unwrap();
                let reach = if random.random_ratio(1, 50) { 700 } else { 3 };
                let index = random.random_range(newest - u64::from(size) - 5..=newest + reach);
                let expected = match () {
                    _ if index > newest => Ok(Freshness::Newest),
                    _ if newest - index >= size.into() => Err(Error::TooOld),
                    _ if seen.contains(&index) => Err(Error::Replayed),
                    _ => Ok(Freshness::Late),
                };
                assert_eq!(window.check(PacketIndex(index), WindowSize(size)), expected);
                if expected.is_ok() {
                    window.commit(PacketIndex(index));
                    seen.insert(index);
                }
            }
        }
    }
}
