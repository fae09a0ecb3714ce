//! KmsKeySet: one user's keys for one key period, as the KMS sends them (TS 33.180 D.3.3).

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    Error, Protection,
    protection::wrapped_element,
    stored,
    value::{self, format_time, optional},
};
use crate::{
    keys::{HexError, Secret, UnixMillis},
    mikey::{Domain, KeyError, KeySet, PeriodNumber, UidEncoding, UserKeys},
    xmlsec::{
        Element, WorkingKey,
        write::{leaf, leaves},
    },
};

pub(super) const MAX_KEY_SETS: usize = 64;

const RSK: &str = "UserDecryptKey";
const SSK: &str = "UserSigningKeySSK";
const PVT: &str = "UserPubTokenPVT";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyRecord {
    pub kms_uri: String,
    pub user: String,
    /// The UID as the KMS wrote it. Validation computes its own.
    pub user_id: String,
    pub period: u64,
    pub valid_to: Option<UnixMillis>,
    /// `None` if the key set is revoked.
    pub material: Option<Material>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Material {
    #[serde(with = "stored")]
    pub rsk: Secret<257>,
    #[serde(with = "stored")]
    pub ssk: Secret<32>,
    #[serde(with = "stored")]
    pub pvt: [u8; 65],
}

impl KeyRecord {
    /// Checks the keys against `domain`. Without an `encoding`, they reveal which the KMS uses.
    pub fn validate(
        &self,
        domain: &Domain,
        encoding: Option<UidEncoding>,
    ) -> Result<KeySet, Error> {
        let keys = self.user_keys()?;
        let domain = Domain {
            uid_encoding: encoding
                .or_else(|| keys.uid_encoding(domain))
                .unwrap_or_default(),
            ..domain.clone()
        };
        Ok(KeySet::new(&domain, &keys)?)
    }

    /// A key set that cannot sign, if the RSK is good under some encoding of the UID.
    pub(super) fn validate_rsk(&self, domain: &Domain) -> Option<KeySet> {
        let keys = self.user_keys().ok()?;
        UidEncoding::ALL.into_iter().find_map(|uid_encoding| {
            KeySet::for_opening(
                &Domain {
                    uid_encoding,
                    ..domain.clone()
                },
                &keys,
            )
            .ok()
        })
    }

    fn user_keys(&self) -> Result<UserKeys, Error> {
        let Material { rsk, ssk, pvt } = self.material.clone().ok_or_else(|| self.revocation())?;
        Ok(UserKeys {
            user: self.user.clone(),
            period: PeriodNumber(self.period),
            rsk,
            ssk,
            pvt,
        })
    }

    pub(super) fn name(&self) -> (String, String, u64) {
        (self.kms_uri.clone(), self.user.clone(), self.period)
    }

    pub(super) fn revocation(&self) -> Error {
        Error::Revoked(format!(
            "the key set of {} for period {}",
            self.user, self.period
        ))
    }

    pub(super) fn read(element: Element, protection: Option<&Protection>) -> Result<Self, Error> {
        let user = value::uri(element.child("UserUri")?)?;
        let revoked = optional(element, "Revoked", value::boolean)?.unwrap_or(false);
        let key = protection.map(Protection::wrapping_key);
        let material = || -> Result<_, Error> {
            Ok(Material {
                rsk: read_key(element, RSK, key.as_ref())?,
                ssk: read_key(element, SSK, key.as_ref())?,
                pvt: *read_key(element, PVT, key.as_ref())?.expose(),
            })
        };
        Ok(Self {
            kms_uri: value::uri(element.child("KmsUri")?)?,
            user,
            user_id: optional(element, "UserID", value::uri)?.unwrap_or_default(),
            period: value::number(element.child("KeyPeriodNo")?)?,
            valid_to: optional(element, "ValidTo", value::time)?,
            material: (!revoked).then(material).transpose()?,
        })
    }

    pub(super) fn to_xml(&self, protection: Option<&Protection>) -> Result<String, Error> {
        let mut children = [
            leaf("KmsUri", &self.kms_uri),
            leaf("UserUri", &self.user),
            leaf("UserID", &self.user_id),
            leaves("ValidTo", self.valid_to.map(format_time)),
            leaf("KeyPeriodNo", self.period),
            leaf("Revoked", self.material.is_none()),
        ]
        .concat();
        // The schema requires the three elements even of a revoked key set.
        let keys: [&[u8]; 3] = match &self.material {
            Some(keys) => [keys.rsk.expose(), keys.ssk.expose(), &keys.pvt],
            None => [&[]; 3],
        };
        for (name, key) in [RSK, SSK, PVT].into_iter().zip(keys) {
            children += &match protection.filter(|_| !key.is_empty()) {
                Some(protection) => wrapped_element(name, protection, key, None)?,
                None => format!(
                    "<{name} xsi:type=\"KeyContentType\">{}</{name}>",
                    hex::encode_upper(key)
                ),
            };
        }
        Ok(format!(
            "<KmsKeySet Version=\"1.1.0\">{children}</KmsKeySet>"
        ))
    }
}

/// Some KMSs leave `xsi:type` out, so the content says whether a key is wrapped.
fn read_key<const N: usize>(
    key_set: Element,
    name: &'static str,
    key: Option<&WorkingKey<32>>,
) -> Result<Secret<N>, Error> {
    let element = match key_set.child(name) {
        // Validation refuses these zeros wherever a signing key is needed.
        Err(crate::xmlsec::Error::Missing { .. }) if name != RSK => return Ok(Secret::new([0; N])),
        found => found?,
    };
    let digits = Zeroizing::new(match (element.has_elements(), key) {
        (true, Some(key)) => hex::encode(key.unwrap_padded(element, N)?.0),
        (true, None) => return Err(Error::NoTransportKey(name)),
        (false, Some(_)) if name != PVT => return Err(Error::NotWrapped(name)),
        (false, _) => element.text()?.as_str().into(),
    });
    let parsed = match digits.parse() {
        // The SSK is an integer, and may come with more or fewer leading zeros.
        Err(HexError::Length { found: 1.., .. }) if name == SSK => {
            let all = digits.strip_prefix("0x").unwrap_or(&digits).chars();
            let significant = all
                .filter(char::is_ascii_hexdigit)
                .skip_while(|&digit| digit == '0');
            let significant = Zeroizing::new(significant.collect::<String>());
            Zeroizing::new(format!("{:0>width$}", *significant, width = 2 * N)).parse()
        }
        other => other,
    };
    Ok(parsed.map_err(|error| KeyError::Hex(name, error))?)
}
