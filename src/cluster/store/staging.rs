//! Makes a change atomic that is too large for one transaction.
//!
//! Its rows are first stored as a few large values. One transaction then marks them as committed,
//! and they are copied into place. Whoever holds the shard next finishes or discards what is left.

use super::{ClusterWriter, layout::Shard};
use crate::{
    cluster::etcd::{Op, portions},
    store::Error,
};

const COMMITTED: &str = "committed";
/// In place of a value's length.
const DELETION: u32 = u32::MAX;

fn prefix(shard: Shard) -> String {
    format!("{}staged/", shard.prefix())
}

impl ClusterWriter {
    /// Stores `ops` without effect, and returns the operation that commits them.
    pub(super) fn stage(&mut self, ops: &[Op]) -> Result<Op, Error> {
        let prefix = prefix(self.assignment.shards[0]);
        self.fenced(Vec::new(), &[Op::DeleteAll(prefix.clone())])?;
        for (number, portion) in portions(ops).enumerate() {
            let part = Op::put(format!("{prefix}{number:08}"), encode(portion));
            self.fenced(Vec::new(), &[part])?;
        }
        Ok(Op::put(prefix + COMMITTED, Vec::new()))
    }

    /// Carries out what was staged in a shard and committed.
    pub(super) fn unstage(&mut self, shard: Shard, ops: &[Op]) -> Result<(), Error> {
        portions(ops).try_for_each(|portion| self.fenced(Vec::new(), portion).map(drop))?;
        self.fenced(Vec::new(), &[Op::DeleteAll(prefix(shard))])
            .map(drop)
    }

    pub(super) fn finish_staged(&mut self, shard: Shard) -> Result<(), Error> {
        let (mut parts, _) = self.cluster.etcd.get_all(&prefix(shard))?;
        let Some(last) = parts.pop() else {
            return Ok(());
        };
        let mut ops = Vec::new();
        for part in parts.iter().filter(|_| last.key.ends_with(COMMITTED)) {
            let damaged = || Error::Etcd(format!("the row {:?} is damaged", part.key));
            ops.extend(decode(&part.value).ok_or_else(damaged)?);
        }
        self.unstage(shard, &ops)
    }
}

/// Puts and deletes, as keys and values that each follow their length.
fn encode(ops: &[Op]) -> Vec<u8> {
    let mut octets = Vec::new();
    let mut field = |content: Option<&[u8]>| {
        octets.extend(content.map_or(DELETION, |it| it.len() as u32).to_be_bytes());
        octets.extend(content.unwrap_or_default());
    };
    for op in ops {
        let (key, value) = match op {
            Op::Put(key, value, _) => (key, Some(value.as_slice())),
            Op::Delete(key) => (key, None),
            _ => continue,
        };
        field(Some(key.as_bytes()));
        field(value);
    }
    octets
}

fn decode(mut octets: &[u8]) -> Option<Vec<Op>> {
    fn field(octets: &mut &[u8]) -> Option<Option<Vec<u8>>> {
        match u32::from_be_bytes(octets.split_off(..4)?.try_into().ok()?) {
            DELETION => Some(None),
            length => Some(Some(octets.split_off(..length as usize)?.into())),
        }
    }
    let mut ops = Vec::new();
    while !octets.is_empty() {
        let key = String::from_utf8(field(&mut octets)??).ok()?;
        ops.push(Op::set(key, field(&mut octets)?));
    }
    Some(ops)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn staged_rows_come_back_whole_or_not_at_all() {
        let ops = [
            Op::put("a", vec![1, 2]),
            Op::Delete("b".into()),
            Op::put("c", vec![]),
        ];
        let octets = encode(&ops);
        assert_eq!(decode(&octets).unwrap(), ops);
        assert_eq!(decode(&octets[..octets.len() - 1]), None);
    }
}
