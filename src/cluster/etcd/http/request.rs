//! The bodies of requests to etcd's v3 JSON gateway. Names are those of etcd's `rpc.proto`.

use base64::{display::Base64Display, prelude::BASE64_STANDARD};
use serde::{Serialize, Serializer};

use crate::cluster::etcd::{Compare, LeaseId, Op, Read, Revision, operation::GROUP};

/// Builds requests for the keys under one prefix.
pub(super) struct RequestBuilder {
    pub prefix: String,
}

/// One key, or the keys from `key` to just before `range_end`.
#[derive(Serialize)]
pub(super) struct KeyRange {
    key: Base64<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    range_end: Option<Base64<Vec<u8>>>,
}

/// Asks for at most `limit` rows as of `revision`. Revision 0 is the latest.
#[derive(Serialize)]
pub(super) struct PageRequest {
    #[serde(flatten)]
    pub range: KeyRange,
    pub limit: usize,
    pub revision: Revision,
}

#[derive(Serialize)]
pub(super) struct TxnRequest<'a> {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    compare: Vec<Comparison>,
    success: Vec<RequestOp<'a>>,
}

#[derive(Serialize)]
pub(super) enum WatchRequest {
    #[serde(rename = "create_request")]
    Create {
        #[serde(flatten)]
        range: KeyRange,
        start_revision: Revision,
    },
}

#[derive(Serialize)]
pub(super) struct GrantRequest {
    #[serde(rename = "TTL")]
    pub seconds: u64,
}

/// Renews or revokes a lease.
#[derive(Serialize)]
pub(super) struct LeaseRequest {
    #[serde(rename = "ID", serialize_with = "lease_id")]
    pub lease: LeaseId,
}

#[derive(Serialize)]
pub(super) struct LoginRequest<'a> {
    pub name: &'a str,
    pub password: &'a str,
}

#[derive(Serialize)]
struct Comparison {
    #[serde(flatten)]
    range: KeyRange,
    result: Relation,
    #[serde(flatten)]
    target: Target,
}

#[derive(Serialize)]
#[serde(rename_all = "UPPERCASE")]
enum Relation {
    Equal,
    Less,
}

#[derive(Serialize)]
#[serde(tag = "target", rename_all = "UPPERCASE")]
enum Target {
    Mod {
        mod_revision: Revision,
    },
    Lease {
        #[serde(serialize_with = "lease_id")]
        lease: LeaseId,
    },
}

#[derive(Serialize)]
enum RequestOp<'a> {
    #[serde(rename = "request_range")]
    Range(KeyRange),
    #[serde(rename = "request_put")]
    Put {
        key: Base64<String>,
        value: Base64<&'a [u8]>,
        #[serde(serialize_with = "lease_id")]
        lease: LeaseId,
    },
    #[serde(rename = "request_delete_range")]
    DeleteRange(KeyRange),
    #[serde(rename = "request_txn")]
    Txn(TxnRequest<'a>),
}

impl RequestBuilder {
    pub(super) fn key(&self, key: &str) -> KeyRange {
        KeyRange {
            key: Base64(self.full_key(key)),
            range_end: None,
        }
    }

    /// From `first` to the last key that starts with `prefix`.
    pub(super) fn range(&self, first: &str, prefix: &str) -> KeyRange {
        let mut end = self.full_key(prefix).into_bytes();
        if let Some(last) = end.last_mut() {
            // UTF-8 has no octet 255.
            *last += 1;
        }
        KeyRange {
            key: Base64(self.full_key(first)),
            range_end: Some(Base64(end)),
        }
    }

    /// Nests `ops` in groups, so that there may be more than etcd allows in one list. Before 3.5.33
    /// and 3.6.14, etcd applies its quota only to a transaction with a put that is not nested, such
    /// as of `quota_probe`.
    pub(super) fn transaction<'a>(
        &self,
        compares: &[Compare],
        ops: &'a [Op],
        quota_probe: Option<&str>,
    ) -> TxnRequest<'a> {
        let groups = ops.chunks(GROUP).map(|group| {
            RequestOp::Txn(TxnRequest {
                compare: Vec::new(),
                success: group.iter().map(|op| self.op(op)).collect(),
            })
        });
        let probe = quota_probe.map(|key| self.put(key, &[], LeaseId::default()));
        TxnRequest {
            compare: compares.iter().map(|it| self.comparison(it)).collect(),
            success: groups.chain(probe).collect(),
        }
    }

    /// Nothing is nested, because etcd would then log it like a write and run it on every member.
    pub(super) fn reads(&self, reads: &[Read]) -> TxnRequest<'static> {
        let ranges = reads.iter().map(|read| match read {
            Read::Row(key) => self.key(key),
            Read::Prefix(prefix) => self.range(prefix, prefix),
        });
        TxnRequest {
            compare: Vec::new(),
            success: ranges.map(RequestOp::Range).collect(),
        }
    }

    fn comparison(&self, compare: &Compare) -> Comparison {
        match compare {
            Compare::At(key, revision) => self.written_at(key, *revision),
            Compare::NotAfter(key, revision) => not_written_after(self.key(key), *revision),
            Compare::NoneAfter(prefix, revision) => {
                not_written_after(self.range(prefix, prefix), *revision)
            }
            Compare::Leased(key, lease) => Comparison {
                range: self.key(key),
                result: Relation::Equal,
                target: Target::Lease { lease: *lease },
            },
        }
    }

    fn written_at(&self, key: &str, mod_revision: Revision) -> Comparison {
        Comparison {
            range: self.key(key),
            result: Relation::Equal,
            target: Target::Mod { mod_revision },
        }
    }

    fn op<'a>(&self, op: &'a Op) -> RequestOp<'a> {
        match op {
            Op::Put(key, value, lease) => self.put(key, value, *lease),
            Op::Delete(key) => RequestOp::DeleteRange(self.key(key)),
            Op::DeleteAll(prefix) => RequestOp::DeleteRange(self.range(prefix, prefix)),
            Op::Swap(rows) => {
                let (compare, success) = rows
                    .iter()
                    .map(|(key, revision, value)| {
                        let put = self.put(key, value, LeaseId::default());
                        (self.written_at(key, *revision), put)
                    })
                    .unzip();
                RequestOp::Txn(TxnRequest { compare, success })
            }
        }
    }

    fn put<'a>(&self, key: &str, value: &'a [u8], lease: LeaseId) -> RequestOp<'a> {
        RequestOp::Put {
            key: Base64(self.full_key(key)),
            value: Base64(value),
            lease,
        }
    }

    fn full_key(&self, key: &str) -> String {
        [&self.prefix, key].concat()
    }
}

fn not_written_after(range: KeyRange, revision: Revision) -> Comparison {
    Comparison {
        range,
        result: Relation::Less,
        target: Target::Mod {
            mod_revision: revision.saturating_add(1),
        },
    }
}

/// Octets in the JSON form of Protocol Buffers.
struct Base64<T>(T);

impl<T: AsRef<[u8]>> Serialize for Base64<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Base64Display::new(self.0.as_ref(), &BASE64_STANDARD))
    }
}

/// A lease ID uses all 64 bits, so it is sent as a string.
fn lease_id<S: Serializer>(lease: &LeaseId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&lease.0)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_transaction_has_the_form_that_etcd_takes() {
        let requests = RequestBuilder { prefix: "/".into() };
        let compares = [
            Compare::NoneAfter("a".into(), 7),
            Compare::Leased("a".into(), LeaseId(i64::MAX)),
        ];
        let ops = [
            Op::Put("a".into(), vec![1], LeaseId(5)),
            Op::Delete("a".into()),
            Op::DeleteAll("a".into()),
            Op::Swap(vec![("a".into(), 3, vec![1])]),
        ];
        let request = requests.transaction(&compares, &ops, Some("b"));

        // "/a" and "/b".
        let [a, b] = ["L2E=", "L2I="];
        let expected = json!({
            "compare": [
                {"key": a, "range_end": b, "target": "MOD", "result": "LESS", "mod_revision": 8},
                {"key": a, "target": "LEASE", "result": "EQUAL", "lease": "9223372036854775807"},
            ],
            "success": [
                {"request_txn": {"success": [
                    {"request_put": {"key": a, "value": "AQ==", "lease": "5"}},
                    {"request_delete_range": {"key": a}},
                    {"request_delete_range": {"key": a, "range_end": b}},
                    {"request_txn": {
                        "compare": [{"key": a, "target": "MOD", "result": "EQUAL", "mod_revision": 3}],
                        "success": [{"request_put": {"key": a, "value": "AQ==", "lease": "0"}}],
                    }},
                ]}},
                {"request_put": {"key": b, "value": "", "lease": "0"}},
            ],
        });
        assert_eq!(serde_json::to_value(request).unwrap(), expected);
    }
}
