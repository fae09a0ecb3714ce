//! An HTTP/1.1 accept loop with limits, with or without TLS.

use std::{sync::Arc, time::Duration};

use axum::Router;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD_LEN: usize = 32 << 10;
/// A connection carries one request, and has this long for all of it.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Runs until it is dropped, which also ends its connections.
pub(super) async fn serve(
    listener: TcpListener,
    tls: Option<Arc<rustls::ServerConfig>>,
    router: Router,
) {
    let mut connections = JoinSet::new();
    loop {
        while connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (tls, router) = (tls.clone().map(TlsAcceptor::from), router.clone());
        connections.spawn(timeout(CONNECTION_TIME, async move {
            match tls {
                Some(tls) => exchange(tls.accept(stream).await.ok()?, router).await,
                None => exchange(stream, router).await,
            }
        }));
    }
}

async fn exchange(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) -> Option<()> {
    let service = service_fn(|request| router.clone().oneshot(request));
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(MAX_HEAD_LEN);
    http.serve_connection(TokioIo::new(stream), service)
        .await
        .ok()
}
