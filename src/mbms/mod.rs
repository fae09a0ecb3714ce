//! Broadcast over MBMS and 5G MBS: subchannels, their state machine (TS 24.380 10.2) and MB2-U framing.

mod conversation;
pub(crate) mod mb2u;
mod pool;
mod profile;

pub(crate) use conversation::{Conversation, Signal, Timers};
pub(crate) use pool::{Lease, Pool};
pub(crate) use profile::Profile;
