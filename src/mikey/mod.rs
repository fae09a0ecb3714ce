//! MIKEY-SAKKE key transport as TS 33.180 profiles it. The time and randomness come from the caller.
//!
//! A key management server (KMS) publishes a [`Domain`] and issues [`UserKeys`], which a user
//! validates into a [`KeySet`]. A [`Sealer`] then encrypts a key to any user's URI and signs the
//! message, and that user's [`Opener`] verifies it and takes the key out. [`MasterSecrets`] stands
//! in for a KMS in tests. `examples/mikey_sakke.rs` shows all of it.
//!
//! Opening or sealing a message takes milliseconds, so neither belongs on a thread that relays
//! packets.

mod domain;
mod eccsi;
pub mod encoding;
mod error;
mod identity;
mod key_set;
#[allow(missing_docs)]
pub(crate) mod message;
mod octets;
mod open;
mod parameters;
mod policy;
mod replay;
mod sakke;
mod seal;
#[cfg(test)]
mod tests;
mod time;
mod uid;

pub use domain::{Domain, MasterSecrets};
pub use eccsi::PubAuthKey;
pub use error::{FormatError, KeyError, OpenError, SealError};
pub use identity::{Identity, Parties};
pub use key_set::{KeySet, UserKeys};
pub use open::{OpenOptions, Opened, Opener};
pub use parameters::{KeyParameters, ParametersType};
pub use replay::ReplayTag;
pub use sakke::PubEncKey;
pub use seal::{SealOptions, Sealer, generate_key};
pub use time::{KeyPeriods, PeriodNumber};
pub use uid::{Uid, UidEncoding};

pub(crate) use message::{Message, SignedMessage};
pub(crate) use time::NtpTime;

use crate::keys::Secret;

fn random_secret<const N: usize>(rng: &mut impl rand::CryptoRng) -> Secret<N> {
    let mut octets = [0; N];
    rng.fill_bytes(&mut octets);
    Secret::leading(octets)
}
