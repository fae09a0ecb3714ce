//! The bodies of replies from etcd's v3 JSON gateway.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Deserializer, de};

use super::refusal::Refusal;
use crate::cluster::etcd::{Revision, Row};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct KeyValue {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "octets")]
    pub value: Vec<u8>,
    #[serde(rename = "mod_revision", deserialize_with = "number")]
    pub revision: Revision,
    #[serde(rename = "create_revision", deserialize_with = "number")]
    pub created: Revision,
    #[serde(deserialize_with = "number")]
    pub version: i64,
}

impl KeyValue {
    /// Takes the cluster's prefix off the key.
    pub(super) fn into_row(mut self, prefix: &str) -> Row {
        if self.key.starts_with(prefix) {
            self.key.drain(..prefix.len());
        }
        Row {
            key: self.key,
            value: self.value,
            revision: self.revision,
            created: self.created,
            version: self.version,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: Revision,
}

/// The fields of every reply that is read here. etcd leaves out those that are zero.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Reply {
    pub header: Header,
    pub kvs: Vec<KeyValue>,
    pub more: bool,
    pub succeeded: bool,
    pub responses: Vec<Response>,
    #[serde(rename = "ID", deserialize_with = "number")]
    pub lease: i64,
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub ttl: i64,
    pub token: String,
    pub events: Vec<Event>,
    pub canceled: bool,
    pub cancel_reason: String,
    #[serde(deserialize_with = "number")]
    pub compact_revision: Revision,
    /// One message of a stream.
    pub result: Option<Box<Reply>>,
    /// In place of `result`, from a stream that has failed after its HTTP status was sent.
    pub error: Option<Refusal>,
    #[serde(rename = "dbSizeInUse", deserialize_with = "number")]
    pub used_bytes: i64,
    /// Since etcd 3.6.
    #[serde(rename = "dbSizeQuota", deserialize_with = "number")]
    pub quota_bytes: i64,
}

impl Reply {
    /// The answers to a transaction's operations.
    pub(super) fn parts(self) -> impl Iterator<Item = Self> {
        let responses = self.responses.into_iter();
        responses.map(|response| *response.response_txn.unwrap_or_default())
    }
}

#[derive(Deserialize)]
pub(super) struct Response {
    #[serde(alias = "response_range", default)]
    pub response_txn: Option<Box<Reply>>,
}

#[derive(Deserialize)]
pub(super) struct Event {
    /// Absent for a put.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub kv: KeyValue,
}

fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    String::deserialize(deserializer)?
        .parse()
        .map_err(de::Error::custom)
}

fn octets<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD
        .decode(String::deserialize(deserializer)?)
        .map_err(de::Error::custom)
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(String::from_utf8_lossy(&octets(deserializer)?).into())
}
