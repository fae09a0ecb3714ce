//! Floor control messages (TS 24.380).
//!
//! [`frame`] splits an RTCP datagram into packets, and [`mcpt`] reads and writes the messages.
//!
//! ```
//! use mcx_gateway::floor::{
//!     frame::{App, Compound, Ssrc},
//!     mcpt::{self, Field, Message, MessageType},
//! };
//!
//! let datagram = mcpt::encode(MessageType::Request, false, Ssrc(7), &[Field::Priority(5)])?;
//!
//! for app in Compound::parse(&datagram)?.packets().filter_map(App::parse) {
//!     let message = Message::decode(app)?;
//!     assert_eq!(message.kind, MessageType::Request);
//!     assert_eq!(message.priority(), Some(5));
//! }
//! # Ok::<(), mcpt::DecodeError>(())
//! ```

pub mod frame;
#[cfg(feature = "daemon")]
pub(crate) mod mcmc;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
pub(crate) mod mcpc;
pub mod mcpt;
#[cfg(feature = "daemon")]
pub(crate) mod mcvideo;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
pub(crate) mod server;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
pub(crate) mod transmission;
