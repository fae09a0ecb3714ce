//! Holds this build to what each release stored and offered. See `tests/fixtures/README.md`.
//!
//! These tests drive the binary and import nothing from the crate, so that no renaming in the
//! source can reach them. If one fails, the product has changed: do not edit the fixtures.

mod daemon;
mod database;
mod interface;
mod openapi;
mod state;

use std::{fs, path::PathBuf};

use serde_json::Value;

/// The folder of fixtures that one release wrote.
struct Release(PathBuf);

impl Release {
    fn all() -> Vec<Self> {
        let root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
        let paths = fs::read_dir(root).unwrap().map(|it| it.unwrap().path());
        let releases: Vec<_> = paths.filter(|path| path.is_dir()).map(Self).collect();
        assert!(!releases.is_empty());
        releases
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn json<T: serde::de::DeserializeOwned>(&self, name: &str) -> T {
        serde_json::from_str(&self.text(name)).unwrap()
    }
}

/// Describes each value of `released` that `present` lacks or has changed. Added fields are allowed.
fn differences(path: &str, released: &Value, present: &Value) -> Vec<String> {
    match (released, present) {
        (Value::Object(released), Value::Object(present)) => released
            .iter()
            .flat_map(|(name, value)| match present.get(name) {
                Some(found) => differences(&format!("{path}.{name}"), value, found),
                None => vec![format!("{path}.{name} is missing")],
            })
            .collect(),
        (Value::Array(released), Value::Array(present)) if released.len() == present.len() => {
            let pairs = released.iter().zip(present).enumerate();
            pairs
                .flat_map(|(at, (value, found))| differences(&format!("{path}.{at}"), value, found))
                .collect()
        }
        _ if released == present => Vec::new(),
        _ => vec![format!("{path} was {released}, and is {present}")],
    }
}

#[track_caller]
fn assert_none(faults: &[String]) {
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn only_added_fields_pass_the_comparison() {
    use serde_json::json;
    let released = json!({"a": [{"b": 1}], "c": null});
    for (present, expected) in [
        (json!({"a": [{"b": 1, "new": 2}], "c": null}), 0),
        (json!({"a": [{"b": 2}], "c": null}), 1),
        (json!({"a": [{"renamed": 1}]}), 2),
        (json!({"a": [], "c": null}), 1),
    ] {
        assert_eq!(differences("", &released, &present).len(), expected);
    }
}
