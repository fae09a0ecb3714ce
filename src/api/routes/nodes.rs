//! `/v1/nodes`.

use std::net::IpAddr;

use axum::{Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{api::Api, cluster::store::Node, control::Page};

#[derive(Serialize, ToSchema)]
pub(super) struct NodeView {
    name: String,
    /// `active`, `standby`, `draining` or `starting`.
    state: &'static str,
    /// Where the other nodes reach its API.
    api: Option<String>,
    /// What it puts into SDP.
    #[schema(value_type = Vec<String>)]
    media: Vec<IpAddr>,
    floating: bool,
    calls: usize,
    legs: usize,
    version: String,
}

/// Lists the cluster's living nodes with their load. Empty without a cluster.
#[utoipa::path(get, path = "/v1/nodes", responses((status = 200, description = "All of them", body = Page<NodeView>)))]
pub(super) async fn list(State(api): State<Api>) -> Json<Page<NodeView>> {
    let items = api.cluster().map(|cluster| {
        let view = cluster.view();
        let describe = |(name, node): (&String, &Node)| NodeView {
            name: name.clone(),
            state: match node {
                Node { api: None, .. } => "starting",
                Node { draining: true, .. } => "draining",
                _ if view.is_standby(name) => "standby",
                _ => "active",
            },
            api: node.api.clone(),
            media: node.site.addresses.clone(),
            floating: node.site.floating,
            calls: view.call_count(name),
            legs: node.legs,
            version: node.version.clone(),
        };
        view.nodes().iter().map(describe).collect()
    });
    Json(Page {
        items: items.unwrap_or_default(),
        next: None,
    })
}
