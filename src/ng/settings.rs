//! The `[ng]` settings.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::Deserialize;

use crate::control::{
    Error,
    settings::Destination,
    spec::{Parsed, one_or_many},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct NgSettings {
    pub listen: Parsed<SocketAddr>,
    /// A side that names no key is a clear hop.
    pub allow_clear: bool,
    /// The networks that commands are taken from. If it is empty, only loopback.
    #[serde(deserialize_with = "one_or_many")]
    pub allowed_sources: Vec<Destination>,
}

impl Default for NgSettings {
    fn default() -> Self {
        Self {
            listen: Parsed((Ipv4Addr::LOCALHOST, 2223).into()),
            allow_clear: false,
            allowed_sources: Vec::new(),
        }
    }
}

impl NgSettings {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        if !self.listen.0.ip().to_canonical().is_loopback() && self.allowed_sources.is_empty() {
            let rule = "ng has no authentication, so off loopback it needs allowed_sources: the addresses of your SIP proxies";
            return Err(Error::invalid("listen", rule));
        }
        Ok(())
    }

    pub(super) fn admits(&self, source: IpAddr) -> bool {
        let source = source.to_canonical();
        if self.allowed_sources.is_empty() {
            return source.is_loopback();
        }
        let mut networks = self.allowed_sources.iter();
        networks.any(|network| network.0.contains(&source))
    }
}
