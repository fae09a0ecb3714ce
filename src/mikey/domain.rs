//! A security domain: what its KMS publishes, and the secrets from which it issues keys.

use rand::CryptoRng;

use super::{
    KeyError, KeyPeriods, PeriodNumber, PubAuthKey, PubEncKey, Uid, UidEncoding, UserKeys, eccsi,
    sakke,
};
use crate::keys::{Secret, UnixMillis};

/// The cryptographic content of a KMS certificate (TS 33.180 D.3.2). Clones share their tables.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    pub kms_uri: String,
    pub periods: KeyPeriods,
    pub uid_encoding: UidEncoding,
    pub pub_enc_key: PubEncKey,
    pub pub_auth_key: PubAuthKey,
}

impl Domain {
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

/// SAKKE's z and ECCSI's KSAK. Whoever holds them can read and forge all of the domain's traffic.
#[derive(Clone, Debug)]
pub struct MasterSecrets {
    sakke: sakke::MasterSecret,
    eccsi: eccsi::MasterSecret,
}

impl MasterSecrets {
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self {
            sakke: sakke::MasterSecret::generate(rng),
            eccsi: eccsi::MasterSecret::generate(rng),
        }
    }

    pub fn from_octets(z: &Secret<128>, ksak: &Secret<32>) -> Result<Self, KeyError> {
        Ok(Self {
            sakke: sakke::MasterSecret::from_octets(z)?,
            eccsi: eccsi::MasterSecret::from_octets(ksak)?,
        })
    }

    pub fn octets(&self) -> (Secret<128>, Secret<32>) {
        (self.sakke.octets(), self.eccsi.octets())
    }

    pub fn domain(&self, kms_uri: &str, periods: KeyPeriods, uid_encoding: UidEncoding) -> Domain {
        Domain {
            kms_uri: kms_uri.to_owned(),
            periods,
            uid_encoding,
            pub_enc_key: self.sakke.public_key(),
            pub_auth_key: self.eccsi.public_key(),
        }
    }

    /// `domain` is one that [`Self::domain`] gave.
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
