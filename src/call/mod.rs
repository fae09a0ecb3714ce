//! The packet pipeline: classify, find by MKI, authenticate, route, protect.
//!
//! A [`Pipeline`] holds the calls of one worker. Datagrams and the time go in; datagrams and events
//! come out through an [`Output`]. Only [`Pipeline::apply`] and the queries allocate.

mod addresses;
mod bridge;
mod broadcast;
mod budget;
mod checkpoint;
mod context;
mod control_keys;
mod controlling;
mod copies;
mod diagnosis;
mod event;
mod fanout;
mod far_ends;
mod header_ssrc;
mod hop;
mod hop_index;
mod keepalive;
mod key_review;
mod last_authentic;
mod leg;
mod media_streams;
mod moment;
mod participating;
mod pipeline;
mod plan;
mod routes;
mod selector;
mod session;
mod stats;
mod status;
mod verify;

pub use bridge::{BridgePlan, Protection, SdesKey, Suite};
pub use checkpoint::{CallCheckpoint, CallReport, LegCheckpoint};
pub use context::{Datagram, Limits, Now, Output};
pub use control_keys::{ControlKey, Opener, Sealer, Tenure};
pub use controlling::{Order, OrderError};
pub use event::{CallEvent, Event};
pub use pipeline::Pipeline;
pub use plan::{
    BearerPlan, CallChange, CallPlan, Direction, HopPlan, Latching, LegPlan, MbmsPlan, MediaKey,
    MediaPlan, Name, Path, Port, Role, Sender, Side,
};
pub use selector::{Lane, Selector};
pub use stats::{Counter, DropReason, Stats, Stream};
pub use status::{CallStatus, FloorStatus, HopStatus, HopWarning, LegStatus};
