//! The media plane of a mission-critical push-to-talk server.

#[doc(hidden)]
pub mod call;
#[doc(hidden)]
pub mod floor;
#[doc(hidden)]
pub mod keys;
#[doc(hidden)]
pub mod mbms;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod srtp;
#[doc(hidden)]
pub mod store;
