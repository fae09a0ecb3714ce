//! Finds a gateway's address and token the way the gateway itself does.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
};

use serde::Deserialize;

use crate::{
    api::{AccessPolicy, ApiSettings},
    cli::Failure,
    client::{Client, Credentials},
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

/// What the flags leave open comes from the file and the environment.
pub(super) fn client(
    file: Option<&Path>,
    url: Option<String>,
    mut credentials: Credentials,
) -> Result<Client, Failure> {
    let has_token = credentials.token.is_some() || credentials.token_file.is_some();
    if let (Some(url), true) = (&url, has_token) {
        return Client::new(url, &credentials).map_err(Failure::input);
    }
    let source = Source::read(file)?;
    let Config { api, gateway, .. } = Config::from_source(&source)?;
    let url = url.map_or_else(|| url_of(&api), Ok)?;
    if !has_token {
        let inline = source.deserialize::<Document>()?.api;
        (credentials.token, credentials.token_file) =
            if inline.read_token.is_some() || api.read_token_file.is_some() {
                (inline.read_token, api.read_token_file)
            } else {
                let generated = AccessPolicy::generated_token_path(&gateway.state.dir);
                (inline.token, api.token_file.or(Some(generated)))
            };
    }
    Client::new(&url, &credentials).map_err(|cause| {
        let hint = if has_token || file.is_some() {
            ""
        } else {
            "; give --config, --token or --token-file"
        };
        Failure::input(format!("{cause}{hint}"))
    })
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
