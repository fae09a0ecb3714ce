//! The `[cluster]` settings.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use serde::Deserialize;
use ureq::http::Uri;

use super::{
    clock::SystemClock,
    etcd::{Access, HttpEtcd},
    store::{Options, Site},
};
use crate::{
    control::{
        Error, Settings,
        spec::{Parsed, one_or_many, within},
    },
    text, tls,
};

const MAX_NODE_NAME_LEN: usize = 63;
const MAX_PREFIX_LEN: usize = 64;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct ClusterSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub etcd: Vec<BaseUrl>,
    pub node: String,
    pub prefix: String,
    pub key_file: Option<PathBuf>,
    pub etcd_ca: Option<PathBuf>,
    pub etcd_certificate: Option<PathBuf>,
    pub etcd_key: Option<PathBuf>,
    pub etcd_user: Option<String>,
    pub etcd_password_file: Option<PathBuf>,
    pub allow_insecure_etcd: bool,
    pub api_url: Option<Parsed<BaseUrl>>,
    pub api_ca: Option<PathBuf>,
    pub floating: bool,
    pub lease_s: u32,
    pub timeout_ms: u32,
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            etcd: Vec::new(),
            node: String::new(),
            prefix: "/mcx-gateway/".into(),
            key_file: None,
            etcd_ca: None,
            etcd_certificate: None,
            etcd_key: None,
            etcd_user: None,
            etcd_password_file: None,
            allow_insecure_etcd: false,
            api_url: None,
            api_ca: None,
            floating: false,
            // The least that etcd grants with its default election timeout.
            lease_s: 2,
            timeout_ms: 1_500,
        }
    }
}

impl ClusterSettings {
    pub fn resolve_paths(&mut self, folder: &Path) {
        let paths = [
            &mut self.key_file,
            &mut self.etcd_ca,
            &mut self.etcd_certificate,
            &mut self.etcd_key,
            &mut self.etcd_password_file,
            &mut self.api_ca,
        ];
        for path in paths.into_iter().flatten() {
            *path = folder.join(&path);
        }
    }

    pub fn validate(&self) -> Result<(), Error> {
        let remote = || self.etcd.iter().filter(|url| !url.is_loopback);
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let faults = [
            (
                self.etcd.is_empty(),
                "etcd",
                "give the client URL of at least one etcd member",
            ),
            (
                !self.node.starts_with(|c: char| c.is_ascii_alphanumeric())
                    || !self.node.chars().all(is_plain)
                    || self.node.len() > MAX_NODE_NAME_LEN,
                "node",
                "give this node a name of up to 63 letters, digits, dots, hyphens and underscores that starts with a letter or digit",
            ),
            (
                !self.prefix.ends_with('/') || self.prefix.len() > MAX_PREFIX_LEN,
                "prefix",
                "must end with a slash, and have at most 64 octets",
            ),
            (
                self.key_file.is_none() && remote().next().is_some(),
                "key_file",
                "an etcd off loopback needs a key that all nodes share; make one with `openssl rand -hex 32`",
            ),
            (
                !self.allow_insecure_etcd && remote().any(|url| !url.is_https()),
                "etcd",
                "off loopback etcd needs https, or else allow_insecure_etcd = true",
            ),
            (
                self.etcd_ca.is_none() && self.etcd.iter().any(BaseUrl::is_https),
                "etcd_ca",
                "https needs the certificate that signed etcd's",
            ),
            (
                self.etcd_certificate.is_some() != self.etcd_key.is_some(),
                "etcd_key",
                "give both etcd_certificate and etcd_key, or neither",
            ),
            (
                self.etcd_user.is_some() != self.etcd_password_file.is_some(),
                "etcd_user",
                "give both etcd_user and etcd_password_file, or neither",
            ),
        ];
        if let Some((_, field, fault)) = faults.iter().find(|(found, ..)| *found) {
            return Err(Error::invalid(field, fault));
        }
        within("lease_s", self.lease_s, 2..=300)?;
        within("timeout_ms", self.timeout_ms, 200..=10_000)
    }

    /// Reads the files that are named, apart from the key file.
    pub fn options(&self, settings: &Settings) -> Result<Options, Error> {
        let refuse = |field| move |cause| Error::invalid(field, cause).under(["cluster"]);
        let identity = self
            .etcd_certificate
            .as_deref()
            .zip(self.etcd_key.as_deref());
        tls::client_config(self.etcd_ca.as_deref(), None).map_err(refuse("etcd_ca"))?;
        let tls = tls::client_config(self.etcd_ca.as_deref(), identity);
        let password = self.etcd_password_file.as_deref().map(text::read_secret);
        let password = password.transpose().map_err(refuse("etcd_password_file"))?;
        let network = &settings.network;
        let mut addresses: Vec<_> = network.bind.iter().chain(&network.advertise).collect();
        addresses
            .retain(|&&ip| network.advertise.contains(&ip) || network.advertise_to(ip) == Some(ip));
        addresses.sort();
        addresses.dedup();
        Ok(Options {
            etcd: Box::new(HttpEtcd::new(Access {
                endpoints: self.etcd.iter().map(|url| url.text.clone()).collect(),
                prefix: self.prefix.clone(),
                tls: tls.map_err(refuse("etcd_certificate"))?,
                login: self.etcd_user.clone().zip(password),
                timeout: Duration::from_millis(self.timeout_ms.into()),
            })),
            clock: Box::new(SystemClock),
            node: self.node.clone(),
            key_file: self.key_file.clone(),
            lease_time: Duration::from_secs(self.lease_s.into()),
            site: Site {
                addresses: addresses.into_iter().copied().collect(),
                floating: self.floating,
            },
            state_dir: settings.state.dir.clone(),
        })
    }
}

/// A scheme, a host and a port.
#[derive(Clone, Debug, PartialEq)]
pub struct BaseUrl {
    pub text: String,
    is_loopback: bool,
}

impl BaseUrl {
    fn is_https(&self) -> bool {
        self.text.starts_with("https:")
    }
}

impl FromStr for BaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let uri: Uri = text.trim().parse().ok()?;
            let (scheme, authority) = (uri.scheme_str()?, uri.authority()?);
            let host = authority.host().trim_matches(['[', ']']);
            let is_base = ["http", "https"].contains(&scheme)
                && (uri.path(), uri.query()) == ("/", None)
                && !host.is_empty()
                && !authority.as_str().contains('@');
            is_base.then(|| Self {
                text: format!("{scheme}://{authority}"),
                is_loopback: host == "localhost"
                    || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()),
            })
        };
        parse().ok_or("expected a URL with no path or user, like \"https://192.0.2.1:2379\"")
    }
}
