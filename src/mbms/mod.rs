//! Broadcast over MBMS: subchannels, their state machine (TS 24.380 10.2) and MB2-U framing.

mod conversation;
pub mod mb2u;
mod pool;

pub use conversation::{Conversation, Signal, Timers};
pub use pool::{Lease, Pool};
