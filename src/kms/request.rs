//! Requests to a KMS: their paths, and the KmsRequest document (TS 33.180 D.2).

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{
    Error, NAMESPACE, Protection,
    protection::{SIGNED_ID, read_document},
    redirect::{self, Received},
    value::{self, format_time, is_uri},
};
use crate::{
    keys::UnixMillis,
    mikey::NtpTime,
    xmlsec::{
        self, Element, TrustedSigners,
        write::{DECLARATION, leaf},
    },
};

pub(super) const ROOT_PATH: &str = "/keymanagement/identity/v1";

const MAX_UPLOADED: usize = 16;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Init,
    /// Without a URI, for every identity of the token. A time is sent only with a URI.
    KeyProv {
        uri: Option<String>,
        time: Option<NtpTime>,
    },
    CertCache {
        /// The number of the cache that the client holds.
        known: Option<u64>,
    },
    Cert {
        kms_uri: String,
    },
    /// An upload of redirect responses, each as [`Received::xml`] gives it.
    Redirect(Vec<String>),
}

/// What requests and responses have in common.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub user: String,
    pub kms_uri: String,
    pub time: UnixMillis,
    pub url: String,
}

impl Request {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Init => "init",
            Self::KeyProv { .. } => "keyprov",
            Self::CertCache { .. } => "certcache",
            Self::Cert { .. } => "cert",
            Self::Redirect(_) => "redirect",
        }
    }

    pub fn path(&self) -> String {
        let segment = |text| format!("/{}", utf8_percent_encode(text, RESERVED));
        let arguments = match self {
            Self::KeyProv {
                uri: Some(uri),
                time,
            } => {
                segment(uri)
                    + &time
                        .map(|time| format!("/{:016X}", time.0))
                        .unwrap_or_default()
            }
            Self::CertCache {
                known: Some(number),
            } => format!("/{number}"),
            Self::Cert { kms_uri } => segment(kms_uri),
            _ => String::new(),
        };
        format!("{ROOT_PATH}/{}{arguments}", self.name())
    }

    /// Takes a path or a whole URL. An upload comes out empty, as its content is in the body.
    pub fn from_path(path: &str) -> Option<Self> {
        let (_, rest) = path.split_once(ROOT_PATH)?;
        let uri = |segment: &str| {
            let decoded = percent_decode_str(segment).decode_utf8().ok()?;
            is_uri(&decoded).then(|| decoded.into_owned())
        };
        let segments: Vec<_> = rest
            .strip_prefix('/')?
            .split_terminator('/')
            .take(4)
            .collect();
        let key_prov = |uri, time| Self::KeyProv { uri, time };
        Some(match segments[..] {
            ["init"] => Self::Init,
            ["keyprov"] => key_prov(None, None),
            ["keyprov", user] => key_prov(Some(uri(user)?), None),
            ["keyprov", user, time] if time.len() == 16 => {
                let time = NtpTime(u64::from_str_radix(time, 16).ok()?);
                key_prov(Some(uri(user)?), Some(time))
            }
            ["certcache"] => Self::CertCache { known: None },
            ["certcache", number] => Self::CertCache {
                known: Some(number.parse().ok()?),
            },
            ["cert", kms] => Self::Cert { kms_uri: uri(kms)? },
            ["redirect"] => Self::Redirect(Vec::new()),
            _ => return None,
        })
    }

    /// The body. It is empty when there is nothing to sign or upload.
    pub fn to_xml(
        &self,
        header: &Header,
        protection: Option<&Protection>,
    ) -> Result<String, Error> {
        let uploads = match self {
            Self::Redirect(documents) => format!("<KrrList>{}</KrrList>", documents.concat()),
            _ if protection.is_none() => return Ok(String::new()),
            _ => String::new(),
        };
        let request = format!(
            "<KmsRequest xmlns=\"{NAMESPACE}\" Id=\"{SIGNED_ID}\" Version=\"1.1.0\">{}{uploads}</KmsRequest>",
            header.to_xml()
        );
        let Some(protection) = protection else {
            return Ok(format!("{DECLARATION}{request}"));
        };
        let xml = format!(
            "{DECLARATION}<SignedKmsRequest xmlns=\"{NAMESPACE}\">{request}</SignedKmsRequest>"
        );
        Ok(xmlsec::sign_document(&xml, SIGNED_ID, &protection.signing_key())?.to_string())
    }

    /// The header of a body, and the redirect responses in it.
    pub fn read_body(
        octets: &[u8],
        protection: Option<&Protection>,
    ) -> Result<(Header, Vec<Received>), Error> {
        read_document(octets, protection, |root, _| {
            let request = root.self_or_child("KmsRequest")?;
            let list = request.optional("KrrList")?.into_iter();
            let uploads: Vec<_> = list.flat_map(redirect::children).collect();
            Error::check_count(
                uploads.len(),
                MAX_UPLOADED,
                "redirect responses in one upload",
            )?;
            let read = |element| {
                Received::read(
                    xmlsec::standalone(element)?.as_bytes(),
                    &TrustedSigners::default(),
                )
            };
            Ok((
                Header::read(request)?,
                uploads.into_iter().map(read).collect::<Result<_, _>>()?,
            ))
        })
    }
}

impl Header {
    pub(super) fn read(element: Element) -> Result<Self, Error> {
        Ok(Self {
            user: value::uri(element.child("UserUri")?)?,
            kms_uri: value::uri(element.child("KmsUri")?)?,
            time: value::time(element.child("Time")?)?,
            url: element.child("ClientReqUrl")?.text()?.to_string(),
        })
    }

    pub(super) fn to_xml(&self) -> String {
        [
            leaf("UserUri", &self.user),
            leaf("KmsUri", &self.kms_uri),
            leaf("Time", format_time(self.time)),
            leaf("ClientReqUrl", &self.url),
        ]
        .concat()
    }

    /// Ties a signed message to one exchange. A proxy may change the host, so only paths count.
    pub(super) fn check(&self, expected: &Self) -> Result<(), Error> {
        let same = [
            ("UserUri", self.user == expected.user),
            ("KmsUri", self.kms_uri == expected.kms_uri),
            (
                "ClientReqUrl",
                Request::from_path(&self.url) == Request::from_path(&expected.url),
            ),
        ];
        match same.into_iter().find(|(_, same)| !same) {
            Some((name, _)) => Err(Error::Mismatch(name)),
            None => value::check_fresh(self.time, expected.time),
        }
    }
}
