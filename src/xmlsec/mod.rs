//! XML encryption and signatures, as TS 33.180 uses them for signalling (9.3) and on the KMS
//! interface (annex D).
//!
//! Verification returns the very octets that were digested, and callers parse those. Nothing
//! outside them can be mistaken for signed content.

mod bodies;
mod c14n;
mod cipher;
#[cfg(feature = "daemon")]
mod ecdsa;
mod element;
mod enveloped;
mod error;
mod input;
mod key_name;
mod pass;
mod rewrite;
mod signalling;
mod signature;
#[cfg(all(test, feature = "daemon"))]
pub(crate) mod tests;
mod uri;
mod working_key;
pub(crate) mod write;

pub use bodies::Body;
#[cfg(feature = "daemon")]
pub(crate) use ecdsa::SigningIdentity;
#[cfg(feature = "daemon")]
pub use ecdsa::TrustedSigners;
pub use element::Element;
pub(crate) use enveloped::verify_document;
pub use enveloped::{sign_document, standalone};
pub use error::Error;
pub use input::parse;
pub(crate) use input::{MAX_SIZE, Text, decode};
pub(crate) use key_name::KeyName;
pub(crate) use signalling::Rewritten;
pub use signalling::{Selection, Xpk};
pub use working_key::WorkingKey;

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const XENC: &str = "http://www.w3.org/2001/04/xmlenc#";
