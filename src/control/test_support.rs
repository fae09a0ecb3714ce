//! What the unit tests of the control plane share.

use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    keys::{KeyChange, KeyTable, resolve},
    spec::from_json,
    transaction::Transaction,
};
use crate::media::Now;

pub(super) fn now() -> Now {
    Now {
        instant: Instant::now(),
        wall: Duration::from_secs(1_893_456_000),
    }
}

#[track_caller]
pub(super) fn document<T: DeserializeOwned>(json: Value) -> T {
    from_json(&json.to_string()).unwrap()
}

/// The document of a key whose material is `octet` throughout.
pub(super) fn key_document(id: &str, octet: u8) -> Value {
    json!({"id": id, "key": hex::encode([octet; 16]), "rand": hex::encode([octet; 16])})
}

pub(super) fn put_key(
    keys: &mut KeyTable,
    name: &str,
    json: Value,
    transaction: &mut Transaction,
) -> KeyChange {
    let entry = resolve::from_document(keys, name, document(json), transaction.unix_millis());
    keys.install(&name.into(), entry.unwrap().into(), transaction)
}
