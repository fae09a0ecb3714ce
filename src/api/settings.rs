//! The `[api]` settings.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    str::FromStr,
};

use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::control::{
    Error,
    spec::{Parsed, within},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct ApiSettings {
    pub listen: Parsed<SocketAddr>,
    pub token: Option<Parsed<Token>>,
    pub token_file: Option<PathBuf>,
    pub read_token: Option<Parsed<Token>>,
    pub read_token_file: Option<PathBuf>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_client_ca: Option<PathBuf>,
    pub allow_insecure_remote_access: bool,
    pub max_body_bytes: usize,
    pub max_connections: usize,
    pub timeout_s: u32,
}

impl Default for ApiSettings {
    fn default() -> Self {
        Self {
            listen: Parsed((Ipv4Addr::LOCALHOST, 8470).into()),
            token: None,
            token_file: None,
            read_token: None,
            read_token_file: None,
            tls_certificate: None,
            tls_key: None,
            tls_client_ca: None,
            allow_insecure_remote_access: false,
            max_body_bytes: 4 << 20,
            max_connections: 1024,
            timeout_s: 10,
        }
    }
}

impl ApiSettings {
    pub fn validate(&self) -> Result<(), Error> {
        let has_token = self.token.is_some() || self.token_file.is_some();
        let is_remote = !self.listen.0.ip().to_canonical().is_loopback();
        if is_remote
            && !(has_token && self.tls_certificate.is_some())
            && !self.allow_insecure_remote_access
        {
            let rule = "off loopback the API needs authentication and TLS: set token or token_file, tls_certificate and tls_key, \
                        or else allow_insecure_remote_access = true";
            return Err(Error::invalid("listen", rule));
        }
        within("max_body_bytes", self.max_body_bytes, 1024..=256 << 20)?;
        within("max_connections", self.max_connections, 1..=8192)?;
        within("timeout_s", self.timeout_s, 1..=3600)
    }
}

/// A bearer token. Only its digest is kept, so a comparison reveals neither content nor length.
#[derive(Clone)]
pub struct Token {
    digest: [u8; 32],
    is_short: bool,
}

impl Token {
    const ADVISED_LEN: usize = 16;
    pub(crate) const ADVICE: &str =
        "has under 16 characters and could be guessed; make one with: openssl rand -hex 24";

    pub(super) fn offered(octets: &[u8]) -> Self {
        Self {
            digest: Sha256::digest(octets).into(),
            is_short: octets.len() < Self::ADVISED_LEN,
        }
    }

    pub(super) fn is_short(&self) -> bool {
        self.is_short
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.digest.ct_eq(&other.digest).into()
    }
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.is_empty() || text.len() > 4096 || text.contains(char::is_control) {
            return Err("a token is one line of 1 to 4096 characters");
        }
        Ok(Self::offered(text.as_bytes()))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
