//! A map of named entries whose changes can be taken back.

use std::{collections::BTreeMap, sync::Arc};

use crate::media::Name;

/// Entries by name, with a log of what each change replaced.
pub(super) struct UndoMap<V> {
    entries: BTreeMap<Name, Arc<V>>,
    undo: Vec<(Name, Option<Arc<V>>)>,
}

impl<V> Default for UndoMap<V> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            undo: Vec::new(),
        }
    }
}

impl<V> UndoMap<V> {
    pub(super) fn entries(&self) -> &BTreeMap<Name, Arc<V>> {
        &self.entries
    }

    /// Sets an entry, or removes it. Returns what the name had.
    pub(super) fn set(&mut self, name: &Name, entry: Option<Arc<V>>) -> Option<Arc<V>> {
        let earlier = replace(&mut self.entries, name, entry);
        self.undo.push((name.clone(), earlier.clone()));
        earlier
    }

    /// The names that have been set since the last [`Self::confirm`].
    pub(super) fn changed_names(&self) -> impl Iterator<Item = &Name> {
        self.undo.iter().map(|(name, _)| name)
    }

    pub(super) fn savepoint(&self) -> usize {
        self.undo.len()
    }

    pub(super) fn roll_back(&mut self, savepoint: usize) {
        for (name, entry) in self.undo.drain(savepoint..).rev() {
            replace(&mut self.entries, &name, entry);
        }
    }

    /// The changes so far are durable.
    pub(super) fn confirm(&mut self) {
        self.undo.clear();
    }
}

/// Sets an entry of a map, or removes it. Returns what the name had.
pub(super) fn replace<V>(map: &mut BTreeMap<Name, V>, name: &Name, entry: Option<V>) -> Option<V> {
    match entry {
        Some(entry) => map.insert(name.clone(), entry),
        None => map.remove(name),
    }
}
