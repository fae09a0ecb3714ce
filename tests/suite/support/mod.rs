//! What the tests share.

mod group;
mod ice;
mod live;
mod process;
mod restart;
mod simulated;

use std::time::{Duration, Instant};

pub(crate) use group::*;
pub(crate) use ice::*;
pub(crate) use live::*;
pub(crate) use process::*;
pub(crate) use restart::*;
use serde_json::Value;
pub(crate) use simulated::*;

/// Sets the fields of `patch` in `document`, and removes those that are null.
pub(crate) fn merge(document: &mut Value, patch: Value) {
    match (document, patch) {
        (Value::Object(fields), Value::Object(patch)) => {
            for (name, value) in patch {
                if value.is_null() {
                    fields.remove(&name);
                } else {
                    merge(fields.entry(name).or_insert(Value::Null), value);
                }
            }
        }
        (document, patch) => *document = patch,
    }
}

pub(crate) fn merged(mut document: Value, patch: Value) -> Value {
    merge(&mut document, patch);
    document
}

/// Waits for another thread or process. The deadline is only there to end a failing test.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
