//! The media plane of a mission-critical push-to-talk server.
//!
//! The product is the `mcx-gateway` binary. The stable library interface is [`signalling`].

#[doc(hidden)]
pub mod api;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod floor;
#[doc(hidden)]
pub mod inspect;
#[doc(hidden)]
pub mod key_distribution;
#[doc(hidden)]
pub mod keys;
#[doc(hidden)]
pub mod kms;
#[doc(hidden)]
pub mod lab;
#[doc(hidden)]
pub mod mbms;
#[doc(hidden)]
pub mod media;
#[doc(hidden)]
pub mod mikey;
#[doc(hidden)]
pub mod net;
mod prefetch;
#[doc(hidden)]
pub mod srtp;
mod ssrc;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod telemetry;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod xmlsec;

#[doc(hidden)]
pub mod internal;
pub mod signalling;
