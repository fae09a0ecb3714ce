//! The interface to key management servers (TS 33.180 5.3 and annex D), and KMS Redirect
//! Responses (5.2.8).
//!
//! Only [`Client`] and [`lab`] touch the network or the disk. [`Provisioning`] says what to fetch,
//! the client fetches it, and the result goes back in.

mod certificate;
mod client;
mod connector;
mod error;
mod key_record;
pub(crate) mod lab;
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

pub(crate) use certificate::Certificate;
pub(crate) use client::{AccessToken, Client, ClientIdentity, ClientSettings};
pub(crate) use error::Error;
pub(crate) use key_record::{KeyRecord, Material};
pub(crate) use protection::Renewal;
pub use protection::{Protection, SharedKey};
pub(crate) use provisioning::{Decision, KmsStatus, Next, Provisioning, Saved, Settings};
pub(crate) use request::Header;
pub use request::Request;
pub use response::Response;
pub(crate) use response::{Message, read_domains, read_key_sets};
pub(crate) use session::{Role, Session};

const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";
/// The examples of D.3.4 keep the security extension in a namespace of its own.
const VOCABULARY: &[&str] = &[NAMESPACE, "urn:3gpp:ns:mcsecKMSSecExt:1.0"];
