//! The protocols of 3GPP mission-critical push-to-talk (MCPTT), for handsets, servers and test tools.
//!
//! | Module | What it does | Example |
//! |---|---|---|
//! | [`mikey`] | Delivers a key to a user's URI with MIKEY-SAKKE | `mikey_sakke` |
//! | [`keys`] | Derives SRTP master keys and MKIs from a delivered key | `derive_keys` |
//! | [`srtp`] | Protects RTP and RTCP under a master key | `protect_voice` |
//! | [`floor`] | Reads and writes floor control messages, which travel as RTCP | `floor_request` |
//! | [`signalling`] | Encrypts and signs the XML bodies of SIP messages | |
//!
//! None of them opens a socket or reads a clock. This is one packet of a group call:
//!
//! ```
//! use mcx_gateway::{
//!     keys::{Mki, MkiForm, Purpose, Service},
//!     mikey::generate_key,
//!     srtp::{Receiver, Sender},
//! };
//!
//! let gmk = generate_key(Purpose::Gmk, &mut rand::rng());
//! let talker = gmk.guk_id("sip:alice@example.org");
//! let master = gmk.master_key(gmk.cs_id(Service::Mcptt, true), talker);
//! let mki = Mki::new(MkiForm::Long, gmk.id, talker);
//!
//! let mut sender = Sender::new(&master, mki)?;
//! let header = [[0x80, 96, 0, 1], [0; 4], sender.ssrc().0.to_be_bytes()].concat();
//! let mut packet = [&header[..], b"voice"].concat();
//! sender.protect_rtp(&mut packet)?;
//!
//! let mut receiver = Receiver::new(&master, mki)?;
//! assert!(receiver.unprotect_rtp(&mut packet)?.ends_with(b"voice"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Features
//!
//! - `daemon`, on by default, builds the `mcx-gateway` binary, which needs Linux. It adds nothing
//!   to the stable interface, so a user of the library sets `default-features = false`.
//! - `aws-lc` puts the packet cipher on AWS-LC.

// The protocol modules have parts that only the daemon calls. The default build finds dead code.
#![cfg_attr(
    not(feature = "daemon"),
    allow(dead_code, unreachable_pub, unused_imports)
)]

pub mod floor;
pub mod keys;
pub mod mikey;
pub mod signalling;
pub mod srtp;

mod ssrc;
#[allow(missing_docs)]
mod xmlsec;

// The daemon. `internal` exports parts of it, which `missing_docs` would take for an interface.
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod api;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod cli;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod client;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod cluster;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod config;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod control;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod daemon;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod inspect;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod key_distribution;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod kms;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod lab;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod mbms;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod media;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod net;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod ng;
#[cfg(feature = "daemon")]
mod prefetch;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod sdp;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod session;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod store;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod stun;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod telemetry;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod text;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
mod tls;

#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod internal;
