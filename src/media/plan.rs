//! What the control plane tells a worker about a call, with every name resolved and every
//! hop-by-hop key derived.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    CallCheckpoint, LegCheckpoint, Selector, SrtcpKey, SrtcpSender,
    hop::{latching::Evidence, streams::Talker},
};
use crate::{
    floor::{
        mcmc::Tmgi,
        server::{Member, Policy},
    },
    keys::{CsbId, KeySerial, LiveKey, Service},
    mbms,
    sdp::Direction,
    srtp::{Roc, Ssrc, rtp::Layout},
    stun::{Credentials, Ufrag},
};

/// The name of a key, bearer, call or leg. Cloning one allocates nothing.
pub(crate) type Name = Arc<str>;

/// One of the gateway's UDP ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Port(pub u16);

/// Tells apart the users that a leg's name has had, without naming them. A leg that the first
/// release stored has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment(NonZeroU32);

impl Assignment {
    pub(crate) fn random() -> Self {
        Self(rand::random())
    }
}

/// Which of a leg's hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Peer,
    Upstream,
}

impl Side {
    pub fn opposite(self) -> Self {
        match self {
            Self::Peer => Self::Upstream,
            Self::Upstream => Self::Peer,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Peer => "peer",
            Self::Upstream => "upstream",
        }
    }
}

/// Applied whole, between two packets.
#[derive(Debug)]
pub struct CallChange {
    pub name: Name,
    /// `None` leaves the call's own settings as they are.
    pub plan: Option<CallPlan>,
    pub legs: Vec<LegPlan>,
    pub removed_legs: Vec<Name>,
    /// Those of `legs` that are now another user's, and so start afresh.
    pub reassigned_legs: Vec<Name>,
    /// Present when the call was already running before a restart.
    pub resume: Option<CallCheckpoint>,
}

#[derive(Debug)]
pub struct CallPlan {
    pub role: Role,
    pub service: Service,
    /// `None` in opaque mode.
    pub media: Option<MediaPlan>,
    /// The media keys that a call in opaque mode lists.
    pub opaque_keys: Box<[Arc<LiveKey>]>,
    /// In opaque mode, the IDs of revoked or expired material that those keys have replaced.
    pub withdrawn_key_ids: Box<[crate::keys::KeyId]>,
    pub mbms: Option<MbmsPlan>,
}

#[derive(Debug)]
pub enum Role {
    Participating,
    /// Without a policy there is no floor control, and everyone is heard.
    Controlling(Option<Policy>),
    /// An MCVideo call with transmission control.
    ControllingVideo(crate::floor::transmission::Policy),
}

#[derive(Debug)]
pub struct MediaPlan {
    pub layout: Layout,
    pub keys: SmallVec<[MediaKey; 1]>,
}

#[derive(Clone, Debug)]
pub struct MediaKey {
    pub live: Arc<LiveKey>,
    /// The key that replaced this one under its name. A hop that has used it is done with this one.
    pub successor: Option<KeySerial>,
}

#[derive(Debug)]
pub struct MbmsPlan {
    pub bearer: Arc<BearerPlan>,
    /// How the bearer serves this call's service.
    pub profile: mbms::Profile,
    pub group: Arc<str>,
    pub port: Port,
    pub ssrc: Ssrc,
    /// The MSCCK.
    pub control_key: SrtcpSender,
    /// The MKFC or MuSiK.
    pub floor_key: SrtcpSender,
}

#[derive(Debug)]
pub struct BearerPlan {
    pub tmgi: Tmgi,
    /// The general purpose subchannel.
    pub control: SocketAddr,
    pub pool: mbms::Pool,
    pub mb2u: Option<SocketAddr>,
    /// The source address inside MB2-U.
    pub source: IpAddr,
}

#[derive(Debug)]
pub struct LegPlan {
    pub name: Name,
    pub assignment: Option<Assignment>,
    pub member: Member,
    pub listening: bool,
    pub peer: HopPlan,
    pub upstream: Option<HopPlan>,
    pub bridge: Option<Box<super::BridgePlan>>,
    pub session: Option<SessionPlan>,
    pub resume: Option<LegCheckpoint>,
}

/// Of a leg that is a pre-established session.
#[derive(Clone, Copy, Debug)]
pub struct SessionPlan {
    /// The `receive_ssrc` of its upstream hop, which tells that hop from those before it.
    pub upstream: Option<u32>,
    /// Where its upstream hop sends media.
    pub upstream_media: Option<SocketAddr>,
}

/// Of a hop that uses ICE.
#[derive(Debug)]
pub struct IcePlan {
    pub credentials: Credentials,
    /// The far end's username fragments, of which each stream may have its own. Empty until it has
    /// answered.
    pub far_ufrags: Box<[Ufrag]>,
}

#[derive(Debug)]
pub struct HopPlan {
    /// What the gateway sends with on this hop.
    pub ssrc: Ssrc,
    /// The far end chose `ssrc`, and may send its own reports with it.
    pub shares_ssrc: bool,
    pub media: Path,
    /// Equal to `media` when reports share the media port.
    pub rtcp: Path,
    /// On the port of `media` when floor control shares it.
    pub floor: Path,
    pub direction: Direction,
    /// The far end has given no media address. The paths have those that it had before, if any.
    pub on_hold: bool,
    pub latching: Latching,
    pub warning: Option<super::HopWarning>,
    /// Whether floor control decides where media may move to.
    pub has_floor_control: bool,
    /// Empty on a clear hop.
    pub keys: Vec<SrtcpKey>,
    pub allow_unencrypted: bool,
    pub sender: MediaSource,
    /// Those of the video stream too.
    pub selectors: Box<[(Port, Selector)]>,
    pub video: Option<Box<VideoPlan>>,
    pub ice: Option<Box<IcePlan>>,
}

/// The second stream of a hop in an MCVideo call. Its ports carry nothing else.
#[derive(Debug)]
pub struct VideoPlan {
    pub media: Path,
    /// Equal to `media` when reports share the video port.
    pub rtcp: Path,
    pub direction: Direction,
    pub on_hold: bool,
    /// In a controlling call, the SSRC that the leg is offered for its video.
    pub media_ssrc: Option<Ssrc>,
}

/// What a hop's plan says about its audio or its video.
#[derive(Clone, Copy)]
pub(crate) struct RtpPlan<'a> {
    pub hop: &'a HopPlan,
    pub media: Path,
    pub rtcp: Path,
    pub direction: Direction,
    pub on_hold: bool,
}

impl<'a> RtpPlan<'a> {
    pub(crate) fn of_audio(hop: &'a HopPlan) -> Self {
        Self {
            hop,
            media: hop.media,
            rtcp: hop.rtcp,
            direction: hop.direction,
            on_hold: hop.on_hold,
        }
    }

    pub(crate) fn of_video(hop: &'a HopPlan, video: &VideoPlan) -> Self {
        Self {
            hop,
            media: video.media,
            rtcp: video.rtcp,
            direction: video.direction,
            on_hold: video.on_hold,
        }
    }
}

/// Which of a hop's two RTP sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MediaKind {
    /// The one on the media port.
    Audio,
    Video,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub port: Port,
    /// `None` before the far end is known.
    pub remote: Option<SocketAddr>,
}

/// When a far end's addresses follow its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Latching {
    Off,
    /// On a fresh, authentic packet.
    OnProof,
    /// Once, on the first packet from the signalled host.
    FirstPacket,
}

/// Whose media comes in on a hop.
#[derive(Debug)]
pub struct MediaSource {
    /// A server that passes on many talkers, rather than one handset.
    pub is_server: bool,
    pub is_initiator: bool,
    /// Its voice is under a PCK, which has a master key for each direction.
    pub is_private: bool,
    /// The leg's user's GUK-ID under each of the call's GMKs.
    pub guk_ids: SmallVec<[(KeySerial, CsbId); 1]>,
    /// Whether any other GUK-ID is refused.
    pub guk_id_enforced: bool,
    pub start_roc: Roc,
}

impl MediaSource {
    pub fn guk_id(&self, key: KeySerial) -> Option<CsbId> {
        self.guk_ids
            .iter()
            .find(|(serial, _)| *serial == key)
            .map(|&(_, guk)| guk)
    }

    /// Whether a handset's hop brings another member's voice. Anyone can send a copy of that, and
    /// it would be fresh on this hop.
    pub(super) fn is_echo(&self, talker: Talker) -> bool {
        !self.is_server && self.guk_id(talker.key).is_some_and(|own| own != talker.csb)
    }

    /// How far an authentic packet of `talker` shows that it comes from this sender.
    pub(super) fn evidence_of(&self, talker: Talker) -> Evidence {
        let is_own = self.is_private || self.guk_id(talker.key) == Some(talker.csb);
        if is_own && !self.is_server {
            Evidence::OwnVoice
        } else {
            Evidence::GroupKey
        }
    }
}
