//! One client's dealings with one KMS, apart from HTTP (TS 33.180 5.3.3).

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Header, Message, Protection, Request, Response};
use crate::{keys::UnixMillis, xmlsec::write::printable};

/// What a KMS is to this client (5.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Home,
    Migration,
    External,
}

impl Role {
    pub fn allows(self, request: &Request) -> bool {
        match self {
            Self::Home => true,
            Self::Migration => matches!(request, Request::Init | Request::KeyProv { .. }),
            Self::External => false,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Home => "home",
            Self::Migration => "migration",
            Self::External => "external",
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    pub kms_uri: String,
    pub role: Role,
    /// The identity that the access token stands for.
    pub user: String,
    pub protection: Option<Protection>,
}

impl Session {
    /// The header of a request to the KMS at `base`, which holds the URL, and the body to post.
    pub fn prepare(
        &self,
        base: &str,
        request: &Request,
        now: UnixMillis,
    ) -> Result<(Header, String), Error> {
        if !self.role.allows(request) {
            let (role, request) = (self.role, request.name());
            return Err(Error::NotAllowed { role, request });
        }
        let header = Header {
            user: self.user.clone(),
            kms_uri: self.kms_uri.clone(),
            time: now,
            url: format!("{base}{}", request.path()),
        };
        let body = request.to_xml(&header, self.protection.as_ref())?;
        Ok((header, body))
    }

    pub fn interpret(&self, sent: &Header, status: u16, body: &[u8]) -> Result<Response, Error> {
        let protection = self.protection.as_ref();
        let success = (200..300).contains(&status);
        if success && body.is_empty() && protection.is_none_or(|keys| keys.accept_unsigned) {
            return Ok(Message::Empty.into());
        }
        match Response::read(body, protection, Some(sent)) {
            Ok(Response {
                message: Message::Error { code, text },
                ..
            }) => Err(Error::Refusal { code, text }),
            result if success => result,
            _ => {
                // Markup may hold keys; only a plain explanation is shown.
                let text = str::from_utf8(body).ok().filter(|text| !text.contains('<'));
                let text = text.map(str::trim).filter(|text| !text.is_empty());
                let text = printable(text.unwrap_or("no explanation"));
                Err(Error::Status { status, text })
            }
        }
    }
}
