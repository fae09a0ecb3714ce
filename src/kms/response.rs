//! The KmsResponse document (TS 33.180 D.3).

use super::{
    Certificate, Error, Header, KeyRecord, NAMESPACE, Protection, Renewal,
    key_record::MAX_KEY_SETS,
    protection::{SIGNED_ID, read_document},
    redirect::Policy,
    value,
};
use crate::{
    mikey::{Domain, KeySet, UidEncoding},
    xmlsec::{
        self, Element, Text,
        write::{DECLARATION, leaf, printable},
    },
};

const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub message: Message,
    pub renewal: Renewal,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Init {
        certificates: Vec<Certificate>,
        policy: Option<Policy>,
    },
    KeyProv(Vec<KeyRecord>),
    CertCache {
        number: Option<u64>,
        certificates: Vec<Certificate>,
    },
    /// The answer to an upload that the KMS accepts.
    Empty,
    Error {
        code: u64,
        text: String,
    },
}

impl From<Message> for Response {
    fn from(message: Message) -> Self {
        let renewal = Renewal::default();
        Self { message, renewal }
    }
}

impl Response {
    /// A signed response must agree with `expected`, if given. A file may also hold just the
    /// message, one certificate or one key set.
    pub fn read(
        octets: &[u8],
        protection: Option<&Protection>,
        expected: Option<&Header>,
    ) -> Result<Self, Error> {
        read_document(octets, protection, |root, signed| {
            if expected.is_none()
                && let Some(response) = Self::read_bare(root, protection)?
            {
                return Ok(response);
            }
            let response = root.self_or_child("KmsResponse")?;
            if let Some(expected) = expected.filter(|_| signed) {
                Header::read(response)?.check(expected)?;
            }
            if let Some(error) = response.optional("KmsError")? {
                let text = error.optional("ErrorMsg")?.map(Element::text).transpose()?;
                return Ok(Self::from(Message::Error {
                    code: value::number(error.child("ErrorCode")?)?,
                    text: printable(&text.unwrap_or_default()),
                }));
            }
            let Some(holder) = response.optional("KmsMessage")? else {
                return Ok(Message::Empty.into());
            };
            for name in ["KmsInit", "KmsKeyProv", "KmsCertCache"] {
                if let Some(message) = holder.optional(name)?
                    && let Some(response) = Self::read_bare(message, protection)?
                {
                    return Ok(response);
                }
            }
            Err(holder
                .invalid("a KmsInit, KmsKeyProv or KmsCertCache")
                .into())
        })
    }

    fn read_bare(element: Element, protection: Option<&Protection>) -> Result<Option<Self>, Error> {
        let cache = |number, certificates| Message::CertCache {
            number,
            certificates,
        };
        let message = if element.is("KmsInit") {
            Message::Init {
                certificates: Certificate::read_all(element)?,
                policy: Policy::read(element)?,
            }
        } else if element.is("KmsKeyProv") {
            let sets: Vec<_> = element.children("KmsKeySet").collect();
            Error::check_count(sets.len(), MAX_KEY_SETS, "key sets")?;
            let records = sets.into_iter().map(|set| KeyRecord::read(set, protection));
            Message::KeyProv(records.collect::<Result<_, _>>()?)
        } else if element.is("KmsKeySet") {
            Message::KeyProv(vec![KeyRecord::read(element, protection)?])
        } else if element.is("KmsCertCache") || element.is("SignedKmsCertificate") {
            let number = element
                .attribute("CacheNum")
                .and_then(|text| text.parse().ok());
            cache(number, Certificate::read_all(element)?)
        } else if element.is("KmsCertificate") {
            cache(None, vec![Certificate::read(element)?])
        } else {
            return Ok(None);
        };
        let renewal = Renewal::read(element, protection)?;
        Ok(Some(Self { message, renewal }))
    }

    pub fn to_xml(&self, header: &Header, protection: Option<&Protection>) -> Result<Text, Error> {
        let renewal = self.renewal.to_xml(protection)?;
        let message = |name: &str, attributes: &str, content: String| {
            let kind = match renewal.is_empty() {
                true => String::new(),
                false => format!(" xsi:type=\"{name}TkIkType\""),
            };
            format!(
                "<KmsMessage><{name} Version=\"1.0.0\"{attributes}{kind}>{content}{renewal}</{name}></KmsMessage>"
            )
        };
        let list = |certificates: &[Certificate]| -> String {
            certificates
                .iter()
                .map(|one| one.to_xml(&header.kms_uri))
                .collect()
        };
        let content = match &self.message {
            Message::Init {
                certificates,
                policy,
            } => {
                let policy = policy.map(Policy::to_xml).unwrap_or_default();
                message("KmsInit", "", list(certificates) + &policy)
            }
            Message::KeyProv(records) => {
                let sets = records.iter().map(|record| record.to_xml(protection));
                message("KmsKeyProv", "", sets.collect::<Result<_, _>>()?)
            }
            Message::CertCache {
                number,
                certificates,
            } => {
                let number = number.map(|number| format!(" CacheNum=\"{number}\""));
                message(
                    "KmsCertCache",
                    &number.unwrap_or_default(),
                    list(certificates),
                )
            }
            Message::Empty => String::new(),
            Message::Error { code, text } => {
                format!(
                    "<KmsError>{}{}</KmsError>",
                    leaf("ErrorCode", code),
                    leaf("ErrorMsg", text)
                )
            }
        };
        let response = format!(
            "<KmsResponse xmlns=\"{NAMESPACE}\" xmlns:xsi=\"{XSI}\" Version=\"1.0.0\">{}{content}</KmsResponse>",
            header.to_xml()
        );
        let Some(protection) = protection else {
            return Ok(Text::new(format!("{DECLARATION}{response}")));
        };
        let xml = format!(
            "{DECLARATION}<SignedKmsResponse xmlns=\"{NAMESPACE}\" Id=\"{SIGNED_ID}\">{response}</SignedKmsResponse>"
        );
        Ok(xmlsec::sign_document(
            &xml,
            SIGNED_ID,
            &protection.signing_key(),
        )?)
    }
}

impl Message {
    pub(super) fn into_certificates(self) -> Result<Vec<Certificate>, Error> {
        match self {
            Self::Init { certificates, .. } | Self::CertCache { certificates, .. } => {
                Ok(certificates)
            }
            _ => Err(Error::Settings(
                "expected a KmsInit, a KmsCertCache or a KmsCertificate",
            )),
        }
    }
}

/// The domains of an unprotected KmsInit or KmsCertCache.
pub(crate) fn read_domains(certificates: &[u8]) -> Result<Vec<Domain>, Error> {
    let mut domains = Vec::new();
    for certificate in Response::read(certificates, None, None)?
        .message
        .into_certificates()?
    {
        if certificate.revoked {
            return Err(certificate.revocation());
        }
        domains.push(certificate.domain(UidEncoding::default())?);
    }
    Ok(domains)
}

/// The key sets of an unprotected KmsKeyProv, and `domains` with the form of UID that those turn out to
/// have.
pub(crate) fn read_key_sets(
    mut domains: Vec<Domain>,
    key_sets: &[u8],
) -> Result<(Vec<Domain>, Vec<KeySet>), Error> {
    let Message::KeyProv(records) = Response::read(key_sets, None, None)?.message else {
        return Err(Error::Settings("expected a KmsKeyProv or a KmsKeySet"));
    };
    let mut sets = Vec::new();
    for record in records {
        let domain = domains
            .iter_mut()
            .find(|domain| domain.kms_uri == record.kms_uri);
        let domain = domain.ok_or_else(|| Error::NoCertificate(record.kms_uri.clone()))?;
        let set = record
            .validate(domain, None)
            .or_else(|error| record.validate_rsk(domain).ok_or(error))?;
        domain.uid_encoding = set.domain().uid_encoding;
        sets.push(set);
    }
    Ok((domains, sets))
}
