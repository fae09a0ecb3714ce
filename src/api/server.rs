//! Accepts connections, and bounds how many there are and how slow they may be.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use axum::Router;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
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
/// After a failure to accept. An evicted connection closes in this time.
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);
/// When descriptors run out, a client has this long to show its token or get its health check.
const EVICTION_GRACE: Duration = Duration::from_millis(500);

/// The far end of a connection.
pub(super) struct Client {
    pub address: SocketAddr,
    connected_at: Instant,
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
    let mut connections = Connections::default();
    loop {
        let (stream, address) = tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok(accepted) => accepted,
                // Most likely out of descriptors.
                Err(_) => {
                    // The kernel reports that even when no client waits.
                    if has_waiting_client(&listener) {
                        connections.evict_one(EVICTION_GRACE);
                    }
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            },
            () = closing(access.clone()) => break,
        };
        let limit = access.borrow().max_connections;
        if connections.is_at(limit) && !connections.evict_one(Duration::ZERO) {
            continue;
        }
        let client = Arc::new(Client {
            address,
            connected_at: Instant::now(),
            authenticated: false.into(),
            may_write: false.into(),
        });
        connections.0.push_back((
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
        for (_, task) in &mut connections.0 {
            let _ = task.await;
        }
    })
    .await;
    connections.0.iter().for_each(|(_, task)| task.abort());
}

/// A listener's connections, oldest first. Some may have ended.
#[derive(Default)]
struct Connections(VecDeque<(Arc<Client>, JoinHandle<()>)>);

impl Connections {
    fn is_at(&mut self, limit: usize) -> bool {
        if self.0.len() >= limit {
            self.forget_ended();
        }
        self.0.len() >= limit
    }

    /// Ends a connection that is at least `grace` old and may not write, so that such clients
    /// cannot lock the SIP server out. False if there is none.
    fn evict_one(&mut self, grace: Duration) -> bool {
        self.forget_ended();
        let oldest_without = |right: fn(&Client) -> &AtomicBool| {
            self.0.iter().position(|(client, _)| {
                !right(client).load(Relaxed) && client.connected_at.elapsed() >= grace
            })
        };
        let position = oldest_without(|client| &client.authenticated)
            .or_else(|| oldest_without(|client| &client.may_write));
        let Some((_, task)) = position.and_then(|position| self.0.remove(position)) else {
            return false;
        };
        task.abort();
        true
    }

    fn forget_ended(&mut self) {
        self.0.retain(|(_, task)| !task.is_finished());
    }
}

fn has_waiting_client(listener: &TcpListener) -> bool {
    let mut listeners = [PollFd::new(listener, PollFlags::IN)];
    poll(&mut listeners, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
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
