//! A security domain: what its KMS publishes, and the secrets from which it issues keys.

use rand::CryptoRng;

use super::{
    KeyError, KeyPeriods, PeriodNumber, PubAuthKey, PubEncKey, Uid, UidEncoding, UserKeys, eccsi,
    sakke,
};
use crate::keys::{Secret, UnixMillis};

/// The cryptographic content of a KMS certificate (TS 33.180 D.3.2). Clones share their tables.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Domain {
    /// The URI of the KMS.
    pub kms_uri: String,
    /// How the KMS divides time into key periods.
    pub periods: KeyPeriods,
    /// The form in which the KMS uses a UID.
    pub uid_encoding: UidEncoding,
    /// The public key under which keys are encrypted to its users.
    pub pub_enc_key: PubEncKey,
    /// The public key under which its users' signatures are verified.
    pub pub_auth_key: PubAuthKey,
}

impl Domain {
    /// The values of a KMS certificate, with the standard encoding of UIDs.
    pub fn new(
        kms_uri: &str,
        periods: KeyPeriods,
        pub_enc_key: PubEncKey,
        pub_auth_key: PubAuthKey,
    ) -> Self {
        Self {
            kms_uri: kms_uri.to_owned(),
            periods,
            uid_encoding: UidEncoding::Raw,
            pub_enc_key,
            pub_auth_key,
        }
    }

    /// The identifier of `user` in one key period.
    pub fn uid(&self, user: &str, period: PeriodNumber) -> Uid {
        Uid::new(user, &self.kms_uri, self.periods, period)
    }

    pub(super) fn uid_at(&self, user: &str, time: UnixMillis) -> Uid {
        self.uid(user, self.periods.number_at(time))
    }

    pub(super) fn identifier(&self, user: &str, period: PeriodNumber) -> Vec<u8> {
        self.uid(user, period).encode(self.uid_encoding)
    }
}

/// The secrets of a KMS: SAKKE's z and ECCSI's KSAK. Whoever holds them can read and forge all of
/// the domain's traffic.
#[derive(Clone, Debug)]
pub struct MasterSecrets {
    sakke: sakke::MasterSecret,
    eccsi: eccsi::MasterSecret,
}

impl MasterSecrets {
    /// Draws new secrets.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self {
            sakke: sakke::MasterSecret::generate(rng),
            eccsi: eccsi::MasterSecret::generate(rng),
        }
    }

    /// Reads z and the KSAK, as big-endian numbers.
    pub fn from_octets(z: &Secret<128>, ksak: &Secret<32>) -> Result<Self, KeyError> {
        Ok(Self {
            sakke: sakke::MasterSecret::from_octets(z)?,
            eccsi: eccsi::MasterSecret::from_octets(ksak)?,
        })
    }

    /// z and the KSAK, as [`Self::from_octets`] reads them.
    pub fn octets(&self) -> (Secret<128>, Secret<32>) {
        (self.sakke.octets(), self.eccsi.octets())
    }

    /// What a KMS with these secrets publishes.
    pub fn domain(&self, kms_uri: &str, periods: KeyPeriods, uid_encoding: UidEncoding) -> Domain {
        Domain {
            kms_uri: kms_uri.to_owned(),
            periods,
            uid_encoding,
            pub_enc_key: self.sakke.public_key(),
            pub_auth_key: self.eccsi.public_key(),
        }
    }

    /// The keys of `user` for one key period. `domain` is one that [`Self::domain`] gave.
    pub fn issue(
        &self,
        domain: &Domain,
        user: &str,
        period: PeriodNumber,
        rng: &mut impl CryptoRng,
    ) -> UserKeys {
        let identifier = domain.identifier(user, period);
        let (ssk, pvt) = self.eccsi.issue(&identifier, rng);
        UserKeys {
            user: user.to_owned(),
            period,
            rsk: self.sakke.issue(&identifier),
            ssk,
            pvt,
        }
    }
}
