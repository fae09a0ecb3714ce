//! A member's Track Info, kept to be echoed in answers (TS 24.380 8.2.3.13).

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use super::partner::{Identity, PartnerSettings};
use crate::floor::frame::Ssrc;
use crate::floor::mcpt::{List, TrackInfo};

/// The longest participant type that is kept, in octets.
pub(crate) const MAX_PARTICIPANT_TYPE: usize = 32;
const MAX_REFERENCES: usize = 8;
/// The participant type of a member whose group document gives none (TS 29.380 6.5.4.2).
pub(crate) const UNKNOWN_PARTICIPANT_TYPE: &str = "unknown";

/// The participant references of a Track Info: one from each non-controlling function on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u32>", into = "Vec<u32>")]
pub struct References {
    items: [u32; MAX_REFERENCES],
    len: u8,
}

impl References {
    /// `None` if there is no reference, or more than can be kept.
    pub fn new(references: impl IntoIterator<Item = u32>) -> Option<Self> {
        let mut items = [0; MAX_REFERENCES];
        let mut len = 0;
        for reference in references {
            *items.get_mut(usize::from(len))? = reference;
            len += 1;
        }
        (len > 0).then_some(Self { items, len })
    }

    pub fn as_slice(&self) -> &[u32] {
        &self.items[..self.len.into()]
    }
}

impl TryFrom<Vec<u32>> for References {
    type Error = String;

    fn try_from(references: Vec<u32>) -> Result<Self, String> {
        Self::new(references).ok_or_else(|| format!("expected 1 to {MAX_REFERENCES} references"))
    }
}

impl From<References> for Vec<u32> {
    fn from(references: References) -> Self {
        references.as_slice().to_vec()
    }
}

/// The way back to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "RouteRecord", into = "RouteRecord")]
pub struct Route {
    pub(super) queueing: bool,
    participant_type: ArrayString<MAX_PARTICIPANT_TYPE>,
    references: References,
    /// The header SSRC of the member's messages. `None` if only signalling has named the member.
    pub(super) ssrc: Option<Ssrc>,
}

impl Route {
    /// Routing needs only the references, so an overlong participant type is left out.
    pub(crate) fn new(references: References, participant_type: &str, queueing: bool) -> Self {
        Self {
            queueing,
            participant_type: ArrayString::from(participant_type).unwrap_or_default(),
            references,
            ssrc: None,
        }
    }

    /// The route of a message. Part of a path would lead astray, so too many references give `None`.
    pub(super) fn of(track: TrackInfo<'_>, ssrc: Ssrc) -> Option<Self> {
        let references = References::new(track.references.iter())?;
        Some(Self {
            ssrc: Some(ssrc),
            ..Self::new(references, track.participant_type, track.queueing)
        })
    }

    pub(crate) fn references(&self) -> References {
        self.references
    }

    pub(super) fn track_info(&self) -> TrackInfo<'_> {
        TrackInfo {
            queueing: self.queueing,
            participant_type: &self.participant_type,
            references: List::new(self.references.as_slice()),
        }
    }

    /// Whether both lead to the same member of a partner with these settings (6.3.5.4.4).
    pub(super) fn is_same_member(&self, other: &Self, settings: PartnerSettings) -> bool {
        if let (Some(own), Some(others)) = (self.ssrc, other.ssrc)
            && settings.match_ssrc
            && own != others
        {
            return false;
        }
        let own = self.references.as_slice();
        let others = other.references.as_slice();
        match settings.identify_by {
            Identity::AllReferences => own == others,
            Identity::FirstReference => own.first() == others.first(),
            Identity::LastReference => own.last() == others.last(),
        }
    }
}

/// A route as it is stored. No field may be renamed.
#[derive(Serialize, Deserialize)]
struct RouteRecord {
    references: References,
    participant_type: String,
    queueing: bool,
    ssrc: Option<u32>,
}

impl From<Route> for RouteRecord {
    fn from(route: Route) -> Self {
        Self {
            references: route.references,
            participant_type: route.participant_type.to_string(),
            queueing: route.queueing,
            ssrc: route.ssrc.map(|ssrc| ssrc.0),
        }
    }
}

impl From<RouteRecord> for Route {
    fn from(record: RouteRecord) -> Self {
        Self {
            ssrc: record.ssrc.map(Ssrc),
            ..Self::new(record.references, &record.participant_type, record.queueing)
        }
    }
}
