//! The five policies on redirects that a Home KMS may set (TS 33.180 5.2.8.5).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    kms::{Error, value::parse_boolean},
    xmlsec::Element,
};

/// The specification gives them no XML, so a KmsInit carries them in an extension of our own.
const NAMESPACE: &str = "urn:mcx-gateway:kms:1";
const ELEMENT: &str = "RedirectPolicy";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// Otherwise every redirect is ignored.
    pub allow: bool,
    /// Upload each redirect to the Home KMS.
    pub report: bool,
    /// Ignore a redirect that no trusted signer signed.
    pub require_signed: bool,
    /// Ask the Home KMS for the certificate of an unknown KMS in the receiver's list.
    pub request_certificates: bool,
    /// Act on a redirect only once the Home KMS has accepted it.
    pub hold: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            allow: true,
            report: true,
            require_signed: false,
            request_certificates: false,
            hold: false,
        }
    }
}

impl Policy {
    /// Either side can forbid redirects, and either can add a duty.
    pub(in crate::kms) fn and(self, other: Self) -> Self {
        Self {
            allow: self.allow && other.allow,
            report: self.report || other.report,
            require_signed: self.require_signed || other.require_signed,
            request_certificates: self.request_certificates || other.request_certificates,
            hold: self.hold || other.hold,
        }
    }

    pub(in crate::kms) fn read(init: Element) -> Result<Option<Self>, Error> {
        let Some(element) = init.using(&[NAMESPACE]).optional(ELEMENT)? else {
            return Ok(None);
        };
        let mut policy = Self::default();
        for (name, flag) in policy.flags() {
            if let Some(text) = element.attribute(name) {
                *flag = parse_boolean(text)
                    .ok_or_else(|| element.invalid("a set of true or false attributes"))?;
            }
        }
        Ok(Some(policy))
    }

    pub(in crate::kms) fn to_xml(mut self) -> String {
        let attributes = self
            .flags()
            .map(|(name, flag)| format!(" {name}=\"{flag}\""));
        format!("<{ELEMENT} xmlns=\"{NAMESPACE}\"{}/>", attributes.concat())
    }

    fn flags(&mut self) -> [(&'static str, &mut bool); 5] {
        [
            ("Allow", &mut self.allow),
            ("Report", &mut self.report),
            ("RequireSigned", &mut self.require_signed),
            ("RequestCertificates", &mut self.request_certificates),
            ("Hold", &mut self.hold),
        ]
    }
}
