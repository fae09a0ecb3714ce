//! Brings an ng command to the node that has its dialog.

use std::time::Duration;

use axum::{
    Extension, Json,
    body::to_bytes,
    extract::State,
    http::{StatusCode, header},
};
use bytes::Bytes;
use zeroize::Zeroizing;

use super::{
    Api, Peers,
    extract::{Actor, Body},
    forward::Relayed,
    problem::Problem,
};
use crate::{
    control::{Error, ErrorKind},
    ng::{self, Command, Reply},
};

/// A command that meets a call on the move is tried again after each. A proxy waits 5 s in all.
const PAUSES_MS: [u64; 9] = [5, 10, 20, 40, 80, 160, 320, 640, 1280];

/// Where a node takes commands from the others. It is not for clients, and so not in the OpenAPI
/// document.
pub(super) const ROUTE: &str = "/v1/nodes/ng";

/// Carries out a command that has come to this node's ng listener.
pub(crate) async fn execute_ng(api: Api, actor: String, command: Command) -> Reply {
    let is_offer = command.is_offer();
    let mut pauses = PAUSES_MS.into_iter();
    loop {
        let result = match api.peers.as_deref() {
            Some(peers) => in_cluster(&api, peers, &actor, &command).await,
            None => ng::execute(&api.gateway, actor.clone(), command.clone()).await,
        };
        match (result, pauses.next()) {
            (Ok(reply), _) => return reply,
            (Err(error), Some(pause)) if error.kind == ErrorKind::Contended => {
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            (Err(error), _) => return Reply::refusal(&error, is_offer),
        }
    }
}

/// Carries out a command that another node has sent on.
pub(super) async fn receive(
    State(api): State<Api>,
    Actor(actor): Actor,
    relayed: Option<Extension<Relayed>>,
    Body(command): Body<Command>,
) -> Result<Json<Reply>, Problem> {
    let (Some(_), Some(peers)) = (relayed, &api.peers) else {
        let cause = "this route is for the other nodes of a cluster";
        return Err(Error::new(ErrorKind::Forbidden, cause).into());
    };
    peers.catch_up().await?;
    Ok(Json(ng::execute(&api.gateway, actor, command).await?))
}

async fn in_cluster(
    api: &Api,
    peers: &Peers,
    actor: &str,
    command: &Command,
) -> Result<Reply, Error> {
    peers.catch_up().await?;
    let own = peers.cluster.name().to_owned();
    let (holder, new_home) = {
        let view = peers.cluster.view();
        let stand_in = view.is_standby(&own).then(|| view.least_loaded()).flatten();
        let holder = view.holder_of_call(command.call_name());
        let new_home = holder.or(stand_in).unwrap_or(&own).to_owned();
        (holder.map(str::to_owned), new_home)
    };
    if !command.is_initial_offer() {
        // A member of a talk group is a leg of a call that only its first offer has named.
        let mut others = peers.other_holders();
        others.insert(0, own);
        others.retain(|node| Some(node) != holder.as_ref());
        let mut search = command.clone();
        search.may_create = false;
        let mut failure = None;
        for node in holder.iter().chain(&others) {
            match on_node(api, peers, node, actor, &search).await {
                Ok(Reply::UnknownCall) => {}
                Ok(reply) => return Ok(reply),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        if let Some(error) = failure {
            return Err(error);
        }
        if !command.is_offer() {
            return Ok(Reply::UnknownCall);
        }
    }
    on_node(api, peers, &new_home, actor, command).await
}

async fn on_node(
    api: &Api,
    peers: &Peers,
    node: &str,
    actor: &str,
    command: &Command,
) -> Result<Reply, Error> {
    if node == peers.cluster.name() {
        return ng::execute(&api.gateway, actor.to_owned(), command.clone()).await;
    }
    let body = serde_json::to_vec(command).map_err(Error::unavailable)?;
    let body = Bytes::from_owner(Zeroizing::new(body));
    let response = peers.post(node, ROUTE, actor, body).await?;
    let status = response.status();
    if response.headers().contains_key(header::RETRY_AFTER) {
        let cause = "the call is moving between nodes; try again";
        return Err(Error::new(ErrorKind::Contended, cause));
    }
    // A node of the first release has no such route, and no dialogs either.
    if status == StatusCode::NOT_FOUND && !command.may_create {
        return Ok(Reply::UnknownCall);
    }
    let body = to_bytes(response.into_body(), usize::MAX).await;
    let reply = body
        .ok()
        .and_then(|body| serde_json::from_slice(&body).ok());
    reply.ok_or_else(|| Error::unavailable(format!("the node {node:?} answered with {status}")))
}
