//! Why a KMS, or something that it issued, cannot be used.

use std::{
    io,
    path::{Path, PathBuf},
};

use super::Role;
use crate::{mikey::KeyError, xmlsec};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Xml(#[from] xmlsec::Error),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("{0}")]
    Settings(&'static str),
    #[error("a {request} request is not allowed to a KMS whose role is {role}")]
    NotAllowed { role: Role, request: &'static str },
    /// One of a client's settings, or the file that it names, cannot be used.
    #[error("{field}: {cause}")]
    Setting { field: &'static str, cause: String },
    /// A refusal that came with `WWW-Authenticate`, which says what is wrong with the token.
    #[error("{refusal} (WWW-Authenticate: {challenge})")]
    Challenged {
        status: u16,
        refusal: Box<Self>,
        challenge: String,
    },
    #[error("cannot reach the KMS: {0}")]
    Transport(String),
    #[error("the KMS answered with HTTP status {status}: {text}")]
    Status { status: u16, text: String },
    #[error("the KMS refused with error {code}: {text}")]
    Refusal { code: u64, text: String },
    #[error("{0} in the message is not what this exchange needs")]
    Mismatch(&'static str),
    #[error("the time in the signed message is {0} s from ours; check both clocks")]
    Stale(u64),
    #[error("{0} is wrapped, but no transport key is configured")]
    NoTransportKey(&'static str),
    #[error("{0} came in the clear, though a transport key is configured")]
    NotWrapped(&'static str),
    #[error("{0} is revoked")]
    Revoked(String),
    #[error("no valid certificate is held for {0}")]
    NoCertificate(String),
    #[error("no key set for {0} came for the key period in question")]
    NoKeySet(String),
    #[error("more than {limit} {what}")]
    TooMany { what: &'static str, limit: usize },
    #[error("the redirect is ignored: {0}")]
    RedirectIgnored(&'static str),
    #[error("none of the KMSs that are acceptable for the {0} is provisioned")]
    NoCommonKms(&'static str),
    #[error("{}: {source}", path.display())]
    File { path: PathBuf, source: io::Error },
    #[error("cannot serve: {0}")]
    Serve(io::Error),
}

impl Error {
    pub(super) fn check_count(found: usize, limit: usize, what: &'static str) -> Result<(), Self> {
        (found <= limit)
            .then_some(())
            .ok_or(Self::TooMany { what, limit })
    }

    pub(super) fn setting<C: ToString>(field: &'static str) -> impl FnOnce(C) -> Self {
        move |cause| Self::Setting {
            field,
            cause: cause.to_string(),
        }
    }

    pub(super) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        let path = path.into();
        |source| Self::File { path, source }
    }
}
