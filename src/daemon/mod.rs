//! A gateway with its API and metrics, put together from a configuration.

mod start;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{net::TcpListener, sync::watch, task::JoinHandle};

use crate::{
    api::{self, AccessPolicy, Api, Peers, Token},
    config::Config,
    control::{Error, Gateway, Launch, StartError},
    key_distribution::KeyDistribution,
    ng::{Listener, NgSettings},
    telemetry::Metrics,
};

const METRICS_MAINTENANCE: Duration = Duration::from_secs(5);

pub struct Daemon {
    pub gateway: Gateway,
    /// Of the API.
    pub address: SocketAddr,
    access: watch::Sender<Arc<AccessPolicy>>,
    ng: Option<watch::Sender<NgSettings>>,
    tasks: Vec<JoinHandle<()>>,
    /// As it was at the start, without what it declares.
    started_with: Config,
}

#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    /// Has a place in the configuration.
    #[error(transparent)]
    Config(Error),
    #[error(transparent)]
    Start(StartError),
}

impl Daemon {
    /// Blocks while the store is read, so it belongs at the start of a program.
    pub async fn start(mut config: Config, renew_ssrcs: bool) -> Result<Self, DaemonError> {
        let in_api = |error: Error| DaemonError::Config(error.under(["api"]));
        let access = AccessPolicy::new(&config.api).map_err(in_api)?;
        for setting in access.short_tokens() {
            tracing::warn!("{setting} {}", Token::ADVICE);
        }
        let cluster = config.cluster.as_ref();
        let peer_tls = cluster.map(|cluster| Peers::tls(&config.api, cluster));
        let peer_tls = peer_tls.transpose().map_err(DaemonError::Config)?;
        let metrics = Arc::new(Metrics::default());
        let declared = std::mem::take(&mut config.declared);
        let launch = Launch {
            settings: config.gateway.clone(),
            declared,
            renew_ssrcs,
            on_grant: metrics.grant_observer(),
        };
        let started = start::gateway(launch, &config);
        let (gateway, cluster) = started.map_err(|error| match error {
            StartError::Declared(error) => DaemonError::Config(error),
            other => DaemonError::Start(other),
        })?;
        let access = watch::Sender::new(Arc::new(
            access
                .or_generated_token(&config.gateway.state.dir)
                .map_err(in_api)?,
        ));
        let distribution = match config.mikey.clone() {
            Some(settings) => Some(
                KeyDistribution::start(settings, &gateway, metrics.recorder())
                    .await
                    .map_err(|error| DaemonError::Config(error.under(["mikey"])))?,
            ),
            None => None,
        };
        let api = Api::new(
            gateway.clone(),
            metrics.clone(),
            distribution,
            cluster
                .clone()
                .zip(peer_tls)
                .map(|(cluster, tls)| Peers::new(cluster, tls)),
            access.subscribe(),
        );

        let (listener, address) = listen("api.listen", config.api.listen.0).await?;
        let mut tasks = Vec::new();
        if let Some(address) = &config.metrics.listen {
            let (listener, address) = listen("metrics.listen", address.0).await?;
            tracing::info!(metrics = %format_args!("http://{address}/metrics"), "serving metrics");
            tasks.push(tokio::spawn(api::serve(
                listener,
                api::metrics_router(api.clone()),
                access.subscribe(),
                false,
            )));
        }
        let ng = config.ng.clone().map(watch::Sender::new);
        if let Some(settings) = &ng {
            tasks.push(serve_ng(settings.subscribe(), api.clone(), &metrics).await?);
        }
        tasks.push(tokio::spawn(api::serve(
            listener,
            api::api_router(api),
            access.subscribe(),
            true,
        )));
        let mut running = access.subscribe();
        tasks.push(tokio::spawn(async move {
            while !matches!(
                tokio::time::timeout(METRICS_MAINTENANCE, running.changed()).await,
                Ok(Err(_))
            ) {
                metrics.maintain();
            }
        }));
        let daemon = Self {
            gateway,
            address,
            access,
            ng,
            tasks,
            started_with: config,
        };
        if let Some(cluster) = cluster {
            cluster.announce(daemon.url_for_peers());
        }
        Ok(daemon)
    }

    /// On a wildcard, the API is reached at the address that media has.
    fn url_for_peers(&self) -> String {
        let (settings, mut address) = (&self.started_with.gateway, self.address);
        if let Some(url) = self
            .started_with
            .cluster
            .as_ref()
            .and_then(|it| it.api_url.as_ref())
        {
            return url.0.text.clone();
        }
        if address.ip().is_unspecified() {
            let network = &settings.network;
            let media = network.advertise_to(address.ip());
            address.set_ip(media.unwrap_or(network.bind[0]));
        }
        format!("{}://{address}", self.access.borrow().scheme())
    }

    pub fn url(&self) -> String {
        format!("{}://{}", self.access.borrow().scheme(), self.address)
    }

    /// Takes on a new configuration, whole or not at all. Returns the settings that differ but
    /// need a restart.
    pub async fn reload(&self, mut config: Config) -> Result<Vec<&'static str>, Error> {
        let running = &self.started_with;
        let ng_address = |config: &Config| config.ng.as_ref().map(|ng| ng.listen.0);
        let fixed = [
            ("cluster", config.cluster != running.cluster),
            ("api.listen", config.api.listen != running.api.listen),
            ("ng.listen", ng_address(&config) != ng_address(running)),
            ("mikey", config.mikey != running.mikey),
            ("metrics.listen", config.metrics != running.metrics),
            ("log.format", config.log.format != running.log.format),
        ];
        // The rule on remote access applies to the address that is really open.
        config.api.listen = running.api.listen.clone();
        let access = config.api.validate().and_then(|()| {
            AccessPolicy::new(&config.api)?.or_generated_token(&running.gateway.state.dir)
        });
        let access = access.map_err(|error| error.under(["api"]))?;
        let mut differing = self.gateway.reload(config.gateway, config.declared).await?;
        self.access.send_replace(Arc::new(access));
        // Without the table, the listener stays until a restart, and takes commands from loopback alone.
        if let Some(ng) = &self.ng {
            ng.send_replace(config.ng.unwrap_or_default());
        }
        differing.extend(
            fixed
                .into_iter()
                .filter_map(|(setting, differs)| differs.then_some(setting)),
        );
        Ok(differing)
    }

    /// Lets replies under way finish, takes a last checkpoint and closes the store.
    pub async fn stop(self) {
        drop(self.access);
        drop(self.ng);
        for task in self.tasks {
            let _ = task.await;
        }
        let _ = tokio::task::spawn_blocking(move || self.gateway.stop()).await;
    }
}

async fn listen(
    setting: &'static str,
    address: SocketAddr,
) -> Result<(TcpListener, SocketAddr), DaemonError> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| listener.local_addr().map(|address| (listener, address)));
    bound.map_err(|source| DaemonError::Start(StartError::listen(setting, address)(source)))
}

async fn serve_ng(
    settings: watch::Receiver<NgSettings>,
    api: Api,
    metrics: &Metrics,
) -> Result<JoinHandle<()>, DaemonError> {
    let failed = StartError::listen("ng.listen", settings.borrow().listen.0);
    let bound = Listener::bind(settings, metrics.recorder()).await;
    let bound = bound.and_then(|listener| Ok((listener.address()?, listener)));
    let (address, listener) = bound.map_err(failed).map_err(DaemonError::Start)?;
    tracing::info!(ng = %address, "serving ng");
    let execute = move |actor, command| api::execute_ng(api.clone(), actor, command);
    Ok(tokio::spawn(listener.serve(execute)))
}

/// The control plane's runtime. Packets have threads of their own, so it needs few.
pub fn runtime() -> io::Result<tokio::runtime::Runtime> {
    let threads =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("api")
        .enable_all()
        .build()
}
