//! The HTTP API.

mod auth;
mod extract;
mod forward;
mod ng;
mod offload;
mod openapi;
mod problem;
mod routes;
mod server;
mod settings;

use std::sync::Arc;

pub(crate) use auth::AccessPolicy;
pub(crate) use forward::Peers;
pub(crate) use ng::execute_ng;
pub(crate) use routes::{api_router, metrics_router};
pub(crate) use server::serve;
pub(crate) use settings::{ApiSettings, Token};
use tokio::sync::{Semaphore, watch};

use crate::{
    cluster::store::Cluster, control::Gateway, key_distribution::KeyDistribution,
    telemetry::Metrics,
};

const MAX_EVENT_SUBSCRIBERS: usize = 64;

/// What every request may reach.
#[derive(Clone)]
pub(crate) struct Api {
    gateway: Gateway,
    metrics: Arc<Metrics>,
    distribution: Option<Arc<KeyDistribution>>,
    peers: Option<Arc<Peers>>,
    /// Replaced by a reload.
    access: watch::Receiver<Arc<AccessPolicy>>,
    subscribers: Arc<Semaphore>,
}

impl Api {
    /// Serving ends when the sender of `access` is dropped.
    pub(crate) fn new(
        gateway: Gateway,
        metrics: Arc<Metrics>,
        distribution: Option<Arc<KeyDistribution>>,
        peers: Option<Peers>,
        access: watch::Receiver<Arc<AccessPolicy>>,
    ) -> Self {
        Self {
            gateway,
            metrics,
            distribution,
            peers: peers.map(Arc::new),
            access,
            subscribers: Arc::new(Semaphore::new(MAX_EVENT_SUBSCRIBERS)),
        }
    }

    fn cluster(&self) -> Option<&Cluster> {
        Some(&self.peers.as_ref()?.cluster)
    }

    fn access(&self) -> Arc<AccessPolicy> {
        self.access.borrow().clone()
    }
}
