//! A member's Track Info, kept to be echoed in answers (TS 24.380 8.2.3.13).

use arrayvec::{ArrayString, ArrayVec};

use crate::floor::mcpt::{List, TrackInfo};

const MAX_PARTICIPANT_TYPE: usize = 32;
const MAX_REFERENCES: usize = 8;

#[derive(Debug)]
pub(super) struct Route {
    queueing: bool,
    participant_type: ArrayString<MAX_PARTICIPANT_TYPE>,
    references: ArrayVec<u32, MAX_REFERENCES>,
}

impl Route {
    /// Routing needs only the references, so an overlong participant type is left out. Part of a
    /// path would lead astray, so too many references give `None`.
    pub(super) fn new(track: TrackInfo<'_>) -> Option<Self> {
        (track.references.len() <= MAX_REFERENCES).then(|| Self {
            queueing: track.queueing,
            participant_type: ArrayString::from(track.participant_type).unwrap_or_default(),
            references: track.references.iter().collect(),
        })
    }

    pub(super) fn track_info(&self) -> TrackInfo<'_> {
        TrackInfo {
            queueing: self.queueing,
            participant_type: &self.participant_type,
            references: List::new(&self.references),
        }
    }
}
