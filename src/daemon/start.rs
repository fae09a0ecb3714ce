//! Picks the backend, and starts the gateway on it.

use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
};

use crate::{
    cluster::{ClusterSettings, node::Node, store::Cluster},
    control::{self, Gateway, Launch, StartError},
};

/// Starts a node of a cluster if there are settings for one, and else a standalone gateway.
///
/// `listeners` are tried before anything is stored. Each start spends SRTCP indexes of every key, and
/// a service manager repeats a failing one without end.
pub(super) fn gateway(
    launch: Launch,
    settings: Option<&ClusterSettings>,
    listeners: &[(&'static str, SocketAddr)],
) -> Result<(Gateway, Option<Arc<Cluster>>), StartError> {
    let Some(settings) = settings else {
        let gateway = launch.start(|opening| {
            // A locked store explains a port that is in use, so it is reported first.
            let store = control::open_embedded(opening)?;
            try_listeners(listeners)?;
            Ok(store)
        })?;
        return Ok((gateway, None));
    };
    try_listeners(listeners)?;
    let mut cluster = None;
    let gateway = launch.start(|opening| {
        let node = Node::join(settings, opening)?;
        cluster = Some(node.cluster());
        Ok(Box::new(node))
    })?;
    Ok((gateway, cluster))
}

fn try_listeners(listeners: &[(&'static str, SocketAddr)]) -> Result<(), StartError> {
    for &(setting, address) in listeners {
        TcpListener::bind(address).map_err(|source| StartError::Listen {
            setting,
            address,
            source,
        })?;
    }
    Ok(())
}
