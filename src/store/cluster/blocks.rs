//! What a node fetches before it uses a key: a block of SRTCP indexes, and the replay marks.

use super::{Member, layout};
use crate::{
    keys::Fingerprint,
    store::{
        Error, Ledger, Table, Write,
        etcd::{Answer, Op, Revision},
        ledger::{Reservation, Wish},
    },
};

/// A round is lost only to another node that took a block of the same key meanwhile.
const ROUNDS: usize = 16;

impl Member {
    /// Takes a block for every key that `ledger` wants one for, above all that any node has had.
    /// A request with an unknown outcome can only waste a block.
    pub fn reserve(&mut self, ledger: &mut Ledger) -> Result<(), Error> {
        let wishes = ledger.take_wishes().into_iter();
        let mut open: Vec<(Wish, Option<Reservation>, Revision)> =
            wishes.map(|wish| (wish, None, 0)).collect();
        for _ in 0..ROUNDS {
            let swaps = open.iter().map(|(wish, stored, revision)| {
                let taken = layout::json(&wish.above(*stored).1);
                Op::Swap(layout::index_key(wish.key), *revision, taken)
            });
            let answers = self.ask_all(&swaps.collect::<Vec<_>>())?;
            for ((wish, stored, _), mut answer) in
                std::mem::take(&mut open).into_iter().zip(answers)
            {
                if answer.swapped {
                    ledger.grant(&wish, stored);
                    continue;
                }
                let row = answer.rows.pop().unwrap_or_default();
                let stored = serde_json::from_slice(&row.value)
                    .map_err(|_| Error::Etcd(format!("the row {:?} is damaged", row.key)))?;
                open.push((wish, Some(stored), row.revision));
            }
            if open.is_empty() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }

    /// Every node's rows of [`Table::ReplayMarks`], for each of `keys`.
    pub fn read_marks(&mut self, keys: &[Fingerprint]) -> Result<Vec<Vec<Write>>, Error> {
        let prefix = |key: &Fingerprint| layout::marks_prefix(&hex::encode(key.0));
        let reads: Vec<_> = keys.iter().map(prefix).map(Op::GetAll).collect();
        let rows = |answer: Answer| {
            let rows = answer.rows.into_iter();
            rows.map(|row| Write {
                table: Table::ReplayMarks,
                name: row.key,
                value: Some(row.value.into()),
            })
            .collect()
        };
        Ok(self.ask_all(&reads)?.into_iter().map(rows).collect())
    }

    fn ask_all(&mut self, ops: &[Op]) -> Result<Vec<Answer>, Error> {
        let mut answers = Vec::new();
        for portion in crate::store::etcd::portions(ops) {
            answers.extend(self.fenced(Vec::new(), portion)?.answers);
        }
        Ok(answers)
    }
}
