//! An HTTP client that keeps its connections to the other nodes open.

use std::{error::Error as _, io, iter, path::Path, time::Duration};

use axum::{
    BoxError,
    body::{Body, to_bytes},
    http::{Request, Response, Uri},
};
use bytes::Bytes;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use rustls::{ClientConfig, RootCertStore, pki_types::PrivateKeyDer};
use tokio::{net::TcpStream, time::timeout};
use tower::{ServiceExt, service_fn, util::BoxCloneSyncService};

use crate::tls;

/// For TCP and the TLS handshake together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Within the shortest time for which a node keeps an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_millis(800);
const MAX_IDLE_CONNECTIONS: usize = 64;
const MAX_REPLY_BYTES: usize = 256 << 20;

type Connector = BoxCloneSyncService<Uri, MaybeHttpsStream<TokioIo<TcpStream>>, BoxError>;

/// Talks to just the address in a request: it uses no proxy and follows no redirect.
pub(super) struct Client(legacy::Client<Connector, Body>);

/// Why a request got no reply.
pub(super) enum Failure {
    /// Nothing listens at the address.
    Refused,
    /// No connection was made, so the request was not sent.
    Unreachable(String),
    /// The request may have arrived.
    Unanswered(String),
}

impl Client {
    pub(super) fn new(tls: ClientConfig) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector = HttpsConnector::from((tcp, tls));
        let connect = service_fn(move |uri| {
            let connecting = connector.clone().oneshot(uri);
            async move { timeout(CONNECT_TIMEOUT, connecting).await? }
        });
        let client = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build(Connector::new(connect));
        Self(client)
    }

    /// Sends `request`, and reads the whole reply within `limit`.
    pub(super) async fn send(
        &self,
        request: Request<Body>,
        limit: Duration,
    ) -> Result<Response<Bytes>, Failure> {
        let exchange = async {
            let (head, body) = self.0.request(request).await?.into_parts();
            match to_bytes(Body::new(body), MAX_REPLY_BYTES).await {
                Ok(body) => Ok(Response::from_parts(head, body)),
                Err(error) => Err(Failure::Unanswered(error.to_string())),
            }
        };
        let timed_out = |_| Failure::Unanswered("timeout".into());
        timeout(limit, exchange).await.map_err(timed_out)?
    }
}

impl From<legacy::Error> for Failure {
    fn from(error: legacy::Error) -> Self {
        let root = iter::successors(error.source(), |&cause| cause.source()).last();
        let root = root.unwrap_or(&error);
        let kind = root.downcast_ref().map(io::Error::kind);
        if !error.is_connect() {
            Self::Unanswered(root.to_string())
        } else if kind == Some(io::ErrorKind::ConnectionRefused) {
            Self::Refused
        } else {
            Self::Unreachable(root.to_string())
        }
    }
}

/// Trusts only `ca`. `identity` is a certificate's file and its key's.
pub(super) fn tls_config(
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    if let Some(ca) = ca {
        roots.add_parsable_certificates(tls::read_pem(ca, "certificate")?);
    }
    let builder = ClientConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots);
    let Some((chain, key)) = identity else {
        return Ok(builder.with_no_client_auth());
    };
    let chain = tls::read_pem(chain, "certificate")?;
    let key = tls::read_pem::<PrivateKeyDer>(key, "unencrypted private key")?.remove(0);
    let config = builder.with_client_auth_cert(chain, key);
    config.map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    async fn get(url: String) -> Result<Response<Bytes>, Failure> {
        let client = Client::new(tls_config(None, None).unwrap());
        let request = Request::get(url).body(Body::empty()).unwrap();
        client.send(request, Duration::from_secs(60)).await
    }

    #[tokio::test]
    async fn a_failure_says_whether_the_request_may_have_arrived() {
        let loopback = ([127, 0, 0, 1], 0).into();
        let closed = TcpSocket::new_v4().unwrap();
        closed.bind(loopback).unwrap();
        let refused = get(format!("http://{}/", closed.local_addr().unwrap())).await;
        assert!(matches!(refused, Err(Failure::Refused)));

        let listener = TcpListener::bind(loopback).await.unwrap();
        let address = listener.local_addr().unwrap();
        let hang_up = async {
            let (stream, _) = listener.accept().await.unwrap();
            stream.readable().await.unwrap();
        };
        let (unanswered, ()) = tokio::join!(get(format!("http://{address}/")), hang_up);
        assert!(matches!(unanswered, Err(Failure::Unanswered(_))));

        // Nobody accepts now, so the handshake never ends.
        let stalled = get(format!("https://{address}/")).await;
        assert!(matches!(stalled, Err(Failure::Unreachable(_))));
    }
}
