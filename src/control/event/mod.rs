//! An entry of the event stream or the audit log.

pub(super) mod audit;
pub(super) mod dispatcher;

use serde::Serialize;
use serde_json::{Map, Value};

use super::spec::Timestamp;
use crate::media::Now;

#[derive(Clone, Debug, Serialize)]
pub struct Notice {
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub time: Timestamp,
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

impl Notice {
    pub fn new(kind: &'static str, now: Now) -> Self {
        Self {
            kind,
            time: Timestamp(now.unix_millis()),
            fields: Map::new(),
        }
    }

    /// Adds a field, unless it is null.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        let value = serde_json::to_value(value)
            .ok()
            .filter(|value| !value.is_null());
        self.fields
            .extend(value.map(|value| (name.to_owned(), value)));
        self
    }

    /// One line, whatever the fields hold.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}
