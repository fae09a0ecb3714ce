//! The replay state of one key that hops use, and the rows that store it.

use std::sync::Arc;

use foldhash::HashSet;

use super::{
    HistoryLevel,
    marks::Marks,
    parts::{PartNumber, Parts},
};
use crate::{
    keys::{Fingerprint, UnixMillis},
    srtp::StreamTable,
    store::{Table, Write},
};

/// The marks of a key with more streams than this are stored in parts.
const MAX_STREAMS_IN_ONE_ROW: usize = 256;
/// More would make each change too slow, and wait for a checkpoint.
const MAX_STREAMS_SAVED_AT_ONCE: usize = 1024;

pub(super) struct InUse {
    pub table: Arc<StreamTable>,
    /// The key's receiving fingerprint, which names the rows.
    fingerprint: Fingerprint,
    /// Its sending fingerprint.
    pub key: Fingerprint,
    /// An SPK's history fills with the streams of other users, which must not be written each time.
    is_spk: bool,
    parts: Option<Box<Parts>>,
    /// The row under the key's own name is known to have left its streams to the parts.
    is_head_empty: bool,
    pub announced: HistoryLevel,
    /// Calls have moved here since other nodes' marks were last asked for.
    pub is_outdated: bool,
}

/// A stored row, with its number if it is a part that this node has written.
pub(super) type StoredMarks = (Option<PartNumber>, Marks);

impl InUse {
    pub(super) fn new(
        table: StreamTable,
        fingerprint: Fingerprint,
        key: Fingerprint,
        is_spk: bool,
    ) -> Self {
        Self {
            table: Arc::new(table),
            fingerprint,
            key,
            is_spk,
            parts: None,
            is_head_empty: false,
            announced: HistoryLevel::Ample,
            is_outdated: true,
        }
    }

    pub(super) fn absorb(&mut self, mut rows: Vec<StoredMarks>) {
        rows.sort_by_key(|(number, marks)| (marks.saved_at, *number));
        let parts = rows.iter().filter(|(_, marks)| marks.is_part);
        let streams = parts.flat_map(|(_, marks)| marks.streams());
        let ssrcs: HashSet<_> = streams.map(|mark| mark.ssrc).collect();
        self.table.reserve(ssrcs.len());
        let latest = rows.last().map(|(_, marks)| marks.saved_at);
        for (number, marks) in &rows {
            marks.add_to(&self.table);
            if let Some(number) = *number {
                self.parts(latest.unwrap_or_default()).adopt(number, marks);
            }
        }
    }

    /// Whether no hop has the table.
    pub(super) fn is_unused(&mut self) -> bool {
        Arc::strong_count(&self.table) == 1 && Arc::get_mut(&mut self.table).is_some()
    }

    pub(super) fn has_parts(&self) -> bool {
        self.parts.is_some()
    }

    /// Writes what has changed.
    pub(super) fn save(&mut self, is_shared: bool, now: UnixMillis, writes: &mut Vec<Write>) {
        if self.parts.is_none() {
            let marks = self.table.marks();
            let history = if self.is_spk {
                self.table.history_len()
            } else {
                0
            };
            if marks.len() + history <= MAX_STREAMS_IN_ONE_ROW {
                let whole = Marks::whole(&self.table, &marks, self.key, now);
                return writes.push(head_row(self.fingerprint, Some(&whole)));
            }
            // Oldest first, so that those are the first to be forgotten.
            let all: Vec<_> = self.table.history_marks().chain(marks).collect();
            let parts = self.parts(now);
            all.into_iter().for_each(|mark| parts.raise(mark));
        }
        if let Some(parts) = &mut self.parts {
            parts.save(&self.table, is_shared, now, writes);
        }
        if !std::mem::replace(&mut self.is_head_empty, true) {
            writes.push(head_row(
                self.fingerprint,
                Some(&Marks::head(self.key, now)),
            ));
        }
    }

    /// A write that has the SSRCs which are new since the last checkpoint, unless it would be too
    /// large. The next checkpoint does not count on it.
    pub(super) fn new_ssrcs(&mut self, now: UnixMillis) -> Option<Write> {
        match &mut self.parts {
            Some(parts) => {
                parts.follow(&self.table);
                parts.open_part(MAX_STREAMS_SAVED_AT_ONCE, now)
            }
            None if self.table.capacity() <= MAX_STREAMS_SAVED_AT_ONCE => {
                Some(head_row(self.fingerprint, Some(&self.whole(now))))
            }
            None => None,
        }
    }

    /// Has the next checkpoint write every mark.
    pub(super) fn distrust_store(&mut self) {
        self.table.mark_changed();
        self.is_head_empty = false;
        if let Some(parts) = &mut self.parts {
            parts.distrust_store();
        }
    }

    /// The row under the key's own name, and the parts.
    pub(super) fn to_rows(&self, now: UnixMillis) -> (Marks, Vec<(PartNumber, Marks)>) {
        match &self.parts {
            Some(parts) => (Marks::head(self.key, now), parts.to_rows(now)),
            None => (self.whole(now), Vec::new()),
        }
    }

    fn whole(&self, now: UnixMillis) -> Marks {
        Marks::whole(&self.table, &self.table.marks(), self.key, now)
    }

    fn parts(&mut self, now: UnixMillis) -> &mut Parts {
        self.parts
            .get_or_insert_with(|| Box::new(Parts::new(self.fingerprint, self.key, now)))
    }
}

/// The row under a key's own name. `None` deletes it.
pub(super) fn head_row(fingerprint: Fingerprint, marks: Option<&Marks>) -> Write {
    Write::new(Table::ReplayMarks, hex::encode(fingerprint.0), marks)
}
