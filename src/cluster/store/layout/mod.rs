//! Where each row lies in etcd, and which rows are sealed.

use std::{collections::BTreeSet, fmt, net::IpAddr};

use serde::{Deserialize, Serialize};

use crate::{
    keys::Fingerprint,
    store::{Table, key_file::KeyFile, ledger::Bucket, row::Value},
};

/// Every node follows the rows with this prefix.
pub(super) const SHARED: &str = "shared/";
/// Written by every change to the shared rows that a request must see.
pub(super) const HEAD: &str = "shared/head";
pub(super) const NODES: &str = "shared/nodes/";
/// A [`ShardAssignment`] for each node, and for each hand-over that is under way.
pub(super) const ASSIGNMENTS: &str = "shared/holdings/";
pub(super) const OWNERS: &str = "shared/owners/";
/// Empty rows, by bearer, on which two nodes that both take up a bearer collide.
pub(super) const SENDERS: &str = "shared/senders/";
/// Empty rows, one for each key, that a change writes when it refers to the key.
pub(super) const KEY_USES: &str = "uses/";
/// Stands for all the rows of [`KEY_USES`] in a change that refers to many keys.
pub(super) const MANY_KEYS_USED: &str = "uses/many";
/// Written by every deletion of a key.
pub(super) const KEY_DELETED: &str = "key_deleted";
pub(super) const FORMAT: &str = "format";
pub(super) const INDEXES: &str = "indexes/";
/// How far the pruning of index rows has come.
pub(super) const PRUNING: &str = "pruning";
pub(super) const MARKS: &str = "marks/";
pub(super) const KEY_CHECK: &str = "key_check";

/// The calls that one node created in one run. They change hands together, and their rows stay put.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Shard(pub u64);

impl Shard {
    pub(super) fn prefix(self) -> String {
        format!("shards/{:016x}/", self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Owner {
    pub shard: Shard,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bearer: Option<String>,
}

/// Where handsets reach a node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub addresses: Vec<IpAddr>,
    /// Several nodes have these addresses, and one at a time serves them.
    pub floating: bool,
}

impl Site {
    /// Whether calls on `other`'s addresses may be of an IP version that this site has no address of.
    pub fn lacks_a_family_of(&self, other: &Site) -> bool {
        let is_ipv4 = |ip: &IpAddr| ip.to_canonical().is_ipv4();
        let has = |family| self.addresses.iter().map(is_ipv4).any(|it| it == family);
        !other.addresses.iter().map(is_ipv4).all(has)
    }
}

/// The shards of one node. Its revision is the node's fence: every write is conditional on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ShardAssignment {
    /// The process that wrote it.
    pub run: u64,
    /// New calls go into the first.
    pub shards: Vec<Shard>,
    pub site: Site,
    /// Its holder serves the site's floating address.
    #[serde(rename = "seated")]
    pub is_active: bool,
    /// Left behind on purpose, so nobody need wait for its node to come back.
    pub offered: bool,
    /// In an offer of waiting calls, the runs of the nodes that could not serve them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub declined_by: BTreeSet<u64>,
}

/// What a living node says of itself. It goes when the node's lease does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    /// Names the state folder, which only one process can have locked.
    pub instance: String,
    pub run: u64,
    /// `None` until it listens.
    pub api: Option<String>,
    /// What other nodes present to its API.
    pub token: PeerToken,
    pub site: Site,
    pub draining: bool,
    /// Those that run and those that wait.
    pub calls: usize,
    /// It keeps the calls that it cannot serve. The first release deletes them.
    #[serde(default)]
    pub keeps_calls: bool,
    pub legs: usize,
    pub version: String,
    /// The newest stored format that it knows. The first release does not say.
    #[serde(default)]
    pub format: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct PeerToken(pub zeroize::Zeroizing<String>);

impl From<String> for PeerToken {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl From<PeerToken> for String {
    fn from(token: PeerToken) -> Self {
        token.0.to_string()
    }
}

impl fmt::Debug for PeerToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

pub(super) fn node_prefix(node: &str) -> String {
    format!("local/{node}/")
}

/// The calls of a node that have had packets of late. Only the order of a takeover depends on it.
pub(super) fn busy_key(node: &str) -> String {
    node_prefix(node) + "busy"
}

/// An empty row, written with each round of a node's checkpoints so that etcd applies its quota.
pub(super) fn quota_probe_key(node: &str) -> String {
    node_prefix(node) + "toll"
}

pub(super) fn use_key(key: &str) -> String {
    row_key(KEY_USES, Table::Keys, key)
}

pub(super) fn index_key(key: Fingerprint) -> String {
    format!("{INDEXES}{}", hex::encode(key.0))
}

pub(super) fn indexes_prefix(bucket: Bucket) -> String {
    format!("{INDEXES}{bucket}")
}

/// What is left of a bucket's pruned index rows.
pub(super) fn archive_key(bucket: Bucket) -> String {
    format!("permutations/{bucket}")
}

/// Each node that has received under a key has a row of its own here.
pub(super) fn marks_prefix(fingerprint: &str) -> String {
    format!("{MARKS}{fingerprint}/")
}

pub(super) fn row_key(prefix: &str, table: Table, name: &str) -> String {
    format!("{prefix}{}/{name}", table.label())
}

pub(super) fn split_row_key<'a>(prefix: &str, key: &'a str) -> Option<(Table, &'a str)> {
    let (label, name) = key.strip_prefix(prefix)?.split_once('/')?;
    let (table, _) = Table::ALL.into_iter().find(|(_, known)| *known == label)?;
    Some((table, name))
}

/// The call that a row of a call's table belongs to.
pub(super) fn call_of(row: &str) -> &str {
    row.split_once('/').map_or(row, |(call, _)| call)
}

pub(super) fn json(record: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(record).expect("records are plain data with string keys")
}

/// The nodes' shared key, if they have one. A row's whole key is authenticated with it.
pub(super) struct Seal(pub(in crate::cluster::store) Option<KeyFile>);

impl Seal {
    pub(super) fn close(&self, key: &str, is_secret: bool, plain: &[u8]) -> Vec<u8> {
        match self.0.as_ref().filter(|_| is_secret) {
            Some(file) => file.seal(key, plain),
            None => plain.into(),
        }
    }

    pub(super) fn open(&self, key: &str, is_secret: bool, stored: Vec<u8>) -> Option<Value> {
        match self.0.as_ref().filter(|_| is_secret) {
            Some(file) => file.open(key, &stored),
            None => Some(stored.into()),
        }
    }
}

#[cfg(test)]
mod tests;
