//! Keys as TS 33.180 distributes them, and the derivation of SRTP master keys from them.

mod id;
mod kdf;
mod key;
mod live;
mod prf;
mod secret;
mod validity;

pub use id::{CsId, CsbId, KeyId, Mki, MkiForm, Purpose, Service};
pub use kdf::{XmlKeyUse, xml_key};
pub use key::{Fingerprint, Key, MasterKey};
pub use live::{KeySerial, LiveKey};
pub use secret::{HexError, Secret, decode_hex};
pub use validity::{KeyState, UnixMillis, Validity};
