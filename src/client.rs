//! A blocking client of the API, for the commands that talk to a running gateway.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket},
    path::PathBuf,
    time::Duration,
};

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::{
    Agent,
    http::{Method, Request, Uri, header, request::Builder},
};
use zeroize::Zeroizing;

use crate::{
    api::AccessPolicy,
    config::{Config, Source},
    text, tls,
};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: u64 = 256 << 20;
const CONNECTIONS: usize = 64;

/// A name as one segment of a path, or as a value in a query.
pub(crate) fn escaped(name: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(name, RESERVED).to_string()
}

/// How to be let in.
#[derive(Clone, Default, clap::Args)]
pub struct Credentials {
    /// The API's token [default: the one that a gateway with no configuration has made]
    #[arg(long, env = "MCX_API_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE", env = "MCX_API_TOKEN_FILE")]
    pub token_file: Option<PathBuf>,
    /// For https: the certificate, in PEM form, that signed the gateway's
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// For https: a client certificate and its private key, in one PEM file
    #[arg(long, value_name = "FILE")]
    pub identity: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("{0}")]
    Setup(String),
    #[error("cannot reach the gateway at {url}: {cause}")]
    Unreachable { url: String, cause: String },
    #[error("the gateway answered {request} with {status}: {}", reason_in(.problem))]
    Refused {
        request: String,
        status: u16,
        problem: Value,
    },
}

/// The `detail` of a problem document, made safe for a terminal.
pub(crate) fn reason_in(problem: &Value) -> String {
    let detail = problem["detail"].as_str().unwrap_or("no reason");
    detail.replace(char::is_control, " ")
}

#[derive(Clone)]
pub struct Client {
    agent: Agent,
    url: String,
    authorization: Zeroizing<String>,
}

impl Client {
    pub fn new(url: &str, credentials: &Credentials) -> Result<Self, ClientError> {
        let url = if url.contains("://") {
            url.trim_end_matches('/').to_owned()
        } else {
            format!("http://{url}")
        };
        if url.starts_with("https") && credentials.ca.is_none() {
            return Err(ClientError::Setup("an https address needs --ca".into()));
        }
        let config = tls::direct_agent(CONNECTIONS)
            // Well within the time for which the gateway keeps an idle connection.
            .max_idle_age(Duration::from_secs(3))
            .timeout_global(Some(TIMEOUT))
            .tls_config(
                tls::client_config(
                    credentials.ca.as_deref(),
                    credentials.identity.as_deref().map(|both| (both, both)),
                )
                .map_err(ClientError::Setup)?,
            );
        let token = credentials.token().map_err(ClientError::Setup)?;
        // The HTTP library takes only ASCII in this header. The gateway knows this form too.
        let token = if token.is_ascii() {
            token
        } else {
            const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
            utf8_percent_encode(&token, ESCAPED).to_string().into()
        };
        Ok(Self {
            agent: config.build().into(),
            url,
            authorization: format!("Bearer {}", *token).into(),
        })
    }

    pub fn with_token(url: &str, token: &str) -> Result<Self, ClientError> {
        Self::new(
            url,
            &Credentials {
                token: Some(token.into()),
                ..Credentials::default()
            },
        )
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The address of this host from which the API is reached.
    pub(crate) fn own_address(&self) -> Result<IpAddr, ClientError> {
        let find = || {
            let api = socket_address(&self.url)?;
            let any = match api {
                SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
                SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
            };
            // Connecting a UDP socket sends nothing.
            let socket = UdpSocket::bind((any, 0))?;
            socket.connect(api)?;
            socket.local_addr()
        };
        find()
            .map(|own| own.ip())
            .map_err(|cause| ClientError::Unreachable {
                url: self.url.clone(),
                cause: cause.to_string(),
            })
    }

    /// A secret that every holder of the same token gets for the same `label`.
    pub(crate) fn derive_secret(&self, label: &str) -> [u8; 16] {
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, self.authorization.as_bytes());
        let tag = ring::hmac::sign(&key, label.as_bytes());
        std::array::from_fn(|position| tag.as_ref()[position])
    }

    pub fn get(&self, path: &str) -> Result<Value, ClientError> {
        self.json(Method::GET, path, &Value::Null)
    }

    pub fn put(&self, path: &str, body: &Value) -> Result<Value, ClientError> {
        self.json(Method::PUT, path, body)
    }

    /// A `PUT` that is refused with 412 if the resource exists.
    pub fn create(&self, path: &str, body: &Value) -> Result<Value, ClientError> {
        let request = Request::builder().header(header::IF_NONE_MATCH, "*");
        self.send(request, Method::PUT, path, body)
            .map(json_or_text)
    }

    pub fn patch(&self, path: &str, body: &Value) -> Result<Value, ClientError> {
        self.json(Method::PATCH, path, body)
    }

    pub fn post(&self, path: &str, body: &Value) -> Result<Value, ClientError> {
        self.json(Method::POST, path, body)
    }

    pub fn delete(&self, path: &str) -> Result<Value, ClientError> {
        self.json(Method::DELETE, path, &Value::Null)
    }

    /// By series, like `mcx_packets_dropped_total{reason="replayed"}`.
    pub fn metrics(&self) -> Result<BTreeMap<String, f64>, ClientError> {
        let text = self.send(Request::builder(), Method::GET, "/metrics", &Value::Null)?;
        let samples = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        Ok(samples
            .filter_map(|(series, value)| Some((series.to_owned(), value.parse().ok()?)))
            .collect())
    }

    fn json(&self, method: Method, path: &str, body: &Value) -> Result<Value, ClientError> {
        self.send(Request::builder(), method, path, body)
            .map(json_or_text)
    }

    fn send(
        &self,
        request: Builder,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<String, ClientError> {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let unreachable = |cause: ureq::Error| ClientError::Unreachable {
            url: self.url.clone(),
            cause: cause.to_string(),
        };
        let request = request
            .method(&method)
            .uri(format!("{}{path}", self.url))
            .header("authorization", self.authorization.as_str());
        let request = request
            .header("content-type", "application/json")
            .body(body)
            .map_err(|error| ClientError::Setup(format!("bad address or token: {error}")))?;
        let mut response = self.agent.run(request).map_err(unreachable)?;
        let text = response
            .body_mut()
            .with_config()
            .limit(MAX_REPLY_BYTES)
            .read_to_string()
            .map_err(unreachable)?;
        if response.status().is_success() {
            return Ok(text);
        }
        let problem = serde_json::from_str(&text).unwrap_or_default();
        Err(ClientError::Refused {
            request: format!("{method} {path}"),
            status: response.status().as_u16(),
            problem,
        })
    }
}

/// The host and port of an API's URL.
pub(crate) fn socket_address(url: &str) -> io::Result<SocketAddr> {
    let uri: Uri = url.parse().map_err(io::Error::other)?;
    let default_port = if uri.scheme_str() == Some("https") {
        443
    } else {
        80
    };
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let mut found = (host, uri.port_u16().unwrap_or(default_port)).to_socket_addrs()?;
    found.next().ok_or_else(|| io::ErrorKind::NotFound.into())
}

fn json_or_text(text: String) -> Value {
    serde_json::from_str(&text).unwrap_or(Value::String(text))
}

impl Credentials {
    fn token(&self) -> Result<Zeroizing<String>, String> {
        match (&self.token, &self.token_file) {
            (Some(token), _) => Ok(token.trim().to_owned().into()),
            (None, Some(path)) => text::read_secret(path),
            (None, None) => {
                let config = Source::read(None)
                    .and_then(|source| Config::from_source(&source))
                    .map_err(|error| error.to_string())?;
                text::read_secret(&AccessPolicy::generated_token_path(
                    &config.gateway.state.dir,
                ))
                .map_err(|cause| format!("give --token or --token-file ({cause})"))
            }
        }
    }
}
