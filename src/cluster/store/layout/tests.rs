//! The records that release 834b159 left in etcd are found, read and written back the same.
//!
//! The rows of keys, bearers and calls are as in a state folder, which `tests/suite/released` covers.

use std::{collections::BTreeMap, fs};

use serde::de::DeserializeOwned;
use serde_json::Value as Json;

use super::*;
use crate::{keys::decode_hex, store::ledger::Reservation};

struct Recorded {
    seal: Seal,
    rows: BTreeMap<String, Vec<u8>>,
}

impl Recorded {
    fn load() -> Self {
        let path = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/834b159/etcd.json"
        );
        let fixture: Json = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
        let key_file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&key_file, fixture["key"].as_str().unwrap()).unwrap();
        let octets = |row: &Json| match row["text"].as_str() {
            Some(text) => text.into(),
            None => hex::decode(row["hex"].as_str().unwrap()).unwrap(),
        };
        let rows = fixture["rows"].as_object().unwrap().iter();
        Self {
            seal: Seal(KeyFile::read(key_file.path()).unwrap()),
            rows: rows.map(|(key, row)| (key.clone(), octets(row))).collect(),
        }
    }

    /// Removes a row that must be there, and unseals it.
    fn take(&mut self, key: &str, is_secret: bool) -> Vec<u8> {
        let stored = self.rows.remove(key).expect(key);
        self.seal.open(key, is_secret, stored).expect(key).to_vec()
    }

    /// Like `take`, and checks that the record is written back with all that it held.
    fn take_record<T: Serialize + DeserializeOwned>(&mut self, key: &str, is_secret: bool) -> T {
        let stored = self.take(key, is_secret);
        let record = serde_json::from_slice(&stored).expect(key);
        let written = serde_json::from_slice(&json(&record)).unwrap();
        assert_holds(key, &serde_json::from_slice(&stored).unwrap(), &written);
        record
    }

    /// What follows `prefix` in the keys that have it. There must be some.
    fn names(&self, prefix: &str) -> Vec<String> {
        let names = self.rows.keys().filter_map(|key| key.strip_prefix(prefix));
        let names: Vec<_> = names.map(str::to_owned).collect();
        assert!(!names.is_empty(), "{prefix}");
        names
    }
}

fn assert_holds(key: &str, released: &Json, written: &Json) {
    let Json::Object(fields) = released else {
        return assert_eq!(released, written, "{key}");
    };
    for (name, value) in fields {
        assert_holds(key, value, written.get(name).expect(name));
    }
}

#[test]
fn every_released_record_is_found_and_written_back() {
    let mut etcd = Recorded::load();
    assert_eq!(etcd.take(FORMAT, false), json(&crate::store::FIRST_FORMAT));
    etcd.take(KEY_CHECK, true);
    etcd.take(HEAD, false);
    etcd.take(&format!("{SENDERS}city"), false);
    etcd.take(&quota_probe_key("a"), false);
    etcd.take_record::<Vec<String>>(&busy_key("a"), false);
    etcd.take_record::<Node>(&format!("{NODES}a"), true);
    let assignment: ShardAssignment = etcd.take_record(&format!("{ASSIGNMENTS}a"), false);
    let calls = etcd.names(OWNERS);
    for call in &calls {
        let owner: Owner = etcd.take_record(&format!("{OWNERS}{call}"), false);
        assert_eq!(assignment.shards, [owner.shard]);
    }

    for name in etcd.names("indexes/") {
        let key = index_key(Fingerprint(*decode_hex(&name).unwrap()));
        etcd.take_record::<Reservation>(&key, false);
    }
    for name in etcd.names("marks/") {
        let (fingerprint, node) = name.split_once('/').unwrap();
        etcd.take(&(marks_prefix(fingerprint) + node), false);
    }

    let shard = assignment.shards[0].prefix();
    for prefix in [SHARED, &node_prefix("a"), &shard] {
        for rest in etcd.names(prefix) {
            let key = format!("{prefix}{rest}");
            let (table, name) = split_row_key(prefix, &key).expect(&key);
            assert_eq!(row_key(prefix, table, name), key);
            assert!(prefix != shard || calls.iter().any(|call| call == call_of(name)));
            etcd.take_record::<Json>(&key, table.is_sealed());
        }
    }
    assert_eq!(etcd.rows.keys().next(), None);
}
