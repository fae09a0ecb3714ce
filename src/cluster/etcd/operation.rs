//! The parts of a request to etcd, and the limits on their number and size.

/// etcd's default `--max-txn-ops` of 128 is shared between a transaction and those nested in it.
pub(super) const GROUP: usize = 64;
/// What that leaves for one [`Op::Swap`].
pub(crate) const MAX_SWAPPED: usize = 32;
/// The most compares that one transaction may have.
pub(crate) const MAX_COMPARES: usize = 64;
pub(crate) const MAX_OPS: usize = 32 * GROUP;
/// etcd's default `--max-request-bytes` is 1.5 MiB.
const MAX_BYTES: usize = 1 << 20;
const OP_OVERHEAD: usize = 96;

/// etcd's count of its changes. 0 stands for a row that does not exist.
pub(crate) type Revision = i64;

/// Names a lease. The default stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeaseId(pub i64);

/// A condition of a transaction.
#[derive(Clone)]
pub enum Compare {
    /// The row was last written at this revision.
    At(String, Revision),
    /// The row is absent, or has not been written since.
    NotAfter(String, Revision),
    /// No row with this prefix has been written since.
    NoneAfter(String, Revision),
    /// The row is attached to this lease.
    Leased(String, LeaseId),
}

/// A write within a transaction.
#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Put(String, Vec<u8>, LeaseId),
    Delete(String),
    /// Deletes every row with this prefix.
    DeleteAll(String),
    /// Puts these rows if each was last written at its revision.
    Swap(Vec<(String, Revision, Vec<u8>)>),
}

/// A key with its value, as etcd holds it.
#[derive(Clone, Default)]
pub struct Row {
    pub key: String,
    pub value: Vec<u8>,
    /// When it was last written.
    pub revision: Revision,
    pub created: Revision,
    /// How often it has been written.
    pub version: i64,
}

/// The rows that a read asks for.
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
pub(crate) fn portions(mut ops: &[Op]) -> impl Iterator<Item = &[Op]> {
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
