//! Picks the backend, and starts the gateway on it.

use std::sync::Arc;

use crate::{
    cluster::{ClusterSettings, node::Node, store::Cluster},
    control::{self, Gateway, Launch, StartError},
};

/// Starts a node of a cluster if there are settings for one, and else a standalone gateway.
pub(super) fn gateway(
    launch: Launch,
    settings: Option<&ClusterSettings>,
) -> Result<(Gateway, Option<Arc<Cluster>>), StartError> {
    let Some(settings) = settings else {
        return Ok((launch.start(control::open_embedded)?, None));
    };
    let mut cluster = None;
    let gateway = launch.start(|opening| {
        let node = Node::join(settings, opening)?;
        cluster = Some(node.cluster());
        Ok(Box::new(node))
    })?;
    Ok((gateway, cluster))
}
