//! The client for the other nodes' APIs.

use std::{io, sync::Arc, time::Duration};

use axum::{
    http::{Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use tokio::{sync::Semaphore, task::spawn_blocking};
use ureq::{Agent, Timeout, tls::TlsConfig};

use crate::{
    api::{ApiSettings, Token, extract::Precondition},
    cluster::{ClusterSettings, store::Cluster},
    control::{Error, ErrorKind},
    tls,
};

/// Names the client that a relayed request came from, for the audit log.
pub(in crate::api) const CLIENT_HEADER: &str = "mcx-client";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// A little more than a node takes to give a change up.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(40);
/// Each takes one of the runtime's 512 blocking threads.
const MAX_REQUESTS: usize = 256;
const MAX_REPLY_BYTES: u64 = 256 << 20;

pub struct Peers {
    pub(in crate::api) cluster: Arc<Cluster>,
    /// What the other nodes present to this one.
    pub(in crate::api) token: Token,
    agent: Agent,
    permits: Arc<Semaphore>,
}

/// A request as it is sent on.
#[derive(Clone)]
pub(super) struct ForwardedRequest {
    pub method: Method,
    /// With its query.
    pub path: String,
    pub client: String,
    pub precondition: Precondition,
    pub body: Bytes,
}

impl Peers {
    /// Reads the files for TLS between nodes. Where clients need a certificate, a node shows its own.
    pub fn tls(api: &ApiSettings, cluster: &ClusterSettings) -> Result<TlsConfig, Error> {
        let refuse = |field, cause: &str| Err(Error::invalid(field, cause).under(["cluster"]));
        if api.tls_certificate.is_some() && cluster.api_ca.is_none() {
            return refuse(
                "api_ca",
                "with TLS on the API, give the certificate that signed the other nodes'",
            );
        }
        if cluster.floating && api.listen.0.ip().is_unspecified() && cluster.api_url.is_none() {
            return refuse(
                "api_url",
                "api.listen is a wildcard and the media address floats, so say where other nodes reach this one",
            );
        }
        let identity = api.tls_certificate.as_deref().zip(api.tls_key.as_deref());
        let identity = identity.filter(|_| api.tls_client_ca.is_some());
        tls::client_config(cluster.api_ca.as_deref(), identity)
            .map_err(|cause| Error::invalid("api_ca", cause).under(["cluster"]))
    }

    pub fn new(cluster: Arc<Cluster>, tls: TlsConfig) -> Self {
        let config = tls::direct_agent(MAX_REQUESTS / 4)
            // Within the shortest time for which a node keeps an idle connection.
            .max_idle_age(Duration::from_millis(800))
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .tls_config(tls);
        Self {
            token: Token::offered(cluster.token().0.as_bytes()),
            cluster,
            agent: config.build().into(),
            permits: Arc::new(Semaphore::new(MAX_REQUESTS)),
        }
    }

    /// Waits until this node knows of every change that any node has acknowledged.
    pub(super) async fn catch_up(&self) -> Result<(), Error> {
        let cluster = self.cluster.clone();
        let caught_up = spawn_blocking(move || cluster.catch_up()).await;
        Ok(caught_up.map_err(unavailable)??)
    }

    /// The other nodes that have calls, alive or not.
    pub(super) fn other_holders(&self) -> Vec<String> {
        let view = self.cluster.view();
        let holders = view.holders().map(|(name, _)| name.to_owned());
        holders.filter(|name| name != view.name()).collect()
    }

    pub(super) async fn forward(
        &self,
        node: &str,
        forwarded: ForwardedRequest,
    ) -> Result<Response, Error> {
        let name = node.split('/').next().unwrap_or(node).to_owned();
        let gone = move |name: &str| {
            let cause =
                format!("the node {name:?} is gone, and its calls are about to move; try again");
            Error::new(ErrorKind::Contended, cause)
        };
        let entry = self.cluster.view().nodes().get(node).cloned();
        let (api, token) = entry
            .and_then(|it| Some((it.api?, it.token)))
            .ok_or_else(|| gone(&name))?;
        let timeout = if forwarded.method.is_safe() {
            READ_TIMEOUT
        } else {
            CHANGE_TIMEOUT
        };
        let mut request = Request::builder()
            .method(forwarded.method)
            .uri(format!("{api}{}", forwarded.path))
            .header(header::AUTHORIZATION, format!("Bearer {}", *token.0))
            .header(CLIENT_HEADER, forwarded.client);
        if forwarded.precondition == Precondition::CreateOnly {
            request = request.header(header::IF_NONE_MATCH, "*");
        }
        let busy = |_| unavailable("too many requests are waiting for other nodes");
        let permit = self.permits.clone().try_acquire_owned().map_err(busy)?;
        let agent = self.agent.clone();
        let exchange = move || {
            let _permit = permit;
            let request = agent.configure_request(request.body(&forwarded.body[..])?);
            let (head, mut body) = agent
                .run(request.timeout_global(Some(timeout)).build())?
                .into_parts();
            Ok((
                head,
                body.with_config().limit(MAX_REPLY_BYTES).read_to_vec()?,
            ))
        };
        match spawn_blocking(exchange).await.map_err(unavailable)? {
            Ok((head, _)) if head.status == StatusCode::UNAUTHORIZED => Err(unavailable(format!(
                "{api} does not answer as the node {name:?}; check its cluster.api_url"
            ))),
            Ok((head, body)) => {
                let mut response = (head.status, axum::body::Body::from(body)).into_response();
                for name in [header::CONTENT_TYPE, header::RETRY_AFTER, header::ALLOW] {
                    let value = head.headers.get(&name).cloned();
                    response
                        .headers_mut()
                        .extend(value.map(|value| (name, value)));
                }
                Ok(response)
            }
            Err(ureq::Error::Io(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                Err(gone(&name))
            }
            Err(error @ ureq::Error::Timeout(Timeout::Connect)) => Err(unavailable(format!(
                "cannot reach the node {name:?}: {error}"
            ))),
            Err(error) => Err(unavailable(format!(
                "the node {name:?} did not answer ({error}); the request may still take effect"
            ))),
        }
    }
}

pub(super) fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unavailable, cause)
}
