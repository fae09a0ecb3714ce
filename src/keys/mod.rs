//! Keys as TS 33.180 distributes them, and the derivation of SRTP master keys from them.
//!
//! A [`Key`] is what MIKEY delivers. It yields one [`MasterKey`] for each crypto session, which a
//! [`CsId`] and a [`CsbId`] select. A packet names its master key by an [`Mki`].
//!
//! ```
//! use mcx_gateway::keys::{Key, KeyId, Mki, MkiForm, Purpose, Service};
//!
//! let tgk = "000102030405060708090a0b0c0d0e0f".parse()?;
//! let rand = "101112131415161718191a1b1c1d1e1f".parse()?;
//! let gmk = Key::new(KeyId(0x0011_2233), Purpose::Gmk, tgk, rand);
//!
//! // Under a GMK, each talker has a master key of their own.
//! let talker = gmk.guk_id("sip:alice@example.org");
//! let master = gmk.master_key(gmk.cs_id(Service::Mcptt, true), talker);
//! assert_eq!(Mki::new(MkiForm::Long, gmk.id, talker).to_string(), "00112233027cef1b");
//! # Ok::<(), mcx_gateway::keys::HexError>(())
//! ```

mod id;
mod kdf;
mod key;
#[cfg(feature = "daemon")]
mod live;
mod prf;
mod secret;
mod validity;

pub use id::{CsId, CsbId, KeyId, Mki, MkiForm, Purpose, Service};
pub use key::{Key, MasterKey};
pub use secret::{HexError, Secret};
pub use validity::{KeyState, UnixMillis, Validity};

pub(crate) use kdf::{XmlKeyUse, xml_key};
pub(crate) use key::Fingerprint;
#[cfg(feature = "daemon")]
pub(crate) use live::{KeySerial, LiveKey};
pub(crate) use secret::decode_hex;
