//! The keys by name, and what is remembered of them after they have gone.

pub(super) mod entry;
pub(super) mod exchange;
pub(super) mod history;
pub(super) mod receipt;
mod regroups;
pub(super) mod replay;
pub(super) mod resolve;
mod stored;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use entry::{KeyEntry, KeyVersion};
use foldhash::HashSet;
use history::{Delivery, History, Record, Refusal, Update};
use regroups::Regroups;

use super::{
    Error,
    transaction::{Effect, Transaction},
    undo::UndoMap,
};
use crate::{
    keys::{Fingerprint, Key, KeySerial, Purpose, UnixMillis},
    media::Name,
    store::{Contents, Table},
};

/// Every key, and the key history. It knows nothing of the calls and bearers that use the keys.
#[derive(Default)]
pub(super) struct KeyTable {
    entries: UndoMap<KeyEntry>,
    /// The names that hold a regroup key, or have held one since the last [`Self::confirm`].
    regroup_names: BTreeSet<Name>,
    history: History,
    history_undo: Vec<Update>,
}

/// How far a [`KeyTable`] had come. The default is its last confirmed state.
#[derive(Clone, Copy, Default)]
pub(super) struct Savepoint {
    entries: usize,
    history: usize,
}

/// What a change to a key means for the calls and bearers that use it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct KeyChange {
    /// Hops may have to be cut off or restored.
    pub alters_validity: bool,
    pub needs_replan: bool,
    /// They may no longer be allowed to use the key.
    pub needs_check: bool,
}

impl KeyTable {
    pub(super) fn entries(&self) -> &BTreeMap<Name, Arc<KeyEntry>> {
        self.entries.entries()
    }

    pub(super) fn get(&self, name: &str) -> Option<&Arc<KeyEntry>> {
        self.entries().get(name)
    }

    /// Has `name` share the table's copy of it, if there is such a key.
    pub(super) fn intern(&self, name: &mut Name) {
        if let Some((own, _)) = self.entries().get_key_value(name) {
            *name = own.clone();
        }
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.entries().contains_key(name)
    }

    /// The key that a request is about.
    pub(super) fn require(&self, name: &str) -> Result<&Arc<KeyEntry>, Error> {
        self.get(name).ok_or_else(|| Error::not_found("key", name))
    }

    /// The key that `field` of a document refers to.
    pub(super) fn referenced(&self, field: &str, name: &str) -> Result<&Arc<KeyEntry>, Error> {
        self.require(name)
            .map_err(|error| Error::invalid(field, error.detail))
    }

    /// The key that `field` refers to, if it has one of `purposes`.
    pub(super) fn with_purpose(
        &self,
        field: &str,
        name: &str,
        purposes: &[Purpose],
    ) -> Result<&Arc<KeyEntry>, Error> {
        let entry = self.referenced(field, name)?;
        if purposes.contains(&entry.purpose()) {
            return Ok(entry);
        }
        let wanted: Vec<_> = purposes.iter().map(Purpose::to_string).collect();
        Err(Error::invalid(
            field,
            format!(
                "the key {name:?} has the purpose {}, but this takes: {}",
                entry.purpose(),
                wanted.join(", ")
            ),
        ))
    }

    /// The sending fingerprints of all current and previous material.
    pub(super) fn fingerprints(&self) -> HashSet<Fingerprint> {
        let versions = self.entries().values().flat_map(|key| key.versions());
        versions.map(|version| version.fingerprint).collect()
    }

    pub(super) fn purpose_of(&self, name: Option<&str>) -> Option<Purpose> {
        Some(self.get(name?)?.purpose())
    }

    /// The current or previous material of a name, by its serial number.
    pub(super) fn version(&self, name: &str, serial: KeySerial) -> Option<&KeyVersion> {
        self.get(name)?
            .versions()
            .find(|version| version.live.serial == serial)
    }

    pub(super) fn regroups(&self, now: UnixMillis) -> Regroups<'_> {
        Regroups {
            keys: self.entries(),
            names: &self.regroup_names,
            now,
        }
    }

    pub(super) fn history(&self) -> &History {
        &self.history
    }

    /// Takes in the stored keys and their history.
    pub(super) fn restore(
        &mut self,
        contents: &mut Contents,
        transaction: &mut Transaction,
    ) -> Result<(), String> {
        self.history = History::restore(contents)?;
        for (name, entry) in contents.take(Table::Keys)? {
            self.install(&name.into(), entry, transaction);
        }
        Ok(())
    }

    /// Puts an entry under a name. The workers see it once the transaction is durable.
    pub(super) fn install(
        &mut self,
        name: &Name,
        entry: Arc<KeyEntry>,
        transaction: &mut Transaction,
    ) -> KeyChange {
        for (live, validity) in entry.validities() {
            transaction
                .effects
                .push(Effect::Validity(live.clone(), validity));
        }
        if entry.gmk_names().next().is_some() {
            self.regroup_names.insert(name.clone());
        }
        let Some(earlier) = self.entries.set(name, Some(entry.clone())) else {
            return KeyChange::default();
        };
        for old in earlier.versions() {
            if entry
                .versions()
                .all(|kept| kept.live.serial != old.live.serial)
            {
                transaction.effects.push(Effect::Withdraw(old.live.clone()));
            }
        }
        KeyChange::between(&earlier, &entry)
    }

    pub(super) fn remove(&mut self, name: &Name, transaction: &mut Transaction) {
        if let Some(earlier) = self.entries.set(name, None) {
            for version in earlier.versions() {
                transaction
                    .effects
                    .push(Effect::Withdraw(version.live.clone()));
            }
        }
    }

    /// Remembers that an I_MESSAGE has been received.
    pub(super) fn record_delivery(
        &mut self,
        delivery: &Delivery,
        transaction: &mut Transaction,
    ) -> Result<(), Refusal> {
        let updates = self.history.receive(delivery, transaction.unix_millis())?;
        self.update_history(updates, transaction);
        Ok(())
    }

    /// Remembers that a key is revoked here, or no longer so.
    pub(super) fn record_revocation(
        &mut self,
        key: &Key,
        revoked: bool,
        transaction: &mut Transaction,
    ) {
        let updates = self
            .history
            .set_revoked(key, revoked, transaction.unix_millis());
        self.update_history(updates, transaction);
    }

    /// Adds to the history what a release without one knew only from the key's entry.
    pub(super) fn cover_by_history(&mut self, name: &str, transaction: &mut Transaction) {
        if let Some(entry) = self.get(name) {
            let updates = self.history.cover(name, entry, transaction.unix_millis());
            self.update_history(updates, transaction);
        }
    }

    /// Changes a record of the history without storing it.
    pub(super) fn set_history(&mut self, record: Record, time: Option<UnixMillis>) {
        let earlier = self.history.set(record, time);
        self.history_undo.push((record, earlier));
    }

    pub(super) fn savepoint(&self) -> Savepoint {
        Savepoint {
            entries: self.entries.savepoint(),
            history: self.history_undo.len(),
        }
    }

    pub(super) fn roll_back(&mut self, savepoint: Savepoint) {
        self.entries.roll_back(savepoint.entries);
        for (record, time) in self.history_undo.drain(savepoint.history..).rev() {
            self.history.set(record, time);
        }
    }

    /// The changes so far are durable.
    pub(super) fn confirm(&mut self) {
        for name in self.entries.changed_names() {
            let entry = self.entries.entries().get(name);
            if entry.is_none_or(|entry| entry.gmk_names().next().is_none()) {
                self.regroup_names.remove(name);
            }
        }
        self.entries.confirm();
        self.history_undo.clear();
    }

    fn update_history(&mut self, updates: Vec<Update>, transaction: &mut Transaction) {
        for (record, time) in updates {
            self.set_history(record, time);
            transaction.rows.push(record.write(time));
        }
    }
}

impl KeyChange {
    fn between(earlier: &KeyEntry, entry: &KeyEntry) -> Self {
        let may_be_narrower = earlier.policy.groups != entry.policy.groups
            || earlier.policy.user != entry.policy.user
            || earlier.purpose() != entry.purpose()
            // The check is skipped for a revoked key, so it is made up for when that ends.
            || (earlier.policy.revoked && !entry.policy.revoked);
        Self {
            alters_validity: earlier.validity() != entry.validity(),
            needs_replan: may_be_narrower || !earlier.has_versions_of(entry),
            // Nothing may stand in the way of a revocation.
            needs_check: may_be_narrower && !entry.policy.revoked,
        }
    }
}
