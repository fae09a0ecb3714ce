//! A call's live state, as the API shows it.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use serde::Serialize;
use utoipa::ToSchema;

use super::Name;
use crate::{
    floor::{
        mcpc::SessionType,
        server::{References, Urgency},
    },
    session,
};

#[derive(Debug, Serialize, ToSchema)]
pub struct CallStatus {
    /// Present where the gateway is the floor control server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<FloorStatus>,
    /// The MBMS subchannel that the call is on now.
    #[schema(value_type = Option<String>)]
    pub subchannel: Option<SocketAddr>,
    #[schema(value_type = BTreeMap<String, LegStatus>)]
    pub legs: BTreeMap<Name, LegStatus>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct FloorStatus {
    pub state: FloorState,
    pub talkers: Vec<Participant>,
    /// The next to be granted comes first.
    pub queue: Vec<Participant>,
    /// In an MCVideo call, the streams of each of `talkers`, and who receives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transmissions: Option<Vec<super::call::transmission::TransmissionStatus>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FloorState {
    /// A temporary group waits for its groups to answer.
    Initialising,
    Idle,
    Taken,
    PendingRevoke,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Participant {
    #[schema(value_type = String)]
    pub leg: Name,
    /// The participant references of a member behind the partner on `leg`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<u32>>, nullable = false)]
    pub member: Option<References>,
    #[schema(value_type = Option<String>)]
    pub user: Option<Arc<str>>,
    pub priority: u8,
    #[schema(value_type = String)]
    pub urgency: Urgency,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct LegStatus {
    pub peer: HopStatus,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream: Option<HopStatus>,
    /// Present if the leg is a pre-established session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionStatus>,
}

/// A pre-established session.
#[derive(Debug, Serialize, ToSchema)]
pub struct SessionStatus {
    /// `free`, `in_use` or `releasing`.
    #[schema(value_type = String)]
    pub state: session::State,
    /// The session identity of its call, once a Connect or a Disconnect has named it.
    #[schema(value_type = Option<String>)]
    pub session: Option<Arc<str>>,
    #[serde(rename = "type")]
    #[schema(value_type = Option<String>)]
    pub kind: Option<SessionType>,
    /// T55 or T56 is running.
    pub awaits_acknowledge: bool,
}

/// A hop's ICE agent. Components go by the names of their addresses, such as `media` and `rtcp`.
#[derive(Debug, Serialize, ToSchema)]
pub struct IceStatus {
    pub nominated: Vec<&'static str>,
    /// The components that have not been nominated since the last ICE restart.
    pub waiting: Vec<&'static str>,
    /// Authentic checks.
    pub checks: u64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct HopStatus {
    /// Where media goes now. It differs from the signalled address after NAT latching, and is null
    /// while there is no far end.
    #[schema(value_type = Option<String>)]
    pub media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub floor: Option<SocketAddr>,
    /// Where RTCP reports go now.
    #[schema(value_type = Option<String>)]
    pub rtcp: Option<SocketAddr>,
    /// The hop has no usable key, so it neither sends nor receives anything.
    pub cut_off: bool,
    /// What keeps the hop from working as it was asked to.
    pub warnings: Vec<WarningView>,
    /// Streams that have replay state (verify mode).
    pub media_streams: usize,
    /// The rollover counter of the stream heard last (verify mode).
    pub roc: Option<u32>,
    pub packets: HopCounters,
    /// Why a send last failed: `no_route`, `prohibited`, `queue_full`, `buffer_full` or `other`.
    pub last_send_failure: Option<&'static str>,
    #[serde(flatten)]
    pub diagnosis: super::hop::diagnosis::DiagnosisView,
    /// Present if the hop has a video stream. Its packets are counted only here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video: Option<Box<VideoStatus>>,
    /// Present if the hop uses ICE.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ice: Option<IceStatus>,
}

/// A hop's video stream. The fields mean what those of the hop do.
#[derive(Debug, Serialize, ToSchema)]
pub struct VideoStatus {
    #[schema(value_type = Option<String>)]
    pub media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub rtcp: Option<SocketAddr>,
    pub packets: StreamCounters,
    pub last_send_failure: Option<&'static str>,
    #[serde(flatten)]
    pub diagnosis: super::hop::diagnosis::DiagnosisView,
}

/// The packets of one stream, since it was created or the gateway started.
#[derive(Clone, Copy, Debug, Default, Serialize, ToSchema)]
pub struct StreamCounters {
    pub media_received: u64,
    pub media_sent: u64,
    pub rtcp_received: u64,
    pub rtcp_sent: u64,
    pub keepalives: u64,
    pub dropped: u64,
    pub send_failed: u64,
}

/// Since the hop was created or the gateway started.
#[derive(Clone, Copy, Debug, Default, Serialize, ToSchema)]
pub struct HopCounters {
    pub media_received: u64,
    pub media_sent: u64,
    pub floor_received: u64,
    pub floor_sent: u64,
    /// Empty datagrams, STUN, and RTP without a payload.
    pub keepalives: u64,
    pub dropped: u64,
    /// Packets that were due to go out, and that the kernel refused. They do not count as sent.
    pub send_failed: u64,
}

impl From<StreamCounters> for HopCounters {
    fn from(audio: StreamCounters) -> Self {
        Self {
            media_received: audio.media_received,
            media_sent: audio.media_sent,
            floor_received: audio.rtcp_received,
            floor_sent: audio.rtcp_sent,
            keepalives: audio.keepalives,
            dropped: audio.dropped,
            send_failed: audio.send_failed,
        }
    }
}

/// A fault of a hop that no drop counter would show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HopWarning {
    NatWithoutProof,
    LoopbackOnly,
    SsrcConflict,
    TalkerUnchecked,
    StreamsForgotten,
    IceConflict,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct WarningView {
    /// `nat_without_proof`, `loopback_only`, `ssrc_conflict`, `talker_unchecked`,
    /// `streams_forgotten` or `ice_conflict`.
    pub code: &'static str,
    pub detail: &'static str,
}

impl HopWarning {
    pub fn view(self) -> WarningView {
        let (code, detail) = match self {
            Self::NatWithoutProof => (
                "nat_without_proof",
                "nat has no effect, because no key can prove an address; give the hop a floor_key, or set trust_first_packet",
            ),
            Self::LoopbackOnly => (
                "loopback_only",
                "the gateway is bound to loopback, from where no other host can be reached; change network.bind",
            ),
            Self::SsrcConflict => (
                "ssrc_conflict",
                "no RTCP is sent, because the far end uses send_ssrc itself with indexes that could meet the gateway's; signal another send_ssrc",
            ),
            Self::TalkerUnchecked => (
                "talker_unchecked",
                "voice under any member's GUK-ID is relayed; give the leg its user",
            ),
            Self::IceConflict => (
                "ice_conflict",
                "the far end has nominated an address that another hop on the port has; remove that hop if it is stale, or make this one exclusive",
            ),
            Self::StreamsForgotten => (
                "streams_forgotten",
                "the key has had more streams than can be remembered, so only control messages with local.receive_ssrc move an address; replace the key",
            ),
        };
        WarningView { code, detail }
    }
}
