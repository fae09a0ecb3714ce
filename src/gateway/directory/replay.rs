//! Each key's SRTCP replay state, which outlives its calls, its name and a restart.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::key_entry::Material;
use crate::{
    keys::{Fingerprint, Service, UnixMillis, decode_hex},
    srtp::{Spares, SrtcpIndex, Ssrc, SsrcUse, StreamMark, StreamTable, WindowSize},
    store::{self, Contents, Table, Write},
};

/// A deleted key's marks are kept this long, in case it is put again.
const ORPHAN_MS: u64 = 24 * 60 * 60 * 1000;
/// A table sits out one checkpoint for each this many streams, which bounds the rate of writing.
const MARKS_PER_CHECKPOINT: usize = 20_000;
/// As many as one row in etcd can hold. The oldest are left out.
const MAX_SHARED_MARKS: usize = 40_000;

#[derive(Serialize, Deserialize)]
struct Marks {
    /// The key's sending fingerprint.
    key: [u8; 16],
    saved_at: UnixMillis,
    /// SSRC and newest index. An SSRC that we send with has an entry without one.
    streams: Box<[(Ssrc, Option<u32>)]>,
    /// Those of our SSRCs that a far end chose.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    shared: Box<[Ssrc]>,
}

impl Marks {
    fn new(key: Fingerprint, marks: &[StreamMark], now: UnixMillis) -> Self {
        let mut streams = Vec::new();
        let mut shared = Vec::new();
        for mark in marks {
            if mark.usage != SsrcUse::FarEnd {
                streams.push((mark.ssrc, None));
            }
            if let Some(newest) = mark.newest {
                streams.push((mark.ssrc, Some(newest.get())));
            }
            if mark.usage == SsrcUse::Shared {
                shared.push(mark.ssrc);
            }
        }
        Self {
            key: key.0,
            saved_at: now,
            streams: streams.into(),
            shared: shared.into(),
        }
    }

    fn streams(&self) -> Vec<StreamMark> {
        let shared: HashSet<_> = self.shared.iter().collect();
        let mark = |&(ssrc, newest): &(Ssrc, Option<u32>)| StreamMark {
            ssrc,
            usage: match newest {
                Some(_) => SsrcUse::FarEnd,
                None if shared.contains(&ssrc) => SsrcUse::Shared,
                None => SsrcUse::Own,
            },
            newest: newest.and_then(SrtcpIndex::new),
        };
        self.streams.iter().map(mark).collect()
    }
}

struct InUse {
    table: Arc<StreamTable>,
    key: Fingerprint,
    checkpoints_to_skip: usize,
    /// Calls have moved here since other nodes' marks were last asked for.
    is_outdated: bool,
}

/// Filed under each key's receiving fingerprint.
pub(super) struct ReplayTables {
    spares: Arc<Spares>,
    in_use: HashMap<Fingerprint, InUse>,
    dormant: HashMap<Fingerprint, Marks>,
    /// In a cluster, the tables that lack other nodes' marks.
    wanted: Option<HashSet<Fingerprint>>,
}

impl ReplayTables {
    pub fn new(window: WindowSize) -> Self {
        Self {
            spares: Spares::new(window),
            in_use: HashMap::default(),
            dormant: HashMap::default(),
            wanted: None,
        }
    }

    pub fn restore(&mut self, contents: &mut Contents) -> Result<(), String> {
        for (name, marks) in contents.take(Table::ReplayMarks)? {
            self.dormant.insert(
                Fingerprint(
                    *decode_hex(&name).map_err(|error| format!("replay row {name:?}: {error}"))?,
                ),
                marks,
            );
        }
        Ok(())
    }

    pub fn table(&mut self, material: &Material, service: Service) -> Arc<StreamTable> {
        let fingerprint = material.key().receiving_fingerprint(service);
        let wake = || {
            let marks = self.dormant.remove(&fingerprint);
            let marks = marks.as_ref().map(Marks::streams).unwrap_or_default();
            InUse {
                table: Arc::new(StreamTable::new(&self.spares, &marks)),
                key: material.fingerprint,
                checkpoints_to_skip: 0,
                is_outdated: true,
            }
        };
        let entry = self.in_use.entry(fingerprint).or_insert_with(wake);
        if let Some(wanted) = &mut self.wanted
            && std::mem::take(&mut entry.is_outdated)
        {
            wanted.insert(fingerprint);
        }
        entry.table.clone()
    }

    /// From now on, a table that is taken up waits for [`Self::absorb`].
    pub fn share(&mut self) {
        self.wanted = Some(HashSet::default());
    }

    pub fn outdate(&mut self) {
        self.in_use
            .values_mut()
            .for_each(|it| it.is_outdated = true);
    }

    /// `read` gives every node's row for each of some keys.
    pub fn absorb(
        &mut self,
        read: impl FnOnce(&[Fingerprint]) -> Result<Vec<Vec<Write>>, store::Error>,
    ) -> Result<(), store::Error> {
        let Some(wanted) = self.wanted.as_mut().filter(|wanted| !wanted.is_empty()) else {
            return Ok(());
        };
        let keys: Vec<_> = wanted.iter().copied().collect();
        for (key, rows) in keys.iter().zip(read(&keys)?) {
            let rows = rows.iter().filter_map(|row| row.decode::<Marks>().ok()?);
            let marks: Vec<_> = rows.flat_map(|marks| marks.streams()).collect();
            self.in_use.get(key).inspect(|it| it.table.absorb(&marks));
        }
        wanted.clear();
        Ok(())
    }

    /// Writes the tables that have changed, and packs away those that no hop uses. Returns whether
    /// any was put off, which only happens unless `all`.
    pub fn checkpoint(&mut self, all: bool, now: UnixMillis, writes: &mut Vec<Write>) -> bool {
        self.spares.refill(self.in_use.len());
        let most = self
            .wanted
            .as_ref()
            .map_or(usize::MAX, |_| MAX_SHARED_MARKS);
        let mut put_off = false;
        self.in_use.retain(|&fingerprint, entry| {
            let unused =
                Arc::strong_count(&entry.table) == 1 && Arc::get_mut(&mut entry.table).is_some();
            if !(all || unused) && entry.checkpoints_to_skip > 0 {
                entry.checkpoints_to_skip -= 1;
                put_off = true;
                return true;
            }
            let changed = entry.table.take_changed();
            if changed || unused {
                let marks = entry.table.marks();
                let marks = Marks::new(entry.key, &marks[marks.len().saturating_sub(most)..], now);
                entry.checkpoints_to_skip = marks.streams.len() / MARKS_PER_CHECKPOINT;
                writes.extend(changed.then(|| {
                    Write::new(Table::ReplayMarks, hex::encode(fingerprint.0), Some(&marks))
                }));
                self.dormant.extend(unused.then_some((fingerprint, marks)));
            }
            !unused
        });
        put_off
    }

    /// The tables in use follow at the next checkpoint.
    pub fn write_all_again(&self, writes: &mut Vec<Write>) {
        self.in_use
            .values()
            .for_each(|entry| entry.table.mark_changed());
        writes.extend(self.dormant.iter().map(|(fingerprint, marks)| {
            Write::new(Table::ReplayMarks, hex::encode(fingerprint.0), Some(marks))
        }));
    }

    /// Forgets the marks of keys that are long gone.
    pub fn prune(
        &mut self,
        keys: impl Iterator<Item = Fingerprint>,
        now: UnixMillis,
        writes: &mut Vec<Write>,
    ) {
        let keys: HashSet<_> = keys.collect();
        let is_stale = |_: &Fingerprint, marks: &mut Marks| {
            now.0 > marks.saved_at.0 + ORPHAN_MS && !keys.contains(&Fingerprint(marks.key))
        };
        writes.extend(
            self.dormant.extract_if(is_stale).map(|(fingerprint, _)| {
                Write::delete(Table::ReplayMarks, hex::encode(fingerprint.0))
            }),
        );
    }
}
