//! The key table alone.

use serde_json::{Value, json};

use super::*;
use crate::control::test_support::{key_document, now, put_key};

fn csk(octet: u8, field: &str, value: Value) -> Value {
    let mut key = key_document("2a000001", octet);
    key[field] = value;
    key
}

fn withdrawals(transaction: &Transaction) -> usize {
    let effects = transaction.effects.iter();
    effects
        .filter(|effect| matches!(effect, Effect::Withdraw(_)))
        .count()
}

#[test]
fn a_change_says_what_the_keys_users_must_do() {
    let mut keys = KeyTable::default();
    let mut transaction = Transaction::new(now());
    let mut put = |json| {
        let change = put_key(&mut keys, "k", json, &mut transaction);
        (
            change.alters_validity,
            change.needs_replan,
            change.needs_check,
        )
    };
    assert_eq!(put(key_document("2a000001", 1)), (false, false, false));
    assert_eq!(put(key_document("2a000001", 2)), (false, true, false));
    assert_eq!(
        put(csk(2, "user", json!("sip:a@example.org"))),
        (false, true, true)
    );
    // No check stands in the way of a revocation, and it is made up for afterwards.
    assert_eq!(put(csk(2, "revoked", json!(true))), (true, true, false));
    assert_eq!(put(key_document("2a000001", 2)), (true, true, true));
}

#[test]
fn material_is_withdrawn_once_the_name_no_longer_holds_it() {
    let mut keys = KeyTable::default();
    let mut transaction = Transaction::new(now());
    for (octet, expected) in [(1, 0), (2, 0), (3, 1)] {
        put_key(
            &mut keys,
            "k",
            key_document("2a000001", octet),
            &mut transaction,
        );
        assert_eq!(withdrawals(&transaction), expected);
    }
    keys.remove(&"k".into(), &mut transaction);
    assert_eq!(withdrawals(&transaction), 3);
    assert!(keys.require("k").is_err());
}

#[test]
fn a_rollback_takes_back_keys_and_history_up_to_its_savepoint() {
    let mut keys = KeyTable::default();
    let mut transaction = Transaction::new(now());
    put_key(
        &mut keys,
        "kept",
        key_document("2a000001", 1),
        &mut transaction,
    );
    keys.confirm();
    let key = keys.get("kept").unwrap().current.key().clone();
    put_key(
        &mut keys,
        "first",
        key_document("2a000002", 2),
        &mut transaction,
    );
    let savepoint = keys.savepoint();
    keys.record_revocation(&key, true, &mut transaction);
    keys.remove(&"kept".into(), &mut transaction);
    assert!(keys.history().is_revoked(&key));

    keys.roll_back(savepoint);
    assert!(!keys.history().is_revoked(&key));
    assert!(keys.contains("kept") && keys.contains("first"));
    keys.roll_back(Savepoint::default());
    assert!(keys.contains("kept") && !keys.contains("first"));
}

#[test]
fn a_key_of_the_wrong_purpose_is_refused_by_the_field_that_names_it() {
    let mut keys = KeyTable::default();
    put_key(
        &mut keys,
        "k",
        key_document("2a000001", 1),
        &mut Transaction::new(now()),
    );
    assert!(keys.with_purpose("mscck", "k", &[Purpose::Csk]).is_ok());
    let error = keys.with_purpose("mscck", "k", &[Purpose::Mscck]).err();
    let error = error.unwrap().to_string();
    assert!(
        error.starts_with("mscck") && error.contains("takes"),
        "{error}"
    );
}
