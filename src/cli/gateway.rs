//! Finds a gateway's address and token the way the gateway itself does.

use std::{
    io::ErrorKind,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpStream},
    path::PathBuf,
    time::Duration,
};

use serde::Deserialize;

use crate::{
    api::{AccessPolicy, ApiSettings},
    cli::Failure,
    client::{Client, Credentials, socket_address},
    config::{Config, Source},
};

/// [`Config`] keeps only the tokens' digests.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Document {
    api: InlineTokens,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct InlineTokens {
    token: Option<String>,
    read_token: Option<String>,
}

/// Where a running gateway is, and how to be let in. What the flags leave open comes from the file and
/// the environment.
#[derive(clap::Args)]
#[command(next_help_heading = "The gateway")]
pub(super) struct GatewayArgs {
    /// Take the API's address and token from this configuration
    #[arg(long, short, value_name = "FILE", env = "MCX_CONFIG")]
    config: Option<PathBuf>,
    /// The API [default: the configured one, or http://127.0.0.1:8470]
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    credentials: Credentials,
}

/// Which of a configuration's tokens a command needs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

impl GatewayArgs {
    pub(super) fn client(&self, access: Access) -> Result<Client, Failure> {
        let mut credentials = self.credentials.clone();
        let has_token = credentials.token.is_some() || credentials.token_file.is_some();
        if let (Some(url), true) = (&self.url, has_token) {
            return Client::new(url, &credentials).map_err(Failure::input);
        }
        let source = Source::read(self.config.as_deref())?;
        let Config { api, gateway, .. } = Config::from_source(&source)?;
        let url = self.url.clone().map_or_else(|| url_of(&api), Ok)?;
        if !has_token {
            let inline = source.deserialize::<Document>()?.api;
            let has_read_token = inline.read_token.is_some() || api.read_token_file.is_some();
            (credentials.token, credentials.token_file) =
                if has_read_token && access == Access::Read {
                    (inline.read_token, api.read_token_file)
                } else {
                    let generated = AccessPolicy::generated_token_path(&gateway.state.dir);
                    (inline.token, api.token_file.or(Some(generated)))
                };
        }
        Client::new(&url, &credentials).map_err(|cause| {
            // A gateway that has never run has made no token file.
            if !has_token && is_closed(&url) {
                return Failure::other(format!("no gateway is running at {url}"));
            }
            let hint = if has_token || self.config.is_some() {
                ""
            } else {
                "; give --config, --token or --token-file"
            };
            Failure::input(format!("{cause}{hint}"))
        })
    }
}

fn is_closed(url: &str) -> bool {
    let connect = |address| TcpStream::connect_timeout(&address, Duration::from_secs(2));
    let connected = socket_address(url).and_then(connect);
    connected.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

fn url_of(api: &ApiSettings) -> Result<String, Failure> {
    let mut address = api.listen.0;
    match address.ip() {
        _ if address.port() == 0 => {
            return Err(Failure::input(
                "api.listen leaves the port to the system; give --url",
            ));
        }
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let scheme = if api.tls_certificate.is_some() {
        "https"
    } else {
        "http"
    };
    Ok(format!("{scheme}://{address}"))
}
