//! The store's tables and rows.

use std::collections::BTreeMap;

use serde::Serialize;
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
}

impl Table {
    /// Whether its rows hold secrets.
    pub(super) fn is_sealed(self) -> bool {
        matches!(self, Self::Keys | Self::Legs | Self::Provisioning)
    }

    pub(super) const ALL: [(Self, &str); 11] = [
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
    ];
}

pub(super) type Value = Zeroizing<Vec<u8>>;

/// Sets one row, or deletes it.
pub struct Write {
    pub(super) table: Table,
    pub(super) name: String,
    pub(super) value: Option<Value>,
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
}

/// Every row of a store, unsealed.
#[derive(Default)]
pub struct Contents(pub(super) BTreeMap<Table, Vec<(String, Value)>>);

impl Contents {
    /// Decodes a table's rows, in name order, and gives up their memory.
    pub fn take<T: serde::de::DeserializeOwned>(
        &mut self,
        table: Table,
    ) -> Result<Vec<(String, T)>, String> {
        let decode = |(name, json): (String, Value)| match serde_json::from_slice(&json) {
            Ok(value) => Ok((name, value)),
            // The parser's own message could quote a key.
            Err(error) => Err(format!(
                "row {name:?} of {table:?} is unreadable at column {}",
                error.column()
            )),
        };
        self.0
            .remove(&table)
            .unwrap_or_default()
            .into_iter()
            .map(decode)
            .collect()
    }
}
