//! MIKEY-SAKKE key transport as TS 33.180 profiles it. The time and randomness come from the caller.

mod domain;
mod eccsi;
mod error;
mod key_set;
mod sakke;
mod time;
mod uid;

pub use domain::{Domain, MasterSecrets};
pub use eccsi::PubAuthKey;
pub use error::KeyError;
pub use key_set::{KeySet, UserKeys};
pub use sakke::PubEncKey;
pub use time::{KeyPeriods, NtpTime, PeriodNumber};
pub use uid::{Uid, UidEncoding};

use crate::keys::Secret;

fn random_secret<const N: usize>(rng: &mut impl rand::CryptoRng) -> Secret<N> {
    let mut octets = [0; N];
    rng.fill_bytes(&mut octets);
    Secret::leading(octets)
}
