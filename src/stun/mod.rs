//! STUN messages (RFC 8489) with short-term credentials, as ICE uses them (RFC 8445 7).
//!
//! Checks arrive on the media ports, so nothing here allocates, locks or logs. That rules out the
//! general STUN crates.

mod attribute;
mod credentials;
mod message;
#[cfg(test)]
mod tests;
mod writer;

pub use attribute::{Attribute, AttributeType, ErrorCode};
pub use credentials::{Credentials, LocalUfrag, Password, Ufrag};
pub use message::{Class, Message, StunError, TransactionId, is_stun};
pub use writer::{Encoded, Writer};
