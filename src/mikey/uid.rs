//! The identifier that stands for one user, at one KMS, in one key period (TS 33.180 F.2.1).

use std::{fmt, str::FromStr};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{KeyError, KeyPeriods, PeriodNumber};
use crate::keys::decode_hex;

/// The identifier of one user, at one KMS, in one key period (TS 33.180 F.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Uid(pub [u8; 32]);

/// The form in which a KMS feeds a UID to ECCSI and SAKKE. Only `Raw` is standard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum UidEncoding {
    /// The 32 octets themselves.
    #[default]
    Raw,
    /// Lower-case hex text.
    Hex,
    /// Padded base64 text.
    Base64,
}

impl UidEncoding {
    pub(crate) const ALL: [Self; 3] = [Self::Raw, Self::Hex, Self::Base64];
}

impl Uid {
    pub(crate) fn new(
        user: &str,
        kms_uri: &str,
        periods: KeyPeriods,
        period: PeriodNumber,
    ) -> Self {
        let numbers = [periods.length(), periods.offset(), period.0].map(u64::to_be_bytes);
        let texts = ["MIKEY-SAKKE-UID", user, kms_uri].map(str::as_bytes);
        let mut hash = Sha256::new_with_prefix([0]);
        for parameter in texts.into_iter().chain(numbers.iter().map(fewest_octets)) {
            hash.update(parameter);
            hash.update((parameter.len() as u16).to_be_bytes());
        }
        Self(hash.finalize().into())
    }

    pub(crate) fn encode(&self, encoding: UidEncoding) -> Vec<u8> {
        match encoding {
            UidEncoding::Raw => self.0.to_vec(),
            UidEncoding::Hex => hex::encode(self.0).into_bytes(),
            UidEncoding::Base64 => BASE64_STANDARD.encode(self.0).into_bytes(),
        }
    }
}

/// Reads hex or base64: a key set's UserID comes in either.
impl FromStr for Uid {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        decode_hex(text).map(|uid| Self(*uid)).or_else(|error| {
            let octets = BASE64_STANDARD.decode(text.trim()).unwrap_or_default();
            let uid = octets.try_into().map(Self);
            uid.map_err(|_| KeyError::Hex("UserID", error))
        })
    }
}

impl fmt::Display for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Zero is one octet.
fn fewest_octets(number: &[u8; 8]) -> &[u8] {
    &number[number.iter().position(|&octet| octet != 0).unwrap_or(7)..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_f_2_1_2_in_every_encoding() {
        let periods = KeyPeriods::new(2_592_000, 0).unwrap();
        let period = PeriodNumber(1388);
        let uid = Uid::new("sip:user@example.org", "kms.example.org", periods, period);
        let hex = "3a81fb14c3b1d0fe43c9c577104d55a6d81788bfd2f09743c4557746a5a0353b";
        let base64 = "OoH7FMOx0P5DycV3EE1VptgXiL/S8JdDxFV3RqWgNTs=";
        assert_eq!(
            UidEncoding::ALL.map(|encoding| uid.encode(encoding)),
            [hex::decode(hex).unwrap(), hex.into(), base64.into()]
        );
        assert_eq!([hex.parse(), base64.parse()], [Ok(uid); 2]);
        assert!("3a81".parse::<Uid>().is_err());
    }
}
