//! The packet pipeline: classify, find by MKI, authenticate, route, protect.
//!
//! A [`Pipeline`] holds the calls of one worker. Datagrams and the time go in; datagrams and events
//! come out through an [`Output`]. Only [`Pipeline::apply`] and the queries allocate.

mod bridge;
mod broadcast;
mod call;
mod checkpoint;
mod checks;
mod context;
mod demux;
mod event;
mod hop;
mod pipeline;
mod plan;
mod rate_limit;
mod stats;
mod status;
mod verify;

pub(crate) use bridge::{BridgePlan, PayloadTypes, Protection, SdesKey, Suite};
pub(crate) use call::controlling::Order;
pub use call::controlling::{CommandError, FloorCommand};
pub use call::session::SessionError;
pub(crate) use checkpoint::{CallCheckpoint, CallReport, LegCheckpoint};
pub use context::{Datagram, Output};
pub(crate) use context::{Limits, Now, Unsent};
pub(crate) use demux::hop_index::HopRef;
pub use demux::selector::{Channel, Selector};
pub use event::{CallEvent, Event};
pub(crate) use hop::own_packets::OwnPackets;
pub(crate) use hop::srtcp::{KeyPhase, SrtcpKey, SrtcpReceiver, SrtcpSender};
pub(crate) use pipeline::Pipeline;
pub use plan::Port;
pub(crate) use plan::{
    Assignment, BearerPlan, CallChange, CallPlan, HopPlan, IcePlan, Latching, LegPlan, MbmsPlan,
    MediaKey, MediaKind, MediaPlan, MediaSource, Name, Path, Role, RtpPlan, SessionPlan, Side,
    VideoPlan,
};
pub(crate) use stats::{Counter, SendFailure};
pub use stats::{DropReason, PacketKind, Stats};
pub(crate) use status::{CallStatus, FloorStatus, HopWarning, LegStatus};
pub use status::{HopStatus, SessionStatus};

pub(crate) use crate::sdp::Direction;
