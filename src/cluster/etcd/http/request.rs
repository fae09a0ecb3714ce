//! The bodies of requests to etcd's v3 JSON gateway.

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::cluster::etcd::{Compare, LeaseId, Op, Read, operation::GROUP};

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
