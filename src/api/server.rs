//! Accepts connections, and bounds how many there are and how slow they may be.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::Router;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinHandle,
    time::{self, sleep},
};
use tower::ServiceExt;

use super::AccessPolicy;

const MAX_HEADER_BYTES: usize = 64 << 10;
/// At the end, replies under way get this long.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

/// The far end of a connection.
pub(super) struct Client {
    pub address: SocketAddr,
    pub authenticated: AtomicBool,
    pub may_write: AtomicBool,
}

/// Serves until the sender of `access` is dropped. Speaks TLS if `secure` and the access policy has it.
pub(crate) async fn serve(
    listener: TcpListener,
    router: Router,
    access: watch::Receiver<Arc<AccessPolicy>>,
    secure: bool,
) {
    let mut connections: VecDeque<(Arc<Client>, JoinHandle<()>)> = VecDeque::new();
    loop {
        let (stream, address) = tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok(accepted) => accepted,
                // Most likely out of descriptors, which only time can cure.
                Err(_) => {
                    sleep(Duration::from_millis(50)).await;
                    continue;
                }
            },
            () = closing(access.clone()) => break,
        };
        let limit = access.borrow().max_connections;
        if connections.len() >= limit {
            connections.retain(|(_, task)| !task.is_finished());
        }
        if connections.len() >= limit {
            // Unauthenticated and read-only clients must not be able to lock the SIP server out.
            let evicted = connections
                .iter()
                .position(|(client, _)| !client.authenticated.load(Relaxed))
                .or_else(|| {
                    connections
                        .iter()
                        .position(|(client, _)| !client.may_write.load(Relaxed))
                });
            let Some((_, task)) = evicted.and_then(|position| connections.remove(position)) else {
                continue;
            };
            task.abort();
        }
        let client = Arc::new(Client {
            address,
            authenticated: false.into(),
            may_write: false.into(),
        });
        connections.push_back((
            client.clone(),
            tokio::spawn(accept(
                stream,
                client,
                router.clone(),
                access.clone(),
                secure,
            )),
        ));
    }
    let _ = time::timeout(SHUTDOWN_GRACE, async {
        for (_, task) in &mut connections {
            let _ = task.await;
        }
    })
    .await;
    connections.iter().for_each(|(_, task)| task.abort());
}

async fn closing(mut access: watch::Receiver<Arc<AccessPolicy>>) {
    while access.changed().await.is_ok() {}
}

async fn accept(
    stream: TcpStream,
    client: Arc<Client>,
    router: Router,
    access: watch::Receiver<Arc<AccessPolicy>>,
    secure: bool,
) {
    let AccessPolicy { tls, timeout, .. } = AccessPolicy::clone(&access.borrow());
    // The user timeout ends a client that stops reading. Without either, the connection still works.
    let _ = stream
        .set_nodelay(true)
        .and_then(|()| SockRef::from(&stream).set_tcp_user_timeout(Some(timeout)));
    match tls.filter(|_| secure) {
        None => serve_connection(stream, client, router, access, timeout).await,
        Some(tls) => match time::timeout(timeout, tls.accept(stream)).await {
            Ok(Ok(stream)) => serve_connection(stream, client, router, access, timeout).await,
            Ok(Err(error)) => {
                tracing::debug!(client = %client.address, %error, "TLS handshake failed")
            }
            Err(_) => {}
        },
    }
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: Arc<Client>,
    router: Router,
    access: watch::Receiver<Arc<AccessPolicy>>,
    timeout: Duration,
) {
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(client.clone());
        router.clone().oneshot(request)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(timeout)
        .max_buf_size(MAX_HEADER_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    // A connection's errors are its client's business.
    tokio::select! {
        _ = connection.as_mut() => {}
        () = closing(access) => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
