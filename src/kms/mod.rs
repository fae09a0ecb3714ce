//! The interface to key management servers (TS 33.180 5.3 and annex D), and KMS Redirect
//! Responses (5.2.8).
//!
//! Only [`Client`] and [`lab`] touch the network or the disk. [`Provisioning`] says what to fetch,
//! the client fetches it, and the result goes back in.

mod certificate;
mod client;
mod error;
mod key_record;
pub mod lab;
mod protection;
mod provisioning;
pub mod redirect;
mod request;
mod response;
mod session;
mod stored;
#[cfg(test)]
mod tests;
mod value;

pub use certificate::Certificate;
pub use client::{Client, ClientSettings};
pub use error::Error;
pub use key_record::{KeyRecord, Material};
pub use protection::{Protection, Renewal, SharedKey};
pub use provisioning::{Decision, Fetch, KmsStatus, Next, Provisioning, Saved, Settings};
pub use request::{Header, Request};
pub use response::{Message, Response, read_unprotected};
pub use session::{Role, Session};

const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";
/// The examples of D.3.4 keep the security extension in a namespace of its own.
const VOCABULARY: &[&str] = &[NAMESPACE, "urn:3gpp:ns:mcsecKMSSecExt:1.0"];
