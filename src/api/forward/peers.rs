//! Sends requests on to the other nodes' APIs.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use rustls::ClientConfig;
use tokio::{sync::Semaphore, task::spawn_blocking};

use super::client::{self, Client, Failure};
use crate::{
    api::{ApiSettings, Token, extract::Precondition},
    cluster::{ClusterSettings, store::Cluster},
    control::{Error, ErrorKind},
};

/// Names the client that a relayed request came from, for the audit log.
pub(in crate::api) const CLIENT_HEADER: &str = "mcx-client";

const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// A little more than a node takes to give a change up.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(40);
/// Each holds a connection, and its reply in memory.
const MAX_REQUESTS: usize = 256;

pub(crate) struct Peers {
    pub(in crate::api) cluster: Arc<Cluster>,
    /// What the other nodes present to this one.
    pub(in crate::api) token: Token,
    client: Arc<Client>,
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
    pub(crate) fn tls(api: &ApiSettings, cluster: &ClusterSettings) -> Result<ClientConfig, Error> {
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
        client::tls_config(cluster.api_ca.as_deref(), identity)
            .map_err(|cause| Error::invalid("api_ca", cause).under(["cluster"]))
    }

    pub(crate) fn new(cluster: Arc<Cluster>, tls: ClientConfig) -> Self {
        Self {
            token: Token::offered(cluster.token().0.as_bytes()),
            cluster,
            client: Arc::new(Client::new(tls)),
            permits: Arc::new(Semaphore::new(MAX_REQUESTS)),
        }
    }

    /// Waits until this node knows of every change that any node has acknowledged.
    pub(in crate::api) async fn catch_up(&self) -> Result<(), Error> {
        let cluster = self.cluster.clone();
        let caught_up = spawn_blocking(move || cluster.catch_up()).await;
        Ok(caught_up.map_err(Error::unavailable)??)
    }

    /// The other nodes that have calls, alive or not.
    pub(in crate::api) fn other_holders(&self) -> Vec<String> {
        let view = self.cluster.view();
        let holders = view.holders().map(|(name, _)| name.to_owned());
        holders.filter(|name| name != view.name()).collect()
    }

    /// Posts `body` to another node, on behalf of `client`.
    pub(in crate::api) async fn post(
        &self,
        node: &str,
        path: &str,
        client: &str,
        body: Bytes,
    ) -> Result<Response, Error> {
        let request = ForwardedRequest {
            method: Method::POST,
            path: path.to_owned(),
            client: client.to_owned(),
            precondition: Precondition::None,
            body,
        };
        self.forward(node, request).await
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
        let busy = |_| Error::unavailable("too many requests are waiting for other nodes");
        let permit = self.permits.clone().try_acquire_owned().map_err(busy)?;
        let request = request
            .body(Body::from(forwarded.body))
            .map_err(Error::unavailable)?;
        let client = self.client.clone();
        // A task of its own, so that a client which hangs up does not cut the other node's work short.
        let exchange = tokio::spawn(async move {
            let _permit = permit;
            client.send(request, timeout).await
        });
        match exchange.await.map_err(Error::unavailable)? {
            Ok(reply) if reply.status() == StatusCode::UNAUTHORIZED => Err(Error::unavailable(
                format!("{api} does not answer as the node {name:?}; check its cluster.api_url"),
            )),
            Ok(reply) => {
                let (head, body) = reply.into_parts();
                let mut response = (head.status, Body::from(body)).into_response();
                for name in [header::CONTENT_TYPE, header::RETRY_AFTER, header::ALLOW] {
                    if let Some(value) = head.headers.get(&name) {
                        response.headers_mut().insert(name, value.clone());
                    }
                }
                Ok(response)
            }
            Err(Failure::Refused) => Err(gone(&name)),
            Err(Failure::Unreachable(cause)) => Err(Error::unavailable(format!(
                "cannot reach the node {name:?}: {cause}"
            ))),
            Err(Failure::Unanswered(cause)) => Err(Error::unavailable(format!(
                "the node {name:?} did not answer ({cause}); the request may still take effect"
            ))),
        }
    }
}
