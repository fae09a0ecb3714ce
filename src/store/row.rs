//! The store's tables and rows.

use std::collections::BTreeMap;

use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Meta,
    Keys,
    Bearers,
    Calls,
    Legs,
    CallCheckpoints,
    LegCheckpoints,
    Indexes,
    ReplayMarks,
    /// Digests of what the configuration file declared when it was last applied.
    Declared,
    /// What the KMSs have provided.
    Provisioning,
    /// What refuses old I_MESSAGEs after their keys are gone. Earlier releases ignore it.
    KeyHistory,
    /// The I_MESSAGEs of the present clock window. Earlier releases ignore it.
    RecentMessages,
    /// The replay marks of keys with many streams, in parts. Earlier releases ignore it.
    ReplayParts,
    /// How far the pruning of index rows has come.
    Pruning,
    /// What is left of the pruned index rows of keys that have had streams.
    Permutations,
}

/// Whose a table's rows are in a cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Every node has them all.
    Shared,
    /// They are named `CALL` or `CALL/...`, and move with that call.
    Call,
    /// Like `Call`, but they may be written late.
    Checkpoint,
    /// Each node writes its own, and reads everyone's when it takes up a key.
    Marks,
    Node,
}

impl Table {
    pub(crate) fn scope(self) -> Scope {
        match self {
            Self::Keys | Self::Bearers | Self::KeyHistory | Self::RecentMessages => Scope::Shared,
            Self::Calls | Self::Legs => Scope::Call,
            Self::CallCheckpoints | Self::LegCheckpoints => Scope::Checkpoint,
            Self::ReplayMarks | Self::ReplayParts => Scope::Marks,
            // Indexes are not written as rows there, but taken by `ClusterWriter::reserve`.
            Self::Indexes | Self::Pruning | Self::Permutations => Scope::Node,
            Self::Meta | Self::Declared | Self::Provisioning => Scope::Node,
        }
    }

    pub(crate) fn label(self) -> &'static str {
        let found = Self::ALL.into_iter().find(|(table, _)| *table == self);
        found.map_or("", |(_, label)| label)
    }

    /// Whether its rows hold secrets.
    pub(crate) fn is_sealed(self) -> bool {
        matches!(self, Self::Keys | Self::Legs | Self::Provisioning)
    }

    pub(crate) const ALL: [(Self, &str); 16] = [
        (Self::Provisioning, "provisioning"),
        (Self::Meta, "meta"),
        (Self::Keys, "keys"),
        (Self::Bearers, "bearers"),
        (Self::Calls, "calls"),
        (Self::Legs, "legs"),
        (Self::CallCheckpoints, "call_checkpoints"),
        (Self::LegCheckpoints, "leg_checkpoints"),
        (Self::Indexes, "indexes"),
        (Self::ReplayMarks, "replay_marks"),
        (Self::Declared, "declared"),
        (Self::KeyHistory, "key_history"),
        (Self::RecentMessages, "recent_messages"),
        (Self::ReplayParts, "replay_parts"),
        (Self::Pruning, "pruning"),
        (Self::Permutations, "permutations"),
    ];
}

pub(crate) type Value = Zeroizing<Vec<u8>>;

/// Sets one row, or deletes it.
pub struct Write {
    pub(crate) table: Table,
    pub(crate) name: String,
    pub(crate) value: Option<Value>,
}

impl Write {
    /// Stores `value` as JSON. `None` deletes the row.
    pub fn new(table: Table, name: impl Into<String>, value: Option<&impl Serialize>) -> Self {
        let encode = |value| {
            // Growing would leave copies of a key behind in freed memory.
            let mut json = Zeroizing::new(Vec::with_capacity(if table == Table::Legs {
                1024
            } else if table.is_sealed() {
                4096
            } else {
                128
            }));
            serde_json::to_writer(&mut *json, value).expect("rows are plain data with string keys");
            json
        };
        Self {
            table,
            name: name.into(),
            value: value.map(encode),
        }
    }

    pub fn delete(table: Table, name: impl Into<String>) -> Self {
        Self::new(table, name, None::<&()>)
    }

    pub fn table(&self) -> Table {
        self.table
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The size of its name and value.
    pub fn octets(&self) -> usize {
        self.name.len() + self.value.as_ref().map_or(0, |value| value.len())
    }

    pub fn is_deletion(&self) -> bool {
        self.value.is_none()
    }

    /// `None` for a deletion.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<Option<T>, String> {
        let decode = |json: &Value| decode(self.table, &self.name, json);
        self.value.as_ref().map(decode).transpose()
    }
}

/// Every row of a store, unsealed.
#[derive(Default)]
pub struct Contents(pub(crate) BTreeMap<Table, Vec<(String, Value)>>);

/// Each call's name and rows.
pub(crate) type StoredCalls = Vec<(String, Contents)>;

impl Contents {
    pub fn names(&self, table: Table) -> impl Iterator<Item = &str> {
        let rows = self.0.get(&table).into_iter().flatten();
        rows.map(|(name, _)| name.as_str())
    }

    /// The size of all names and values.
    pub fn octets(&self) -> usize {
        let rows = self.0.values().flatten();
        rows.map(|(name, value)| name.len() + value.len()).sum()
    }

    /// Decodes a table's rows, in name order, and gives up their memory.
    pub fn take<T: DeserializeOwned>(&mut self, table: Table) -> Result<Vec<(String, T)>, String> {
        let decode =
            |(name, json): (String, Value)| decode(table, &name, &json).map(|it| (name, it));
        self.0
            .remove(&table)
            .unwrap_or_default()
            .into_iter()
            .map(decode)
            .collect()
    }
}

/// A store in memory, for tests.
#[derive(Clone, Default)]
pub struct Rows(BTreeMap<(Table, String), Value>);

impl Rows {
    pub fn apply(&mut self, writes: impl IntoIterator<Item = Write>) {
        for Write { table, name, value } in writes {
            match value {
                Some(value) => self.0.insert((table, name), value),
                None => self.0.remove(&(table, name)),
            };
        }
    }

    pub fn contents(&self) -> Contents {
        let mut contents = Contents::default();
        for ((table, name), value) in self.0.clone() {
            contents.0.entry(table).or_default().push((name, value));
        }
        contents
    }

    #[cfg(test)]
    pub(crate) fn count(&self, table: Table) -> usize {
        self.0.keys().filter(|(found, _)| *found == table).count()
    }
}

fn decode<T: DeserializeOwned>(table: Table, name: &str, json: &[u8]) -> Result<T, String> {
    // The parser's own message could quote a key.
    serde_json::from_slice(json).map_err(|error| {
        format!(
            "row {name:?} of {table:?} is unreadable at column {}",
            error.column()
        )
    })
}
