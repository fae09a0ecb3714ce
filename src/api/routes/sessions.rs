//! The commands to a leg's pre-established session.

use axum::{Json, extract::State};

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body, Path},
    },
    control::spec::{ConnectSpec, DisconnectSpec},
    media::SessionStatus,
    session::Command,
};

/// Sends Connect to the client. The outcome is a `session.` event.
#[utoipa::path(
    post, path = "/v1/calls/{name}/legs/{leg}/connect",
    params(("name" = String, Path), ("leg" = String, Path)), request_body = ConnectSpec,
    responses((status = 200, description = "The session afterwards", body = SessionStatus)),
)]
pub(super) async fn connect(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path((name, leg)): Path<(String, String)>,
    Body(connect): Body<ConnectSpec>,
) -> Reply<Json<SessionStatus>> {
    execute(&api, actor, &name, leg, connect.command()?).await
}

/// Sends Disconnect to the client. The outcome is a `session.` event.
#[utoipa::path(
    post, path = "/v1/calls/{name}/legs/{leg}/disconnect",
    params(("name" = String, Path), ("leg" = String, Path)), request_body = DisconnectSpec,
    responses((status = 200, description = "The session afterwards", body = SessionStatus)),
)]
pub(super) async fn disconnect(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path((name, leg)): Path<(String, String)>,
    Body(disconnect): Body<DisconnectSpec>,
) -> Reply<Json<SessionStatus>> {
    execute(&api, actor, &name, leg, disconnect.command()?).await
}

/// Frees the session without a Disconnect, because the client has left the call by a REFER.
#[utoipa::path(
    post, path = "/v1/calls/{name}/legs/{leg}/leave",
    params(("name" = String, Path), ("leg" = String, Path)),
    responses((status = 200, description = "The session afterwards", body = SessionStatus)),
)]
pub(super) async fn leave(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path((name, leg)): Path<(String, String)>,
) -> Reply<Json<SessionStatus>> {
    execute(&api, actor, &name, leg, Command::Leave).await
}

async fn execute(
    api: &Api,
    actor: String,
    call: &str,
    leg: String,
    command: Command,
) -> Reply<Json<SessionStatus>> {
    let gateway = &api.gateway;
    let status = gateway.command_session(actor, call, leg, command).await?;
    // A cluster writes its checkpoints late in any case.
    if api.peers.is_none() {
        // The command has been carried out. A store that fails gets the checkpoint when it recovers.
        let _ = gateway.checkpoint_call(call).await;
    }
    Ok(Json(status))
}
