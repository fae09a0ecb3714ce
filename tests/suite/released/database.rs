//! Reads a state folder without the gateway's code, so that both cannot change together.

use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableHandle};
use serde_json::Value;

const SEALED_TABLES: [&str; 3] = ["keys", "legs", "provisioning"];

/// Rows by table and name.
pub(super) type Tables = BTreeMap<String, BTreeMap<String, Row>>;

pub(super) struct Row {
    /// The octets in the database.
    pub stored: Vec<u8>,
    pub json: Value,
}

pub(super) fn read(folder: &Path) -> Tables {
    let key = fs::read_to_string(folder.join("state.key")).unwrap();
    let cipher = Aes256Gcm::new_from_slice(&hex::decode(key.trim()).unwrap()).unwrap();
    let database = Database::open(folder.join("state.redb")).unwrap();
    let transaction = database.begin_read().unwrap();
    let mut tables = Tables::new();
    for handle in transaction.list_tables().unwrap() {
        let table = handle.name();
        let rows = transaction.open_table(definition(table)).unwrap();
        for row in rows.iter().unwrap() {
            let (name, value) = row.unwrap();
            let name = name.value().to_owned();
            let stored = value.value().to_vec();
            let json = if SEALED_TABLES.contains(&table) {
                serde_json::from_slice(&unseal(&cipher, &name, &stored))
            } else {
                serde_json::from_slice(&stored)
            };
            // The key check is no JSON, and nor need be what a later build adds.
            let json = json.unwrap_or_else(|_| hex::encode(&stored).into());
            let rows = tables.entry(table.to_owned()).or_default();
            rows.insert(name, Row { stored, json });
        }
    }
    tables
}

/// Dates the last commit to now, since a gateway gives new SSRCs to a copy that is hours old.
///
/// It also puts a space after each unsealed row. A row that is written again loses the space, as a
/// sealed one gets a new nonce, so [`Row::stored`] shows which rows a gateway has written.
///
/// Returns the folder's true age, unless this host's clock is behind the recording.
pub(super) fn refresh(folder: &Path) -> Option<Duration> {
    let mut tables = read(folder);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let mut lineage = tables.remove("meta").unwrap().remove("lineage").unwrap();
    let written_at = Duration::from_millis(lineage.json["written_at"].as_u64().unwrap());
    lineage.json["written_at"] = (now.as_millis() as u64).into();
    lineage.stored = lineage.json.to_string().into();
    tables.insert("meta".into(), [("lineage".into(), lineage)].into());
    tables.retain(|table, _| !SEALED_TABLES.contains(&table.as_str()));

    let database = Database::open(folder.join("state.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    for (table, rows) in tables {
        let mut table = transaction.open_table(definition(&table)).unwrap();
        for (name, mut row) in rows {
            row.stored.push(b' ');
            table.insert(name.as_str(), row.stored.as_slice()).unwrap();
        }
    }
    transaction.commit().unwrap();
    now.checked_sub(written_at)
}

fn definition(table: &str) -> TableDefinition<'_, &'static str, &'static [u8]> {
    TableDefinition::new(table)
}

/// A sealed row is ciphertext, tag and nonce. Its name is the associated data.
fn unseal(cipher: &Aes256Gcm, name: &str, sealed: &[u8]) -> Vec<u8> {
    let (rest, nonce) = sealed.split_last_chunk::<12>().unwrap();
    let (ciphertext, tag) = rest.split_last_chunk::<16>().unwrap();
    let mut plain = ciphertext.to_vec();
    let buffer = plain.as_mut_slice().into();
    cipher
        .decrypt_inout_detached(nonce.into(), name.as_bytes(), buffer, tag.into())
        .unwrap();
    plain
}
