//! AES-128-GCM, and each thread's cache of key schedules.
//!
//! A schedule is some thirty times the size of its key, and few keys are busy at once. So hops hold
//! only their keys, and a thread keeps the schedules that it has used last.

use std::cell::RefCell;

pub(super) use backend::Schedule;

use crate::keys::Secret;

pub(super) const TAG_LEN: usize = 16;
pub(super) type Tag = [u8; TAG_LEN];
type Nonce = [u8; 12];

/// Room for more streams than one core can carry at the rate of voice.
const SETS: usize = 2048;
const WAYS: usize = 4;

struct Cache {
    /// Places in `entries` plus one, most recently used first. 0 is empty.
    sets: Vec<[u16; WAYS]>,
    entries: Vec<(Secret<16>, Schedule)>,
}

thread_local!(static CACHE: RefCell<Cache> = const { RefCell::new(Cache { sets: Vec::new(), entries: Vec::new() }) });

/// Sets aside the calling thread's cache, so that no packet has to.
pub(crate) fn prepare_key_schedules() {
    CACHE.with_borrow_mut(Cache::prepare);
}

/// Wipes the calling thread's schedules, and with them those of keys that have been dropped.
pub(crate) fn wipe_key_schedules() {
    CACHE.with_borrow_mut(|cache| {
        cache.entries.clear();
        cache.sets.fill([0; WAYS]);
    });
}

#[cfg(test)]
pub(super) fn cached_schedules() -> usize {
    CACHE.with_borrow(|cache| cache.entries.len())
}

/// Only the schedule that was used last in the salt's set, which is nearly always the right one.
#[cfg(feature = "daemon")]
pub(super) fn prefetch_schedule(salt: u16) {
    CACHE.with_borrow(|cache| {
        if let Some(&[place @ (1..), ..]) = cache.sets.get(usize::from(salt) % SETS) {
            crate::prefetch::prefetch(&cache.entries[usize::from(place) - 1]);
        }
    });
}

/// `None` if the text is too long.
#[inline]
pub(super) fn seal(
    key: &Secret<16>,
    salt: u16,
    nonce: Nonce,
    aad: &[u8],
    text: &mut [u8],
) -> Option<Tag> {
    CACHE.with_borrow_mut(|cache| cache.schedule(key, salt)?.seal(nonce, aad, text))
}

/// `None` if the tag is wrong.
#[inline]
pub(super) fn open(
    key: &Secret<16>,
    salt: u16,
    nonce: Nonce,
    aad: &[u8],
    text: &mut [u8],
    tag: &Tag,
) -> Option<()> {
    CACHE.with_borrow_mut(|cache| cache.schedule(key, salt)?.open(nonce, aad, text, tag))
}

impl Cache {
    fn prepare(&mut self) {
        if self.sets.is_empty() {
            self.sets = vec![[0; WAYS]; SETS];
            // The kernel backs only the part that comes to be used.
            self.entries.reserve_exact(SETS * WAYS);
        }
    }

    /// The salt picks the set, so that no memory address depends on the key.
    #[inline]
    fn schedule(&mut self, key: &Secret<16>, salt: u16) -> Option<&Schedule> {
        let set = usize::from(salt) % SETS;
        let place = match self.sets.get(set) {
            Some(&[latest, ..]) if holds(&self.entries, latest, key) => latest,
            _ => self.bring_to_front(set, key)?,
        };
        Some(&self.entries[usize::from(place) - 1].1)
    }

    /// Out of line, because a new schedule takes much stack.
    #[inline(never)]
    fn bring_to_front(&mut self, set: usize, key: &Secret<16>) -> Option<u16> {
        self.prepare();
        let set = &mut self.sets[set];
        let holds_key = |&place: &u16| holds(&self.entries, place, key);
        let way = match set.iter().position(holds_key) {
            Some(way) => way,
            None => {
                let entry = (key.clone(), Schedule::new(key)?);
                match set[WAYS - 1].checked_sub(1) {
                    Some(oldest) => self.entries[usize::from(oldest)] = entry,
                    None => {
                        self.entries.push(entry);
                        set[WAYS - 1] = self.entries.len() as u16;
                    }
                }
                WAYS - 1
            }
        };
        (0..way)
            .rev()
            .for_each(|earlier| set.swap(earlier, earlier + 1));
        Some(set[0])
    }
}

fn holds(entries: &[(Secret<16>, Schedule)], place: u16, key: &Secret<16>) -> bool {
    let word = |key: &Secret<16>| u128::from_ne_bytes(*key.expose());
    place > 0 && word(&entries[usize::from(place) - 1].0) == word(key)
}

#[cfg(not(feature = "aws-lc"))]
mod backend {
    use aes::{Aes128Enc, cipher::consts::U12};
    use aes_gcm::{AeadInOut, AesGcm, KeyInit};

    use super::{Nonce, Secret, Tag};

    pub(crate) struct Schedule(AesGcm<Aes128Enc, U12>);

    impl Schedule {
        pub(crate) fn new(key: &Secret<16>) -> Option<Self> {
            Some(Self(AesGcm::new(key.expose().into())))
        }

        #[inline]
        pub(crate) fn seal(&self, nonce: Nonce, aad: &[u8], text: &mut [u8]) -> Option<Tag> {
            self.0
                .encrypt_inout_detached(&nonce.into(), aad, text.into())
                .ok()
                .map(Tag::from)
        }

        #[inline]
        pub(crate) fn open(
            &self,
            nonce: Nonce,
            aad: &[u8],
            text: &mut [u8],
            tag: &Tag,
        ) -> Option<()> {
            self.0
                .decrypt_inout_detached(&nonce.into(), aad, text.into(), tag.into())
                .ok()
        }
    }
}

#[cfg(feature = "aws-lc")]
mod backend {
    use aws_lc_rs::aead::{self, AES_128_GCM, Aad, LessSafeKey, UnboundKey};

    use super::{Nonce, Secret, Tag};

    /// The library keeps it on its own heap, so a miss in the cache allocates.
    pub(crate) struct Schedule(LessSafeKey);

    impl Schedule {
        pub(crate) fn new(key: &Secret<16>) -> Option<Self> {
            UnboundKey::new(&AES_128_GCM, key.expose())
                .ok()
                .map(LessSafeKey::new)
                .map(Self)
        }

        #[inline]
        pub(crate) fn seal(&self, nonce: Nonce, aad: &[u8], text: &mut [u8]) -> Option<Tag> {
            let tag = self.0.seal_in_place_separate_tag(
                aead::Nonce::assume_unique_for_key(nonce),
                Aad::from(aad),
                text,
            );
            tag.ok()?.as_ref().try_into().ok()
        }

        #[inline]
        pub(crate) fn open(
            &self,
            nonce: Nonce,
            aad: &[u8],
            text: &mut [u8],
            tag: &Tag,
        ) -> Option<()> {
            self.0
                .open_in_place_separate_tag(
                    aead::Nonce::assume_unique_for_key(nonce),
                    Aad::from(aad),
                    tag,
                    text,
                )
                .ok()
                .map(drop)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_set_never_get_each_others_schedule() {
        let keys: Vec<_> = (0..3 * WAYS as u8)
            .map(|number| Secret::new([number; 16]))
            .collect();
        for step in 0..200 {
            let key = &keys[step * step / 7 % keys.len()];
            assert_eq!(
                seal(key, 5, [0; 12], b"", &mut []),
                Schedule::new(key).unwrap().seal([0; 12], b"", &mut [])
            );
            if step % 90 == 89 {
                wipe_key_schedules();
            }
        }
        assert!(cached_schedules() <= WAYS);
    }
}
