//! One user's keys for one key period: as issued, and once validated.

use std::{fmt, sync::Arc};

use super::{Domain, KeyError, PeriodNumber, Uid, UidEncoding, eccsi::Signer, sakke::Receiver};
use crate::keys::{Secret, UnixMillis};

/// The cryptographic content of a KmsKeySet (TS 33.180 D.3.3), not yet checked.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct UserKeys {
    /// The URI for which the keys were issued.
    pub user: String,
    /// The key period for which they were issued.
    pub period: PeriodNumber,
    /// UserDecryptKey: SAKKE's receiver secret key.
    pub rsk: Secret<257>,
    /// UserSigningKeySSK: ECCSI's secret signing key.
    pub ssk: Secret<32>,
    /// UserPubTokenPVT: ECCSI's public validation token.
    pub pvt: [u8; 65],
}

impl UserKeys {
    /// The values of a KmsKeySet. [`KeySet::new`] checks them.
    pub fn new(
        user: &str,
        period: PeriodNumber,
        rsk: Secret<257>,
        ssk: Secret<32>,
        pvt: [u8; 65],
    ) -> Self {
        Self {
            user: user.to_owned(),
            period,
            rsk,
            ssk,
            pvt,
        }
    }

    /// The encoding under which `domain` issued these keys, whichever it is configured with.
    pub fn uid_encoding(&self, domain: &Domain) -> Option<UidEncoding> {
        let uid = domain.uid(&self.user, self.period);
        UidEncoding::ALL
            .into_iter()
            .find(|&encoding| self.signer(domain, &uid.encode(encoding)).is_ok())
    }

    pub(super) fn signer(&self, domain: &Domain, identifier: &[u8]) -> Result<Signer, KeyError> {
        Signer::new(&domain.pub_auth_key, identifier, &self.ssk, &self.pvt)
    }
}

/// Validated keys with their tables, which take about 450 KiB. Clones share them.
#[derive(Clone)]
pub struct KeySet(Arc<Validated>);

struct Validated {
    domain: Domain,
    user: String,
    period: PeriodNumber,
    signer: Option<Signer>,
    receiver: Receiver,
}

impl KeySet {
    /// Runs the checks of RFC 6507 5.1.2 and RFC 6508 6.1.2, at the cost of several pairings.
    pub fn new(domain: &Domain, keys: &UserKeys) -> Result<Self, KeyError> {
        let identifier = domain.identifier(&keys.user, keys.period);
        let signer = keys.signer(domain, &identifier)?;
        let receiver = Receiver::new(&domain.pub_enc_key, &identifier, &keys.rsk)?;
        Ok(Self::from_parts(domain, keys, Some(signer), receiver))
    }

    /// A key set that opens messages and cannot seal them. Only the RSK is checked.
    pub fn for_opening(domain: &Domain, keys: &UserKeys) -> Result<Self, KeyError> {
        let receiver = Receiver::new(
            &domain.pub_enc_key,
            &domain.identifier(&keys.user, keys.period),
            &keys.rsk,
        )?;
        Ok(Self::from_parts(domain, keys, None, receiver))
    }

    pub(super) fn from_parts(
        domain: &Domain,
        keys: &UserKeys,
        signer: Option<Signer>,
        receiver: Receiver,
    ) -> Self {
        Self(Arc::new(Validated {
            domain: domain.clone(),
            user: keys.user.clone(),
            period: keys.period,
            signer,
            receiver,
        }))
    }

    /// The domain that issued the keys.
    pub fn domain(&self) -> &Domain {
        &self.0.domain
    }

    /// The URI for which they were issued.
    pub fn user(&self) -> &str {
        &self.0.user
    }

    /// The key period for which they were issued.
    pub fn period(&self) -> PeriodNumber {
        self.0.period
    }

    /// Whether `time` falls in this key set's period.
    pub fn covers(&self, time: UnixMillis) -> bool {
        self.domain().periods.number_at(time) == self.period()
    }

    /// The user's identifier in that period.
    pub fn uid(&self) -> Uid {
        self.domain().uid(self.user(), self.period())
    }

    pub(crate) fn signer(&self) -> Option<&Signer> {
        self.0.signer.as_ref()
    }

    pub(crate) fn receiver(&self) -> &Receiver {
        &self.0.receiver
    }
}

impl fmt::Debug for KeySet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeySet")
            .field("user", &self.user())
            .field("kms_uri", &self.domain().kms_uri)
            .field("period", &self.period())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;
    use crate::mikey::{KeyPeriods, MasterSecrets};

    #[test]
    fn issued_keys_validate_only_under_their_encoding_user_and_period() {
        let rng = &mut StdRng::seed_from_u64(1);
        let (z, ksak) = MasterSecrets::generate(rng).octets();
        let master = MasterSecrets::from_octets(&z, &ksak).unwrap();
        let periods = KeyPeriods::new(86_400, 0).unwrap();
        let standard = master.domain("kms.example.org", periods, UidEncoding::Raw);
        for uid_encoding in [UidEncoding::Hex, UidEncoding::Base64] {
            let domain = Domain {
                uid_encoding,
                ..standard.clone()
            };
            let keys = master.issue(&domain, "sip:a@example.org", PeriodNumber(7), rng);
            assert_eq!(keys.uid_encoding(&standard), Some(uid_encoding));
            assert!(KeySet::new(&domain, &keys).is_ok());
            assert!(KeySet::new(&standard, &keys).is_err());

            let later = UserKeys {
                period: PeriodNumber(8),
                ..keys.clone()
            };
            let other = UserKeys {
                user: "sip:b@example.org".into(),
                ..keys
            };
            assert_eq!(
                [later, other].map(|keys| keys.uid_encoding(&domain)),
                [None; 2]
            );
        }
    }
}
