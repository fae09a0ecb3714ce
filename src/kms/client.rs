//! A blocking HTTPS client for one KMS.

use std::{path::PathBuf, time::Duration};

use ureq::{
    Agent, Proxy, ProxyProtocol,
    config::Config,
    http::{HeaderValue, Uri, header},
    unversioned::{
        resolver::DefaultResolver,
        transport::{ConnectProxyConnector, Connector, TcpConnector},
    },
};
use zeroize::Zeroizing;

use super::{Error, Request, Response, Session, connector::TlsConnector, request::ROOT_PATH};
use crate::{
    keys::UnixMillis,
    text,
    xmlsec::{MAX_SIZE, write::printable},
};

/// The files that these name are read for each request, so they can be renewed at any time.
#[derive(Clone)]
pub(crate) struct ClientSettings {
    /// `https://host[:port]`, and any path that precedes the standard one.
    pub url: String,
    pub token: AccessToken,
    /// The PEM certificates to trust, as CAs or as the KMS's own. Nothing else is trusted, so name
    /// the system's bundle if need be.
    pub ca_file: PathBuf,
    pub identity: Option<ClientIdentity>,
    /// `http://[user:password@]host:port` or `https://…`. The environment is never read.
    pub proxy: Option<Zeroizing<String>>,
    /// For a whole exchange.
    pub timeout: Duration,
}

/// Where the bearer token comes from.
#[derive(Clone)]
pub(crate) enum AccessToken {
    Fixed(Zeroizing<String>),
    File(PathBuf),
}

/// The PEM files of a client certificate, which may be one and the same.
#[derive(Clone)]
pub(crate) struct ClientIdentity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Client {
    settings: ClientSettings,
    config: Config,
    base: String,
}

/// What a KMS has sent back.
struct Answer {
    status: u16,
    /// Every `WWW-Authenticate` header, joined.
    challenge: String,
    body: Zeroizing<Vec<u8>>,
}

impl Client {
    /// Tries every setting and file.
    pub(crate) fn new(settings: &ClientSettings) -> Result<Self, Error> {
        settings.token.read()?;
        let base = base_url(&settings.url)?;
        let proxy = settings.proxy.as_deref().map(|url| proxy(url));
        let config = Agent::config_builder()
            .proxy(proxy.transpose()?)
            .https_only(true)
            .max_redirects(0)
            .max_idle_connections(0)
            .http_status_as_error(false)
            .timeout_global(Some(settings.timeout))
            .user_agent("mcx-gateway")
            .build();
        let client = Self {
            settings: settings.clone(),
            config,
            base,
        };
        client.agent()?;
        Ok(client)
    }

    pub(crate) fn send(
        &self,
        session: &Session,
        request: &Request,
        now: UnixMillis,
    ) -> Result<Response, Error> {
        let (sent, body) = session.prepare(&self.base, request, now)?;
        let token = self.settings.token.read()?;
        let mut answer =
            post(&self.agent()?, &sent.url, &token, &body).map_err(|error| match error {
                ureq::Error::BodyExceedsLimit(_) => Error::TooMany {
                    what: "octets in the KMS's answer",
                    limit: MAX_SIZE,
                },
                other => Error::Transport(printable(&other.to_string())),
            })?;
        // An explanation that repeats the token would carry it into the log.
        if answer.status >= 300 && String::from_utf8_lossy(&answer.body).contains(token.as_str()) {
            answer.body.clear();
        }
        match session.interpret(&sent, answer.status, &answer.body) {
            Err(refusal) if matches!(answer.status, 401 | 403) && !answer.challenge.is_empty() => {
                Err(Error::Challenged {
                    status: answer.status,
                    refusal: Box::new(refusal),
                    challenge: printable(&answer.challenge.replace(token.as_str(), "<token>")),
                })
            }
            outcome => outcome,
        }
    }

    fn agent(&self) -> Result<Agent, Error> {
        let tls = TlsConnector::new(&self.settings.ca_file, self.settings.identity.as_ref())?;
        let connector =
            ().chain(ConnectProxyConnector::default())
                .chain(TcpConnector::default())
                .chain(tls);
        Ok(Agent::with_parts(
            self.config.clone(),
            connector,
            DefaultResolver::default(),
        ))
    }
}

impl AccessToken {
    fn read(&self) -> Result<Zeroizing<String>, Error> {
        let (field, token) = match self {
            Self::Fixed(token) => ("token", Ok(Zeroizing::new(token.trim().to_owned()))),
            Self::File(path) => ("token_file", text::read_secret(path)),
        };
        let token = token.map_err(Error::setting(field))?;
        if token.is_empty() || !token.bytes().all(|octet| octet.is_ascii_graphic()) {
            let rule = "the KMS token must be printable ASCII without spaces";
            return Err(Error::setting(field)(rule));
        }
        Ok(token)
    }
}

fn post(agent: &Agent, url: &str, token: &str, body: &str) -> Result<Answer, ureq::Error> {
    let bearer = Zeroizing::new(format!("Bearer {token}"));
    let mut bearer = HeaderValue::from_str(&bearer).map_err(ureq::http::Error::from)?;
    bearer.set_sensitive(true);
    let mut request = agent.post(url).header(header::AUTHORIZATION, bearer);
    if !body.is_empty() {
        request = request.content_type("application/xml");
    }
    let mut response = request.send(body)?;
    let body = response
        .body_mut()
        .with_config()
        .limit(MAX_SIZE as u64)
        .read_to_vec()?;
    let challenges = response.headers().get_all(header::WWW_AUTHENTICATE).iter();
    let challenges: Vec<_> = challenges
        .map(|value| String::from_utf8_lossy(value.as_bytes()))
        .collect();
    Ok(Answer {
        status: response.status().as_u16(),
        challenge: challenges.join(", "),
        body: Zeroizing::new(body),
    })
}

fn base_url(url: &str) -> Result<String, Error> {
    let base = url.trim().trim_end_matches('/').trim_end_matches(ROOT_PATH);
    let secure = base
        .parse()
        .is_ok_and(|uri: Uri| uri.scheme_str() == Some("https"));
    if !secure || base.contains(['@', '?', '#']) {
        return Err(Error::setting("url")(
            "the KMS's URL must have the form https://host[:port][/path]",
        ));
    }
    Ok(base.into())
}

fn proxy(url: &str) -> Result<Proxy, Error> {
    Proxy::new(url.trim())
        .ok()
        .filter(|proxy| matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https))
        .ok_or("the proxy's URL must have the form http://host:port")
        .map_err(Error::setting("proxy"))
}
