//! What every TLS client and server of the gateway shares.

use std::{path::Path, sync::Arc};

use rustls::{crypto::CryptoProvider, pki_types::pem::PemObject};
use ureq::{
    Agent,
    config::ConfigBuilder,
    tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig},
    typestate::AgentScope,
};

use crate::text;

const MAX_PEM_BYTES: usize = 1 << 20;

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds in seconds"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The items of one kind in a PEM file. Never empty.
pub(crate) fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, String> {
    let items: Option<Vec<T>> = T::pem_slice_iter(text::read(path, MAX_PEM_BYTES)?.as_bytes())
        .map(Result::ok)
        .collect();
    items
        .filter(|items| !items.is_empty())
        .ok_or_else(|| format!("{} holds no {what} in PEM form", path.display()))
}

/// For a client that talks to just the address it is given, and keeps `connections` open.
pub(crate) fn direct_agent(connections: usize) -> ConfigBuilder<AgentScope> {
    Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .max_redirects(0)
        .max_idle_connections(connections)
        .max_idle_connections_per_host(connections)
}

/// Trusts only `ca`. `identity` is a certificate's file and its key's, which may be the same.
pub(crate) fn client_config(
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<TlsConfig, String> {
    let certificates = |path| {
        let chain = read_pem::<rustls::pki_types::CertificateDer>(path, "certificate")?;
        Ok::<Vec<_>, String>(
            chain
                .iter()
                .map(|der| Certificate::from_der(der).to_owned())
                .collect(),
        )
    };
    let identity = identity.map(|(chain, key)| {
        let no_key = |_| {
            format!(
                "{} holds no unencrypted private key in PEM form",
                key.display()
            )
        };
        let key =
            PrivateKey::from_pem(text::read(key, MAX_PEM_BYTES)?.as_bytes()).map_err(no_key)?;
        certificates(chain).map(|chain| ClientCert::new_with_certs(&chain, key))
    });
    let roots = RootCerts::new_with_certs(&ca.map(certificates).transpose()?.unwrap_or_default());
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider())
        .root_certs(roots)
        .client_cert(identity.transpose()?)
        .build())
}
