//! The replay marks of a key with many streams, stored so that a checkpoint writes little more than
//! what has changed.
//!
//! Marks that change go into the *open* part, which is rewritten until it is large enough to be
//! *sealed*. A sealed part is never written again. It is deleted once most of its marks have been
//! superseded or forgotten, and the rest move to the open part. A mark only ever rises, so a reader
//! joins all parts, in any order.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::marks::Marks;
use crate::{
    keys::{Fingerprint, UnixMillis, decode_hex},
    srtp::{ReplayCheckpoint, Ssrc, StreamTable},
    store::{Table, Write},
};

/// The open part is sealed at this many streams.
const MIN_SEALED: usize = 128;
const MAX_PART: usize = 2048;
/// The streams that are kept beside those that hops hold. A quarter more gather before any goes.
pub(super) const MAX_ENDED_STREAMS: usize = 40_000;
/// etcd drops marks that have not been written for 30 days.
const MAX_SHARED_AGE_MS: u64 = 20 * 24 * 3600 * 1000;

/// Orders the parts of a key. It starts from the clock, so that a node does not reuse the numbers
/// of an earlier run whose parts it has yet to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PartNumber(u64);

impl PartNumber {
    /// The receiving fingerprint and the number in a row's name.
    pub(super) fn from_row_name(name: &str) -> Option<(Fingerprint, Self)> {
        let (fingerprint, number) = name.split_once('/')?;
        let number = !u64::from_str_radix(number, 16).ok()?;
        Some((Fingerprint(*decode_hex(fingerprint).ok()?), Self(number)))
    }

    /// `None` deletes the row. A later part has an earlier name, because a cluster writes in the
    /// order of names, and must store a mark's new part before it deletes the old one.
    pub(super) fn write(self, fingerprint: Fingerprint, marks: Option<&Marks>) -> Write {
        let name = format!("{}/{:016x}", hex::encode(fingerprint.0), !self.0);
        Write::new(Table::ReplayParts, name, marks)
    }

    fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// What the store holds of one key's marks, and in which parts.
pub(super) struct Parts {
    /// The key's receiving fingerprint, which names the rows.
    fingerprint: Fingerprint,
    /// Its sending fingerprint.
    key: Fingerprint,
    streams: HashMap<Ssrc, Stream>,
    sealed: BTreeMap<PartNumber, Sealed>,
    open: Vec<Ssrc>,
    open_number: PartNumber,
    is_open_saved: bool,
    has_forgotten: bool,
    /// How much of the table's history has been taken in.
    history_len: usize,
    /// Counts changes to streams.
    clock: u64,
    /// The number of streams at which those that have ended are counted again.
    trim_at: usize,
}

struct Stream {
    mark: ReplayCheckpoint,
    /// The sealed part that has this mark. `None` for the open part.
    part: Option<PartNumber>,
    last_used: u64,
}

struct Sealed {
    ssrcs: Vec<Ssrc>,
    /// How many of them have their newest mark here.
    current: usize,
    saved_at: UnixMillis,
}

impl Parts {
    pub(super) fn new(fingerprint: Fingerprint, key: Fingerprint, now: UnixMillis) -> Self {
        Self {
            fingerprint,
            key,
            streams: HashMap::default(),
            sealed: BTreeMap::new(),
            open: Vec::new(),
            open_number: PartNumber(now.0.saturating_mul(1000)),
            is_open_saved: true,
            has_forgotten: false,
            history_len: 0,
            clock: 0,
            trim_at: MAX_ENDED_STREAMS + MAX_ENDED_STREAMS / 4,
        }
    }

    /// Takes on a part that is in the store. Older parts come first.
    pub(super) fn adopt(&mut self, number: PartNumber, marks: &Marks) {
        let is_own_open = number == self.open_number && !self.open.is_empty();
        if is_own_open || self.sealed.contains_key(&number) {
            return;
        }
        if self.open.is_empty() {
            self.open_number = self.open_number.max(number.next());
        }
        self.has_forgotten |= marks.has_forgotten;
        let streams = marks.streams();
        let part = Sealed {
            ssrcs: streams.iter().map(|mark| mark.ssrc).collect(),
            current: 0,
            saved_at: marks.saved_at,
        };
        self.sealed.insert(number, part);
        for mark in streams {
            // A mark that is known stays where it is, since this part may be about to be deleted.
            let is_newer = |known: &Stream| {
                known.part.is_some() && known.mark != mark && known.mark.join(mark) == mark
            };
            if self.streams.get(&mark.ssrc).is_none_or(is_newer) {
                self.set(mark, Some(number));
            } else {
                self.raise(mark);
            }
        }
    }

    /// Takes in a mark, unless it says nothing new.
    pub(super) fn raise(&mut self, mark: ReplayCheckpoint) {
        let known = self.streams.get(&mark.ssrc).map(|stream| stream.mark);
        let joined = known.map_or(mark, |known| known.join(mark));
        if known != Some(joined) {
            self.set(joined, None);
        }
    }

    /// Takes in what has changed in the table.
    pub(super) fn follow(&mut self, table: &StreamTable) {
        // A stream may have come and lost its slot since the last look.
        if std::mem::replace(&mut self.history_len, table.history_len()) != self.history_len {
            table.history_marks().for_each(|mark| self.raise(mark));
        }
        table.take_changed_marks().for_each(|mark| self.raise(mark));
        if table.has_forgotten() {
            self.note_forgotten();
        }
    }

    /// The open part, if it has changed and has no more than `most` streams. It stays unsaved, so
    /// this write may be taken back.
    pub(super) fn open_part(&self, most: usize, now: UnixMillis) -> Option<Write> {
        if self.is_open_saved || self.open.len() > most.min(MAX_PART) {
            return None;
        }
        let marks = self.marks_of(&self.open, now);
        Some(self.open_number.write(self.fingerprint, Some(&marks)))
    }

    /// Writes what has changed, and deletes the parts that are no longer worth keeping.
    pub(super) fn save(
        &mut self,
        table: &StreamTable,
        is_shared: bool,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) {
        self.follow(table);
        if self.streams.len() >= self.trim_at {
            self.forget_oldest(table);
        }
        let is_spent = |part: &Sealed| {
            let age = now.0.saturating_sub(part.saved_at.0);
            2 * part.current < part.ssrcs.len().max(MIN_SEALED)
                || (is_shared && age > MAX_SHARED_AGE_MS)
        };
        let spent: Vec<_> = self
            .sealed
            .extract_if(.., |_, part| is_spent(part))
            .collect();
        for (number, part) in &spent {
            self.reopen(*number, &part.ssrcs);
        }
        if !std::mem::replace(&mut self.is_open_saved, true) {
            self.write_open(now, writes);
        }
        writes.extend(
            spent
                .iter()
                .map(|(number, _)| number.write(self.fingerprint, None)),
        );
    }

    /// Has the next [`Self::save`] write every mark, because earlier writes may have been lost.
    pub(super) fn distrust_store(&mut self) {
        let sealed = self.sealed.iter_mut();
        let parts: Vec<_> = sealed
            .map(|(&number, part)| {
                part.current = 0;
                (number, part.ssrcs.clone())
            })
            .collect();
        for (number, ssrcs) in parts {
            self.reopen(number, &ssrcs);
        }
        self.is_open_saved = false;
    }

    /// Every part that may be in the store, oldest first.
    pub(super) fn to_rows(&self, now: UnixMillis) -> Vec<(PartNumber, Marks)> {
        let sealed = self.sealed.iter();
        let mut rows: Vec<_> = sealed
            .map(|(&number, part)| (number, self.marks_of(&part.ssrcs, part.saved_at)))
            .collect();
        rows.push((self.open_number, self.marks_of(&self.open, now)));
        rows
    }

    fn set(&mut self, mark: ReplayCheckpoint, part: Option<PartNumber>) {
        self.clock += 1;
        let stream = Stream {
            mark,
            part,
            last_used: self.clock,
        };
        let earlier = self.streams.insert(mark.ssrc, stream).map(|it| it.part);
        self.count(earlier.flatten(), -1);
        self.count(part, 1);
        if part.is_none() {
            self.is_open_saved = false;
            if earlier != Some(None) {
                self.open.push(mark.ssrc);
            }
        }
    }

    fn count(&mut self, part: Option<PartNumber>, step: isize) {
        if let Some(part) = part.and_then(|number| self.sealed.get_mut(&number)) {
            part.current = part.current.saturating_add_signed(step);
        }
    }

    /// Moves the marks that are current in a sealed part to the open one.
    fn reopen(&mut self, number: PartNumber, ssrcs: &[Ssrc]) {
        for ssrc in ssrcs {
            if let Some(stream) = self.streams.get_mut(ssrc)
                && stream.part == Some(number)
            {
                stream.part = None;
                self.open.push(*ssrc);
                self.is_open_saved = false;
            }
        }
        // That part may be the only one to say so.
        self.is_open_saved &= !self.has_forgotten;
    }

    fn write_open(&mut self, now: UnixMillis, writes: &mut Vec<Write>) {
        loop {
            let len = self.open.len().min(MAX_PART);
            let marks = self.marks_of(&self.open[..len], now);
            writes.push(self.open_number.write(self.fingerprint, Some(&marks)));
            if len >= MIN_SEALED {
                self.seal(len, now);
            }
            if len < MIN_SEALED || self.open.is_empty() {
                return;
            }
        }
    }

    /// Seals the first `len` streams of the open part.
    fn seal(&mut self, len: usize, now: UnixMillis) {
        let number = self.open_number;
        let ssrcs: Vec<_> = self.open.drain(..len).collect();
        for ssrc in &ssrcs {
            if let Some(stream) = self.streams.get_mut(ssrc) {
                stream.part = Some(number);
            }
        }
        let part = Sealed {
            ssrcs,
            current: len,
            saved_at: now,
        };
        self.sealed.insert(number, part);
        let latest = self.sealed.keys().next_back();
        self.open_number = latest.unwrap_or(&number).next();
    }

    fn forget_oldest(&mut self, table: &StreamTable) {
        let held: HashSet<_> = table.held_ssrcs().collect();
        let mut ended = Vec::new();
        for (ssrc, stream) in &mut self.streams {
            if held.contains(ssrc) {
                stream.last_used = self.clock;
            } else {
                ended.push((stream.last_used, *ssrc));
            }
        }
        ended.sort_unstable_by_key(|&(last_used, _)| last_used);
        ended.truncate(ended.len().saturating_sub(MAX_ENDED_STREAMS));
        for (_, ssrc) in ended {
            let part = self.streams.remove(&ssrc).and_then(|stream| stream.part);
            self.count(part, -1);
            self.note_forgotten();
        }
        self.open.retain(|ssrc| self.streams.contains_key(ssrc));
        self.trim_at = self.streams.len() + MAX_ENDED_STREAMS / 4;
    }

    fn note_forgotten(&mut self) {
        if !std::mem::replace(&mut self.has_forgotten, true) {
            self.is_open_saved = false;
        }
    }

    fn marks_of(&self, ssrcs: &[Ssrc], saved_at: UnixMillis) -> Marks {
        let streams = ssrcs.iter().filter_map(|ssrc| self.streams.get(ssrc));
        let mut marks = Marks::of(streams.map(|stream| stream.mark), self.key, saved_at);
        marks.has_forgotten = self.has_forgotten;
        marks.is_part = true;
        marks
    }
}
