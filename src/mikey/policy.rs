//! SRTP security policies (RFC 3830 6.10.1, RFC 4771 4), measured against 3GPP's profiles.

use super::{
    FormatError, Message,
    octets::{Reader, integer, require},
};
use crate::keys::Purpose;

const CIPHER: u8 = 0;
const KEY_LENGTH: u8 = 1;
const AUTHENTICATION: u8 = 2;
const SALT_LENGTH: u8 = 4;
const PRF: u8 = 5;
const DERIVATION_RATE: u8 = 6;
const SRTP_ENCRYPTION: u8 = 7;
const SRTCP_ENCRYPTION: u8 = 8;
const PREFIX_LENGTH: u8 = 12;
const ROC_RATE: u8 = 13;
const SRTP_AUTHENTICATION: u8 = 14;
const SRTCP_AUTHENTICATION: u8 = 15;
const SRTP_TAG_LENGTH: u8 = 18;
const SRTCP_TAG_LENGTH: u8 = 19;
const AEAD_TAG_LENGTH: u8 = 20;

const AES_GCM: u8 = 6;
const RCC_M3: u8 = 4;

/// TS 33.180 tables E.3.2-1 and E.4.2-1.
const PROFILE: [(u8, u8); 6] = [
    (CIPHER, AES_GCM),
    (KEY_LENGTH, 16),
    (SALT_LENGTH, 12),
    (PRF, 0),
    (DERIVATION_RATE, 0),
    (AEAD_TAG_LENGTH, 16),
];

/// What table E.2.2-1 adds for group media.
const CARRIED_ROC: [(u8, u8); 4] = [
    (AUTHENTICATION, RCC_M3),
    (ROC_RATE, 1),
    (SRTP_TAG_LENGTH, 4),
    (SRTCP_TAG_LENGTH, 0),
];

/// An SP payload.
#[derive(Clone, Debug, PartialEq)]
pub struct SecurityPolicy {
    pub number: u8,
    /// Type, length and value, repeated.
    pub parameters: Vec<u8>,
}

impl SecurityPolicy {
    pub(super) fn default_for(purpose: Purpose) -> Self {
        let mut parameters = PROFILE.to_vec();
        if purpose == Purpose::Gmk {
            parameters.extend(CARRIED_ROC);
        }
        parameters.sort_unstable();
        let encode = |(kind, value)| [kind, 1, value];
        Self {
            number: 0,
            parameters: parameters.into_iter().flat_map(encode).collect(),
        }
    }

    /// Fails if the policy departs from the profiles in any way but the one that it returns.
    fn carries_roc(&self) -> Result<bool, FormatError> {
        let reader = &mut Reader::new(&self.parameters, "SP payload");
        let (mut general, mut for_srtp) = (None, None);
        while !reader.rest.is_empty() {
            let (kind, value) = (reader.octet()?, integer(reader.prefixed(1)?));
            let (name, supported): (_, &[u64]) = match kind {
                CIPHER => ("SRTP cipher", &[AES_GCM.into()]),
                KEY_LENGTH => ("SRTP key length", &[16]),
                SALT_LENGTH => ("SRTP salt length", &[12]),
                PRF => ("SRTP PRF", &[0]),
                DERIVATION_RATE => ("SRTP key derivation rate", &[0]),
                SRTP_ENCRYPTION | SRTCP_ENCRYPTION => ("SRTP encryption setting", &[1]),
                PREFIX_LENGTH => ("SRTP prefix length", &[0]),
                ROC_RATE => ("ROC transmission rate", &[1]),
                AEAD_TAG_LENGTH => ("AEAD tag length", &[16]),
                AUTHENTICATION | SRTP_AUTHENTICATION | SRTCP_AUTHENTICATION => {
                    ("SRTP authentication algorithm", &[0, RCC_M3.into()])
                }
                _ => continue,
            };
            require(name, value, supported)?;
            match kind {
                AUTHENTICATION => general = Some(value),
                SRTP_AUTHENTICATION => for_srtp = Some(value),
                _ => {}
            }
        }
        Ok(for_srtp.or(general) == Some(RCC_M3.into()))
    }
}

impl Message {
    /// Whether SRTP carries the ROC under the first supported policy on offer. Without a map,
    /// which RFC 4563 forbids but Streamwide sends, every SP payload is on offer.
    pub fn carries_roc(&self) -> Result<Option<bool>, FormatError> {
        let mut named = [self.sessions.is_empty(); 256];
        for &number in self.sessions.iter().flat_map(|session| &session.policies) {
            named[usize::from(number)] = true;
        }
        self.policies
            .iter()
            .filter(|policy| named[usize::from(policy.number)])
            .map(SecurityPolicy::carries_roc)
            .reduce(Result::or)
            .transpose()
    }
}
