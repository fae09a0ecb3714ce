//! Linearizable reads.

use std::{thread, time::Duration};

use super::{
    BULK_TIMEOUT, Etcd, one_each,
    wire::{MAX_READS, Read, Revision, Row},
};
use crate::store::Error;

const READERS: usize = 4;
const PAGE_ROWS: usize = 5_000;

impl Etcd {
    /// The rows that each of `reads` finds. They need not be of one revision.
    pub fn read(&self, reads: &[Read], timeout: Duration) -> Result<Vec<Vec<Row>>, Error> {
        if reads.len() <= MAX_READS {
            return self.read_in_turn(reads, timeout);
        }
        // etcd spends its time on JSON, which it parses for several requests at once.
        let share = reads.len().div_ceil(READERS).next_multiple_of(MAX_READS);
        thread::scope(|scope| {
            let start = |share| {
                let read = move || self.read_in_turn(share, timeout);
                (thread::Builder::new().spawn_scoped(scope, read), read)
            };
            let mut found = Vec::new();
            for (reader, read) in reads.chunks(share).map(start).collect::<Vec<_>>() {
                let answer = reader.ok().and_then(|reader| reader.join().ok());
                found.extend(answer.unwrap_or_else(read)?);
            }
            Ok(found)
        })
    }

    fn read_in_turn(&self, reads: &[Read], timeout: Duration) -> Result<Vec<Vec<Row>>, Error> {
        let mut found = Vec::new();
        for reads in reads.chunks(MAX_READS) {
            let request = self.speller.reads(reads);
            let reply = self.ask("kv/txn", &request, timeout)?;
            found.extend(one_each(reply.parts().map(|part| part.kvs), reads.len())?);
        }
        found.iter_mut().flatten().for_each(|row| self.strip(row));
        Ok(found)
    }

    /// The row, with revision 0 if there is none, and etcd's own revision.
    pub fn get(&self, key: &str, timeout: Duration) -> Result<(Row, Revision), Error> {
        let request = format!("{{{}}}", self.speller.key(key));
        let mut reply = self.ask("kv/range", &request, timeout)?;
        Ok((reply.kvs.pop().unwrap_or_default(), reply.header.revision))
    }

    /// Every row with a prefix, as of one revision.
    pub fn get_all(&self, prefix: &str) -> Result<(Vec<Row>, Revision), Error> {
        let (mut rows, mut revision, mut first) = (Vec::new(), 0, prefix.to_owned());
        loop {
            let range = self.speller.range(&first, prefix);
            let request = format!(r#"{{{range},"limit":{PAGE_ROWS},"revision":{revision}}}"#);
            let mut page = self.ask("kv/range", &request, self.timeout() * BULK_TIMEOUT)?;
            if revision == 0 {
                revision = page.header.revision;
            }
            page.kvs.iter_mut().for_each(|row| self.strip(row));
            let next = page.kvs.last().map(|last| format!("{}\0", last.key));
            rows.append(&mut page.kvs);
            match next.filter(|_| page.more) {
                Some(next) => first = next,
                None => return Ok((rows, revision)),
            }
        }
    }
}
