//! A blocking HTTPS client for one KMS.

use std::{path::PathBuf, time::Duration};

use ureq::{
    Agent, Proxy, ProxyProtocol,
    http::{HeaderValue, Uri, header},
};
use zeroize::Zeroizing;

use super::{Error, Request, Response, Session, request::ROOT_PATH};
use crate::{
    keys::UnixMillis,
    tls,
    xmlsec::{MAX_SIZE, write::printable},
};

pub(crate) struct ClientSettings {
    /// `https://host[:port]`, and any path that precedes the standard one.
    pub url: String,
    pub token: Zeroizing<String>,
    /// The PEM certificates to trust. Nothing else is, so name the system's bundle if need be.
    pub ca_file: PathBuf,
    /// `http://[user:password@]host:port` or `https://…`. The environment is never read.
    pub proxy: Option<Zeroizing<String>>,
    /// For a whole exchange.
    pub timeout: Duration,
}

#[derive(Clone)]
pub(crate) struct Client {
    agent: Agent,
    base: String,
    token: Zeroizing<String>,
}

impl Client {
    pub(crate) fn new(settings: &ClientSettings) -> Result<Self, Error> {
        let token = settings.token.trim();
        if token.is_empty() || !token.bytes().all(|octet| octet.is_ascii_graphic()) {
            return Err(Error::Settings(
                "the KMS token must be printable ASCII without spaces",
            ));
        }
        let base = base_url(&settings.url)?;
        let tls = tls::client_config(Some(&settings.ca_file), None).map_err(Error::Tls)?;
        let config = Agent::config_builder()
            .tls_config(tls)
            .proxy(
                settings
                    .proxy
                    .as_deref()
                    .map(|url| proxy(url))
                    .transpose()?,
            )
            .https_only(true)
            .max_redirects(0)
            .max_idle_connections(0)
            .http_status_as_error(false)
            .timeout_global(Some(settings.timeout))
            .user_agent("mcx-gateway")
            .build();
        Ok(Self {
            agent: config.new_agent(),
            base,
            token: Zeroizing::new(token.into()),
        })
    }

    pub(crate) fn send(
        &self,
        session: &Session,
        request: &Request,
        now: UnixMillis,
    ) -> Result<Response, Error> {
        let (sent, body) = session.prepare(&self.base, request, now)?;
        let (status, mut answer) = self.post(&sent.url, &body).map_err(|error| match error {
            ureq::Error::BodyExceedsLimit(_) => Error::TooMany {
                what: "octets in the KMS's answer",
                limit: MAX_SIZE,
            },
            other => Error::Transport(printable(&other.to_string())),
        })?;
        // An explanation that repeats the token would carry it into the log.
        if status >= 300 && String::from_utf8_lossy(&answer).contains(self.token.as_str()) {
            answer.clear();
        }
        session.interpret(&sent, status, &answer)
    }

    fn post(&self, url: &str, body: &str) -> Result<(u16, Zeroizing<Vec<u8>>), ureq::Error> {
        let bearer = Zeroizing::new(format!("Bearer {}", *self.token));
        let mut bearer = HeaderValue::from_str(&bearer).map_err(ureq::http::Error::from)?;
        bearer.set_sensitive(true);
        let mut request = self.agent.post(url).header(header::AUTHORIZATION, bearer);
        if !body.is_empty() {
            request = request.content_type("application/xml");
        }
        let mut response = request.send(body)?;
        let answer = response
            .body_mut()
            .with_config()
            .limit(MAX_SIZE as u64)
            .read_to_vec()?;
        Ok((response.status().as_u16(), Zeroizing::new(answer)))
    }
}

fn base_url(url: &str) -> Result<String, Error> {
    let base = url.trim().trim_end_matches('/').trim_end_matches(ROOT_PATH);
    let secure = base
        .parse()
        .is_ok_and(|uri: Uri| uri.scheme_str() == Some("https"));
    if !secure || base.contains(['@', '?', '#']) {
        return Err(Error::Settings(
            "the KMS's URL must have the form https://host[:port][/path]",
        ));
    }
    Ok(base.into())
}

fn proxy(url: &str) -> Result<Proxy, Error> {
    Proxy::new(url.trim())
        .ok()
        .filter(|proxy| matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https))
        .ok_or(Error::Settings(
            "the proxy's URL must have the form http://host:port",
        ))
}
