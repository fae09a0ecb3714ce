//! The lab KMS over HTTPS.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    thread::{self, JoinHandle},
    time::SystemTime,
};

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
    routing::post,
};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::sync::oneshot;
use zeroize::Zeroizing;

use super::{Lab, Reply, TLS_CERTIFICATE, TLS_KEY, serve::serve};
use crate::{
    keys::UnixMillis,
    kms::{Error, request::ROOT_PATH},
    tls,
    xmlsec::MAX_SIZE,
};

const ADDRESSES: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    IpAddr::V6(Ipv6Addr::LOCALHOST),
];

/// A server on a thread of its own. Dropping it stops it.
pub struct LabServer {
    address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Lab {
    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route(&format!("{ROOT_PATH}/{{*request}}"), post(handle))
            .layer(DefaultBodyLimit::max(MAX_SIZE))
            .with_state(self)
    }

    /// Serves HTTPS with the certificate in [`Self::ca_file`]. Port 0 takes a free one.
    pub fn serve(self: Arc<Self>, address: SocketAddr) -> Result<LabServer, Error> {
        LabServer::start(address, self.tls()?, self.router())
    }

    pub(in crate::kms) fn tls(&self) -> Result<Arc<ServerConfig>, Error> {
        let (certificate, key) = (
            self.folder.read(TLS_CERTIFICATE)?,
            self.folder.read(TLS_KEY)?,
        );
        let configure = || {
            let chain = vec![CertificateDer::from_pem_slice(&certificate).ok()?];
            ServerConfig::builder_with_provider(tls::provider())
                .with_safe_default_protocol_versions()
                .ok()?
                .with_no_client_auth()
                .with_single_cert(chain, PrivateKeyDer::from_pem_slice(&key).ok()?)
                .ok()
        };
        configure().map(Arc::new).ok_or(Error::Settings(
            "the lab KMS's TLS certificate or key is damaged",
        ))
    }
}

impl LabServer {
    pub(in crate::kms) fn start(
        address: SocketAddr,
        tls: Arc<ServerConfig>,
        router: Router,
    ) -> Result<Self, Error> {
        if !ADDRESSES.contains(&address.ip()) {
            return Err(Error::Settings(
                "the lab KMS listens only on 127.0.0.1 or ::1",
            ));
        }
        let start = || {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            let address = listener.local_addr()?;
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let listener = {
                let _context = runtime.enter();
                tokio::net::TcpListener::from_std(listener)?
            };
            let (stop, stopped) = oneshot::channel();
            let thread = thread::Builder::new()
                .name("lab-kms".into())
                .spawn(move || {
                    runtime.spawn(serve(listener, Some(tls), router));
                    runtime.block_on(stopped).ok();
                })?;
            Ok(Self {
                address,
                running: Some((stop, thread)),
            })
        };
        start().map_err(Error::Serve)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("https://{}", self.address)
    }
}

impl Drop for LabServer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}

/// A certificate for the loopback names, and its key, in PEM.
pub(super) fn generate_certificate() -> Result<(String, Zeroizing<String>), Error> {
    let names: Vec<_> = ADDRESSES
        .iter()
        .map(IpAddr::to_string)
        .chain(["localhost".into()])
        .collect();
    let made = rcgen::generate_simple_self_signed(names)
        .map_err(|error| Error::Serve(io::Error::other(error)))?;
    Ok((
        made.cert.pem(),
        Zeroizing::new(made.signing_key.serialize_pem()),
    ))
}

async fn handle(
    State(lab): State<Arc<Lab>>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let answer = move || {
        let text = |name| {
            headers
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
        };
        let credentials = text(header::AUTHORIZATION).split_once(' ');
        let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"));
        let url = format!("https://{}{}", text(header::HOST), uri.path());
        let now = UnixMillis(
            SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_millis() as u64,
        );
        lab.answer(
            bearer.map_or("", |(_, token)| token.trim()),
            &url,
            &body,
            now,
        )
    };
    let reply = tokio::task::spawn_blocking(answer).await;
    let reply = reply.unwrap_or_else(|_| Reply::text(500, "the request was not finished"));
    let status = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let headers = [
        (header::CONTENT_TYPE, reply.media_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let mut response = (status, headers, Bytes::from_owner(reply.body)).into_response();
    if status == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
