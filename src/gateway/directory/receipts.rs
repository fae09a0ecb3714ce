//! MIKEY messages that the replay cache has recorded, but whose keys were never stored.

use std::collections::VecDeque;

use super::key_entry::KeyEntry;
use crate::{
    call::Name,
    gateway::spec::Terms,
    keys::{Fingerprint, KeyId},
};

/// A message that is displaced from here counts as a replay.
const MAX_OWED: usize = 1_024;

/// What a message would store. Its terms name its sender and its time.
#[derive(PartialEq)]
pub(super) struct Receipt(Name, KeyId, Fingerprint, Terms);

impl Receipt {
    pub fn new(name: &str, entry: &KeyEntry) -> Self {
        let (id, fingerprint) = (entry.current.key().id, entry.current.fingerprint);
        Self(name.into(), id, fingerprint, entry.terms.clone())
    }
}

#[derive(Default)]
pub(super) struct Receipts {
    /// Of the batch at hand.
    admitted: Vec<Receipt>,
    /// Each may come once more.
    owed: VecDeque<Receipt>,
}

impl Receipts {
    /// Runs the replay check, unless the message has passed it before to no effect.
    pub fn admit<E>(
        &mut self,
        receipt: Receipt,
        check: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        match self.owed.iter().position(|owed| *owed == receipt) {
            Some(position) => _ = self.owed.remove(position),
            None => check()?,
        }
        self.admitted.push(receipt);
        Ok(())
    }

    pub fn confirm(&mut self) {
        self.admitted.clear();
    }

    pub fn abort(&mut self) {
        self.owed.extend(self.admitted.drain(..));
        self.owed.drain(..self.owed.len().saturating_sub(MAX_OWED));
    }

    /// The store has this key, perhaps from a write that seemed to fail.
    pub fn settle(&mut self, name: &str, entry: &KeyEntry) {
        if !self.owed.is_empty() {
            let stored = Receipt::new(name, entry);
            self.owed.retain(|owed| *owed != stored);
        }
    }
}
