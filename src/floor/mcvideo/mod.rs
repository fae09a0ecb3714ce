//! MCVideo's transmission and reception control messages (TS 24.581 9.2).
//!
//! They are framed like floor control messages, under the names `MCV0`, `MCV1` and `MCV2`. Decoded
//! messages borrow from the datagram and encoded ones live on the stack, so nothing here allocates.

mod cause;
mod field;
mod kind;
mod message;
#[cfg(test)]
mod tests;

pub use cause::{RefusalCause, RejectionCause, RevocationCause};
pub use field::{Coding, Field, ReceptionMode, ResultCoding, VideoSsrcId};
pub use kind::MessageType;
pub use message::{DecodeError, Message, encode, messages};
