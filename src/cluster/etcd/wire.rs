//! Requests and replies of etcd's v3 JSON gateway.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Deserializer, de};

/// etcd's default `--max-txn-ops` of 128 is shared between a transaction and those nested in it.
const GROUP: usize = 64;
/// What that leaves for one [`Op::Swap`].
pub const MAX_SWAPPED: usize = 32;
pub(super) const MAX_READS: usize = 128;
pub const MAX_GUARDS: usize = 64;
const MAX_OPS: usize = 32 * GROUP;
/// etcd's default `--max-request-bytes` is 1.5 MiB.
const MAX_BYTES: usize = 1 << 20;
const OP_OVERHEAD: usize = 96;

/// etcd's count of its changes. 0 stands for a row that does not exist.
pub type Revision = i64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeaseId(pub i64);

#[derive(Clone)]
pub enum Compare {
    /// The row was last written at this revision.
    At(String, Revision),
    /// No row with this prefix has been written since.
    NoneAfter(String, Revision),
    Leased(String, LeaseId),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Put(String, Vec<u8>, LeaseId),
    Delete(String),
    DeleteAll(String),
    /// Puts these rows if each was last written at its revision.
    Swap(Vec<(String, Revision, Vec<u8>)>),
}

pub enum Read {
    Row(String),
    Prefix(String),
}

impl Op {
    pub fn put(key: impl Into<String>, value: Vec<u8>) -> Self {
        Self::Put(key.into(), value, LeaseId::default())
    }

    /// `None` deletes.
    pub fn set(key: String, value: Option<Vec<u8>>) -> Self {
        match value {
            Some(value) => Self::put(key, value),
            None => Self::Delete(key),
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Put(key, value, _) => OP_OVERHEAD + key.len() + value.len(),
            Self::Swap(rows) => {
                let size = |(key, _, value): &(String, _, Vec<u8>)| {
                    2 * (OP_OVERHEAD + key.len()) + value.len()
                };
                rows.iter().map(size).sum()
            }
            Self::Delete(key) | Self::DeleteAll(key) => OP_OVERHEAD + 2 * key.len(),
        }
    }
}

/// Cuts `ops` into runs that each fit one transaction.
pub fn portions(mut ops: &[Op]) -> impl Iterator<Item = &[Op]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = ops.iter().take(MAX_OPS).take_while(|op| {
            bytes += op.size();
            bytes <= MAX_BYTES
        });
        let portion;
        (portion, ops) = ops.split_at_checked(fitting.count().max(1))?;
        Some(portion)
    })
}

/// Spells requests for the keys under one prefix.
pub(super) struct RequestBuilder(pub String);

impl RequestBuilder {
    pub fn key(&self, key: &str) -> String {
        let key = BASE64_STANDARD.encode(format!("{}{key}", self.0));
        format!(r#""key":"{key}""#)
    }

    /// From `first` to the last key that starts with `prefix`.
    pub fn range(&self, first: &str, prefix: &str) -> String {
        let mut end = format!("{}{prefix}", self.0).into_bytes();
        // UTF-8 has no octet 255.
        end.iter_mut().rev().take(1).for_each(|last| *last += 1);
        let end = BASE64_STANDARD.encode(end);
        format!(r#"{},"range_end":"{end}""#, self.key(first))
    }

    /// etcd applies its quota only to a transaction with a put that is not nested, such as `quota_probe`.
    pub fn transaction(&self, guards: &[Compare], ops: &[Op], quota_probe: Option<&Op>) -> String {
        let guards = list(guards.iter().map(|guard| self.guard(guard)));
        let group = |ops: &[Op]| {
            let ops = list(ops.iter().map(|op| self.op(op)));
            format!(r#"{{"request_txn":{{"success":[{ops}]}}}}"#)
        };
        let groups = list(
            ops.chunks(GROUP)
                .map(group)
                .chain(quota_probe.map(|op| self.op(op))),
        );
        format!(r#"{{"compare":[{guards}],"success":[{groups}]}}"#)
    }

    /// Nothing is nested, because etcd would then log it like a write and run it on every member.
    pub fn reads(&self, reads: &[Read]) -> String {
        let read = |read: &Read| {
            let range = match read {
                Read::Row(key) => self.key(key),
                Read::Prefix(prefix) => self.range(prefix, prefix),
            };
            format!(r#"{{"request_range":{{{range}}}}}"#)
        };
        format!(r#"{{"success":[{}]}}"#, list(reads.iter().map(read)))
    }

    fn guard(&self, guard: &Compare) -> String {
        match guard {
            Compare::At(key, revision) => format!(
                r#"{{{},"target":"MOD","mod_revision":{revision}}}"#,
                self.key(key)
            ),
            Compare::NoneAfter(prefix, revision) => format!(
                r#"{{{},"target":"MOD","result":"LESS","mod_revision":{}}}"#,
                self.range(prefix, prefix),
                revision + 1
            ),
            Compare::Leased(key, LeaseId(lease)) => format!(
                r#"{{{},"target":"LEASE","lease":"{lease}"}}"#,
                self.key(key)
            ),
        }
    }

    fn op(&self, op: &Op) -> String {
        let request = |kind: &str, fields: String| format!(r#"{{"request_{kind}":{{{fields}}}}}"#);
        let put = |key: &str, value: &[u8], LeaseId(lease)| {
            let (key, value) = (self.key(key), BASE64_STANDARD.encode(value));
            request(
                "put",
                format!(r#"{key},"value":"{value}","lease":"{lease}""#),
            )
        };
        match op {
            Op::Put(key, value, lease) => put(key, value, *lease),
            Op::Delete(key) => request("delete_range", self.key(key)),
            Op::DeleteAll(prefix) => request("delete_range", self.range(prefix, prefix)),
            Op::Swap(rows) => {
                let guards = rows
                    .iter()
                    .map(|(key, at, _)| Compare::At(key.clone(), *at));
                let guards = list(guards.map(|guard| self.guard(&guard)));
                let puts = rows.iter();
                let puts = list(puts.map(|(key, _, value)| put(key, value, LeaseId::default())));
                request("txn", format!(r#""compare":[{guards}],"success":[{puts}]"#))
            }
        }
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Row {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "octets")]
    pub value: Vec<u8>,
    #[serde(rename = "mod_revision", deserialize_with = "number")]
    pub revision: Revision,
    #[serde(rename = "create_revision", deserialize_with = "number")]
    pub created: Revision,
    /// How often it has been written.
    #[serde(deserialize_with = "number")]
    pub version: i64,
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
    pub kvs: Vec<Row>,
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
    #[serde(deserialize_with = "number")]
    pub compact_revision: Revision,
    /// One message of a stream.
    pub result: Option<Box<Reply>>,
    /// Why a request was refused.
    pub message: String,
}

impl Reply {
    /// The answers to a transaction's operations.
    pub fn parts(self) -> impl Iterator<Item = Self> {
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
    pub kv: Row,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn portions_keep_to_both_limits_and_lose_nothing() {
        let lengths = |ops: &[Op]| portions(ops).map(<[_]>::len).collect::<Vec<_>>();
        let small = vec![Op::Delete("a".into()); MAX_OPS + 1];
        assert_eq!(lengths(&small), [MAX_OPS, 1]);
        assert_eq!(lengths(&vec![Op::put("a", vec![0; 400_000]); 5]), [2, 2, 1]);
        assert_eq!(lengths(&[Op::put("a", vec![0; 2 * MAX_BYTES])]), [1]);
        assert!(lengths(&[]).is_empty());
    }
}
