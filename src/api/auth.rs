//! Access control: tokens, TLS and client certificates.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::{
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::Next,
    response::Response,
};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

use super::{Api, ApiSettings, Token, forward::Relayed, problem::Problem, server::Client};
use crate::{
    control::{Error, spec::Parsed},
    store::create_private,
    text, tls,
};

#[derive(Clone)]
pub(crate) struct AccessPolicy {
    /// With none, nothing can be changed.
    token: Option<Token>,
    read_token: Option<Token>,
    pub(super) tls: Option<TlsAcceptor>,
    pub(super) max_body_bytes: usize,
    pub(super) max_connections: usize,
    pub(super) timeout: Duration,
}

impl AccessPolicy {
    /// Reads the files that `settings` name.
    pub(crate) fn new(settings: &ApiSettings) -> Result<Self, Error> {
        let token = either("token", &settings.token, &settings.token_file)?;
        let read_token = either(
            "read_token",
            &settings.read_token,
            &settings.read_token_file,
        )?;
        if token.is_some() && token == read_token {
            return Err(Error::invalid("read_token", "must differ from token"));
        }
        Ok(Self {
            token,
            read_token,
            tls: server_config(settings)?.map(|config| Arc::new(config).into()),
            max_body_bytes: settings.max_body_bytes,
            max_connections: settings.max_connections,
            timeout: Duration::from_secs(settings.timeout_s.into()),
        })
    }

    /// Where the token is kept when none is configured.
    pub(crate) fn generated_token_path(state: &Path) -> PathBuf {
        state.join("api-token")
    }

    /// Falls back on a token that only the daemon's own user can read, and makes it if need be.
    pub(crate) fn or_generated_token(mut self, state: &Path) -> Result<Self, Error> {
        if self.token.is_none() {
            let path = Self::generated_token_path(state);
            if !path.exists() {
                let token = Zeroizing::new(hex::encode(rand::random::<[u8; 24]>()));
                create_private(&path, &token).map_err(|error| {
                    Error::invalid(
                        "token",
                        format!("cannot create {}: {error}", path.display()),
                    )
                })?;
            }
            tracing::info!(file = %path.display(), "no api.token is configured, so the API takes the one in this file");
            self.token = either("token", &None, &Some(path))?;
        }
        Ok(self)
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// The token in a header. A client that can send only ASCII may percent-encode one of ours.
    fn identify(&self, octets: &[u8]) -> Token {
        let decoded = Zeroizing::new(percent_encoding::percent_decode(octets).collect::<Vec<_>>());
        let token = Token::offered(&decoded);
        if !decoded.is_ascii() && self.admits(&token).is_some() {
            return token;
        }
        Token::offered(octets)
    }

    /// The settings whose token is short enough to be guessed.
    pub(crate) fn short_tokens(&self) -> impl Iterator<Item = &'static str> {
        let tokens = [
            ("api.token", &self.token),
            ("api.read_token", &self.read_token),
        ];
        let short = tokens
            .into_iter()
            .filter(|(_, token)| token.as_ref().is_some_and(Token::is_short));
        short.map(|(setting, _)| setting)
    }

    /// Whether the holder of `offered` may change things, or `None` if it is no token of ours.
    pub(super) fn admits(&self, offered: &Token) -> Option<bool> {
        let [writes, reads] =
            [&self.token, &self.read_token].map(|token| token.as_ref() == Some(offered));
        (writes | reads).then_some(writes)
    }
}

/// Browsers never add this header by themselves, so a web page cannot ride on it.
pub(super) async fn authorize(
    State(api): State<Api>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let header = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
    let offered = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
        .map(|(_, token)| api.access().identify(token.trim_ascii()));
    let is_peer = api
        .peers
        .as_ref()
        .is_some_and(|peers| offered.as_ref() == Some(&peers.token));
    let admits = |token: &Token| api.access().admits(token).or(is_peer.then_some(true));
    let Some((may_write, token)) = offered.and_then(|token| Some((admits(&token)?, token))) else {
        return Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            "send the API's token as \"Authorization: Bearer TOKEN\"",
        ));
    };
    if let Some(client) = request.extensions().get::<Arc<Client>>() {
        client.authenticated.store(true, Relaxed);
        client.may_write.fetch_or(may_write, Relaxed);
    }
    if !may_write && !request.method().is_safe() {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "read_only",
            "this token may only read",
        ));
    }
    if is_peer {
        request.extensions_mut().insert(Relayed);
    }
    request.extensions_mut().insert(token);
    Ok(next.run(request).await)
}

fn either(
    field: &str,
    inline: &Option<Parsed<Token>>,
    file: &Option<PathBuf>,
) -> Result<Option<Token>, Error> {
    let Some(path) = file else {
        return Ok(inline.clone().map(|token| token.0));
    };
    let refuse = |cause: String| Error::invalid(&format!("{field}_file"), cause);
    if inline.is_some() {
        return Err(refuse(format!("give either this or {field}")));
    }
    text::read_secret(path)
        .map_err(refuse)?
        .parse()
        .map(Some)
        .map_err(|cause| refuse(format!("{}: {cause}", path.display())))
}

fn server_config(settings: &ApiSettings) -> Result<Option<ServerConfig>, Error> {
    let (certificate, key) = match (&settings.tls_certificate, &settings.tls_key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (None, None) if settings.tls_client_ca.is_none() => return Ok(None),
        (None, _) => return Err(Error::invalid("tls_certificate", "TLS needs a certificate")),
        (_, None) => {
            return Err(Error::invalid(
                "tls_key",
                "TLS needs the certificate's private key",
            ));
        }
    };
    let provider = tls::provider();
    let clients = match &settings.tls_client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(pem::<CertificateDer>(
                "tls_client_ca",
                path,
                "certificate",
            )?);
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build();
            verifier.map_err(|error| Error::invalid("tls_client_ca", error))?
        }
    };
    let chain = pem("tls_certificate", certificate, "certificate")?;
    let key = pem::<PrivateKeyDer>("tls_key", key, "unencrypted private key")?.remove(0);
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| {
        builder
            .with_client_cert_verifier(clients)
            .with_single_cert(chain, key)
    });
    config.map(Some).map_err(|error| {
        Error::invalid(
            "tls_key",
            format!("does not go with tls_certificate: {error}"),
        )
    })
}

fn pem<T: PemObject>(field: &str, path: &Path, what: &str) -> Result<Vec<T>, Error> {
    tls::read_pem(path, what).map_err(|cause| Error::invalid(field, cause))
}
