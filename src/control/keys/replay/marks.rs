//! A key's SRTCP replay state, as it is stored and as it is kept while no hop uses the key.

use base64::{Engine, engine::general_purpose::STANDARD};
use foldhash::HashSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{
    keys::{Fingerprint, UnixMillis},
    srtp::{HistoryEntry, ReplayCheckpoint, SrtcpIndex, Ssrc, SsrcUse, StreamTable},
};

#[derive(Serialize, Deserialize)]
pub(super) struct Marks {
    /// The key's sending fingerprint.
    key: [u8; 16],
    pub saved_at: UnixMillis,
    /// SSRC and newest index. An SSRC that we send with has an entry without one.
    streams: Box<[(Ssrc, Option<u32>)]>,
    /// Those of our SSRCs that a far end chose.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    shared: Box<[Ssrc]>,
    #[serde(default, skip_serializing_if = "PackedHistory::is_empty")]
    history: PackedHistory,
    /// Some of the key's streams are in neither `streams` nor `history`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_forgotten: bool,
    /// It is one of several rows that together hold the key's marks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_part: bool,
    /// When the key was first found to be gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub orphaned_at: Option<UnixMillis>,
}

impl Marks {
    /// All that `table` knows. `marks` are those of its slots.
    pub(super) fn whole(
        table: &StreamTable,
        marks: &[ReplayCheckpoint],
        key: Fingerprint,
        now: UnixMillis,
    ) -> Self {
        Self {
            history: PackedHistory(table.history_entries().into()),
            has_forgotten: table.has_forgotten(),
            ..Self::of(marks.iter().copied(), key, now)
        }
    }

    /// The row under a key's own name, when its streams are in parts.
    pub(super) fn head(key: Fingerprint, now: UnixMillis) -> Self {
        Self::of(std::iter::empty(), key, now)
    }

    pub(super) fn of(
        marks: impl Iterator<Item = ReplayCheckpoint>,
        key: Fingerprint,
        now: UnixMillis,
    ) -> Self {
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
            history: PackedHistory::default(),
            has_forgotten: false,
            is_part: false,
            orphaned_at: None,
        }
    }

    pub(super) fn key(&self) -> Fingerprint {
        Fingerprint(self.key)
    }

    /// One mark for each stream, apart from those in the history.
    pub(super) fn streams(&self) -> Vec<ReplayCheckpoint> {
        let shared: HashSet<_> = self.shared.iter().collect();
        let mark = |&(ssrc, newest): &(Ssrc, Option<u32>)| ReplayCheckpoint {
            ssrc,
            usage: match newest {
                Some(_) => SsrcUse::FarEnd,
                None if shared.contains(&ssrc) => SsrcUse::Shared,
                None => SsrcUse::Own,
            },
            newest: newest.and_then(SrtcpIndex::new),
        };
        let by_stream = self.streams.chunk_by(|a, b| a.0 == b.0);
        let joined = by_stream.filter_map(|it| it.iter().map(mark).reduce(ReplayCheckpoint::join));
        joined.collect()
    }

    pub(super) fn add_to(&self, table: &StreamTable) {
        table.absorb_history(&self.history.0, self.has_forgotten);
        table.absorb(&self.streams());
    }
}

/// Stored as base64 of eight octets an entry, in network order.
#[derive(Default)]
struct PackedHistory(Box<[HistoryEntry]>);

impl PackedHistory {
    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Serialize for PackedHistory {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let octets: Vec<_> = self.0.iter().flat_map(|it| it.0.to_be_bytes()).collect();
        serializer.serialize_str(&STANDARD.encode(octets))
    }
}

impl<'de> Deserialize<'de> for PackedHistory {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let octets = STANDARD.decode(text).map_err(de::Error::custom)?;
        let (words, []) = octets.as_chunks() else {
            return Err(de::Error::custom("the last entry is cut short"));
        };
        let entry = |&word| HistoryEntry(u64::from_be_bytes(word));
        Ok(Self(words.iter().map(entry).collect()))
    }
}
