//! KmsCertificate: the public parameters of a security domain (TS 33.180 D.3.2).

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    Error, NAMESPACE, stored,
    value::{self, format_time, optional},
};
use crate::{
    keys::UnixMillis,
    mikey::{Domain, KeyPeriods, PubAuthKey, PubEncKey, UidEncoding},
    xmlsec::{
        Element,
        write::{leaf, leaves},
    },
};

pub(super) const MAX_CERTIFICATES: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    pub kms_uri: String,
    pub valid_from: Option<UnixMillis>,
    pub valid_to: Option<UnixMillis>,
    pub revoked: bool,
    pub key_period: u64,
    pub key_offset: u64,
    #[serde(with = "stored")]
    pub pub_enc_key: [u8; 257],
    #[serde(with = "stored")]
    pub pub_auth_key: [u8; 65],
}

impl Certificate {
    pub fn of(domain: &Domain) -> Self {
        Self {
            kms_uri: domain.kms_uri.clone(),
            valid_from: None,
            valid_to: None,
            revoked: false,
            key_period: domain.periods.length(),
            key_offset: domain.periods.offset(),
            pub_enc_key: domain.pub_enc_key.octets(),
            pub_auth_key: domain.pub_auth_key.octets(),
        }
    }

    /// Checks the public keys and builds their tables, which takes milliseconds.
    pub fn domain(&self, uid_encoding: UidEncoding) -> Result<Domain, Error> {
        Ok(Domain {
            kms_uri: self.kms_uri.clone(),
            periods: KeyPeriods::new(self.key_period, self.key_offset)?,
            uid_encoding,
            pub_enc_key: PubEncKey::from_octets(&self.pub_enc_key)?,
            pub_auth_key: PubAuthKey::from_octets(&self.pub_auth_key)?,
        })
    }

    pub(super) fn is_expired(&self, now: UnixMillis) -> bool {
        self.valid_to.is_some_and(|end| now > end)
    }

    pub(super) fn is_valid(&self, now: UnixMillis) -> bool {
        !self.revoked && !self.is_expired(now) && self.valid_from.is_none_or(|start| start <= now)
    }

    /// Equal for two issues of one domain's keys, whatever their dates.
    pub(super) fn fingerprint(&self) -> String {
        let hash = Sha256::new()
            .chain_update(self.pub_enc_key)
            .chain_update(self.pub_auth_key);
        hex::encode(hash.chain_update(&self.kms_uri).finalize())
    }

    pub(super) fn revocation(&self) -> Error {
        Error::Revoked(format!("the certificate of {}", self.kms_uri))
    }

    /// The children of `parent`. A certificate's own signature is not read: what vouches for it
    /// is the KMS or the file that it came from.
    pub(super) fn read_all(parent: Element) -> Result<Vec<Self>, Error> {
        let signed = parent.children("SignedKmsCertificate");
        let signed = signed.flat_map(|wrapper| wrapper.children("KmsCertificate"));
        let all: Vec<_> = signed.chain(parent.children("KmsCertificate")).collect();
        Error::check_count(all.len(), MAX_CERTIFICATES, "certificates")?;
        all.into_iter().map(Self::read).collect()
    }

    pub(super) fn read(element: Element) -> Result<Self, Error> {
        let format = element.child("UserIdFormat")?;
        if value::number(format)? != 2 {
            return Err(format.invalid("2, the hashed UID").into());
        }
        if let Some(set) = element.optional("ParameterSet")?
            && value::number(set)? != 1
        {
            return Err(set.invalid("1").into());
        }
        Ok(Self {
            kms_uri: value::uri(element.child("KmsUri")?)?,
            valid_from: optional(element, "ValidFrom", value::time)?,
            valid_to: optional(element, "ValidTo", value::time)?,
            revoked: optional(element, "Revoked", value::boolean)?.unwrap_or(false),
            key_period: value::number(element.child("UserKeyPeriod")?)?,
            key_offset: value::number(element.child("UserKeyOffset")?)?,
            pub_enc_key: value::point(element.child("PubEncKey")?)?,
            pub_auth_key: value::point(element.child("PubAuthKey")?)?,
        })
    }

    /// As `issuer` hands it out: its own is the root, and any other is external.
    pub fn to_xml(&self, issuer: &str) -> String {
        let role = if issuer == self.kms_uri {
            "Root"
        } else {
            "External"
        };
        let children = [
            leaf("KmsUri", &self.kms_uri),
            leaves("ValidFrom", self.valid_from.map(format_time)),
            leaves("ValidTo", self.valid_to.map(format_time)),
            leaf("Revoked", self.revoked),
            leaf("UserIdFormat", 2),
            leaf("UserKeyPeriod", self.key_period),
            leaf("UserKeyOffset", self.key_offset),
            leaf("PubEncKey", hex::encode_upper(self.pub_enc_key)),
            leaf("PubAuthKey", hex::encode_upper(self.pub_auth_key)),
            leaf("ParameterSet", 1),
        ];
        format!(
            "<KmsCertificate xmlns=\"{NAMESPACE}\" Version=\"1.1.0\" Role=\"{role}\">\n{}\n</KmsCertificate>",
            children.concat()
        )
    }
}
