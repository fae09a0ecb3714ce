//! Picks the backend, and starts the gateway on it.

use std::{
    net::{TcpListener, UdpSocket},
    sync::Arc,
};

use crate::{
    cluster::{node::Node, store::Cluster},
    config::Config,
    control::{self, Gateway, Launch, StartError, spec::Parsed},
};

/// Starts a node of a cluster if there are settings for one, and else a standalone gateway.
///
/// The listeners are tried before anything is stored. Each start spends SRTCP indexes of every key, and
/// a service manager repeats a failing one without end.
pub(super) fn gateway(
    launch: Launch,
    config: &Config,
) -> Result<(Gateway, Option<Arc<Cluster>>), StartError> {
    let Some(settings) = &config.cluster else {
        let gateway = launch.start(|opening| {
            // A locked store explains a port that is in use, so it is reported first.
            let store = control::open_embedded(opening)?;
            try_listeners(config)?;
            Ok(store)
        })?;
        return Ok((gateway, None));
    };
    try_listeners(config)?;
    let mut cluster = None;
    let gateway = launch.start(|opening| {
        let node = Node::join(settings, opening)?;
        cluster = Some(node.cluster());
        Ok(Box::new(node))
    })?;
    Ok((gateway, cluster))
}

fn try_listeners(config: &Config) -> Result<(), StartError> {
    let address = config.api.listen.0;
    TcpListener::bind(address).map_err(StartError::listen("api.listen", address))?;
    if let Some(Parsed(address)) = config.metrics.listen {
        TcpListener::bind(address).map_err(StartError::listen("metrics.listen", address))?;
    }
    if let Some(ng) = &config.ng {
        UdpSocket::bind(ng.listen.0).map_err(StartError::listen("ng.listen", ng.listen.0))?;
    }
    Ok(())
}
