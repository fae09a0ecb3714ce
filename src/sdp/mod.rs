//! Session descriptions (RFC 8866), as MCPTT and MCVideo use them (TS 24.379, TS 24.380 clause 14).
//!
//! The reader keeps every line, takes them in any order, and understands only those that concern a
//! media plane. General SDP crates refuse the line order and the `m=` lines of real MCPTT peers.

mod announcement;
mod codec;
mod crypto;
mod description;
mod direction;
mod ice;
mod media;
mod parameters;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use announcement::announcement;
pub(crate) use codec::Codec;
pub(crate) use crypto::{Crypto, has_hidden_keys, has_keys, hide_keys, restore_keys};
pub(crate) use description::Line;
pub use description::{Description, SdpError};
pub(crate) use direction::Direction;
pub(crate) use ice::{
    Component, IceSupport, announce_ice_lite, hide_ice_passwords, host_candidate,
};
pub(crate) use media::{Media, Stream, control_format};
pub(crate) use parameters::{Flag, FloorParameters, Number};
pub(crate) use writer::{Origin, Section, connection, write};
