//! The media plane of a mission-critical push-to-talk server.

#[doc(hidden)]
pub mod floor;
