//! Floor control messages (TS 24.380 8.2).
//!
//! Decoded messages borrow from the datagram and encoded ones live on the stack, so nothing here
//! allocates.

mod cause;
mod field;
mod kind;
mod list;
mod location;
mod message;
mod release13;
#[cfg(test)]
mod tests;
mod track;
mod value;

pub use cause::{DenyCause, RejectCause, RevokeCause};
pub use field::Field;
pub use kind::MessageType;
pub use list::List;
pub use location::{Location, Plmn};
pub use message::{DecodeError, Message, encode};
pub use track::TrackInfo;
pub use value::{
    CancelResult, FloorIndicator, MediaFlow, QueueInfo, QueuePosition, QueuePurpose,
    SequenceNumber, Source,
};

#[cfg(feature = "daemon")]
pub(crate) use cause::causes;
pub(crate) use message::{ack, raw_fields};
