//! `/v1/calls`.

use axum::{
    Json,
    extract::State,
    response::{NoContent, Response},
};

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body, Path, Precondition, Query},
        forward::PlaceQuery,
        offload,
    },
    control::{
        Error, Page, PageQuery, Put, Resource,
        spec::{CallSpec, LegSpec, MergePatch},
    },
    media::{CallStatus, FloorCommand},
};

/// Lists the calls.
#[utoipa::path(get, path = "/v1/calls", params(PageQuery), responses((status = 200, description = "One page", body = Page<CallSpec>)))]
pub(super) async fn list(State(api): State<Api>, Query(page): Query<PageQuery>) -> Reply<Response> {
    let calls = api.gateway.read(move |state| state.calls(&page)).await?;
    Ok(offload::json(calls).await?)
}

/// Shows a call.
#[utoipa::path(get, path = "/v1/calls/{name}", params(("name" = String, Path)), responses((status = 200, description = "The call", body = CallSpec)))]
pub(super) async fn get(State(api): State<Api>, Path(name): Path<String>) -> Reply<Response> {
    let call = api.gateway.read(move |state| state.call(&name)).await?;
    Ok(offload::json(call).await?)
}

/// Creates or replaces a call.
///
/// Hops that stay keep their ports, SSRCs and counters. The reply adds `local` to each hop.
#[utoipa::path(
    put, path = "/v1/calls/{name}", params(("name" = String, Path), PlaceQuery), request_body = CallSpec,
    responses((status = 201, description = "Created", body = CallSpec), (status = 200, description = "Replaced", body = CallSpec)),
)]
pub(super) async fn put(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    precondition: Precondition,
    Body(spec): Body<CallSpec>,
) -> Reply<Response> {
    let put = api.gateway.change(actor, move |state| {
        precondition.check(state, Resource::Call(&name))?;
        state.put_call(&name, spec)
    });
    Ok(offload::respond(put.await?).await?)
}

/// Changes a call by a JSON merge patch. Legs that the patch does not name stay as they are.
#[utoipa::path(
    patch, path = "/v1/calls/{name}", params(("name" = String, Path)),
    request_body(content = Object, description = "Any fields of CallSpec. Null removes a field or a leg"),
    responses((status = 200, description = "The call", body = CallSpec)),
)]
pub(super) async fn patch(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    Body(patch): Body<MergePatch>,
) -> Reply<Response> {
    let call = api
        .gateway
        .change(actor, move |state| state.patch_call(&name, patch));
    Ok(offload::json(call.await?).await?)
}

/// Ends a call.
#[utoipa::path(delete, path = "/v1/calls/{name}", params(("name" = String, Path)), responses((status = 204, description = "Deleted")))]
pub(super) async fn delete(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
) -> Reply<NoContent> {
    api.gateway
        .change(actor, move |state| state.delete_call(&name))
        .await?;
    Ok(NoContent)
}

/// Shows what packets have made of a call: the floor, latched addresses and counters.
#[utoipa::path(get, path = "/v1/calls/{name}/status", params(("name" = String, Path)), responses((status = 200, description = "Live state", body = CallStatus)))]
pub(super) async fn status(State(api): State<Api>, Path(name): Path<String>) -> Reply<Response> {
    let call = name.clone();
    let status = api.gateway.run_on_worker(&name, move |pipeline, _, _| {
        pipeline
            .status(&call)
            .ok_or_else(|| Error::not_found("call", &call))
    });
    Ok(offload::json(status.await?).await?)
}

/// Keeps a quiet call from expiring.
#[utoipa::path(post, path = "/v1/calls/{name}/keepalive", params(("name" = String, Path)), responses((status = 204, description = "Noted")))]
pub(super) async fn keep_alive(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
) -> Reply<NoContent> {
    api.gateway
        .change(actor, move |state| state.keep_alive(&name))
        .await?;
    Ok(NoContent)
}

/// Sends Application Paging for the call's group on its bearer.
#[utoipa::path(post, path = "/v1/calls/{name}/page", params(("name" = String, Path)), responses((status = 204, description = "Sent")))]
pub(super) async fn page(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
) -> Reply<NoContent> {
    api.gateway
        .command_floor(actor, &name, FloorCommand::ApplicationPaging)
        .await?;
    Ok(NoContent)
}

/// Lists a call's legs.
#[utoipa::path(
    get, path = "/v1/calls/{name}/legs", params(("name" = String, Path), PageQuery),
    responses((status = 200, description = "One page", body = Page<LegSpec>)),
)]
pub(super) async fn list_legs(
    State(api): State<Api>,
    Path(name): Path<String>,
    Query(page): Query<PageQuery>,
) -> Reply<Json<Page<LegSpec>>> {
    Ok(Json(
        api.gateway
            .read(move |state| state.legs(&name, &page))
            .await?,
    ))
}

/// Shows a leg.
#[utoipa::path(
    get, path = "/v1/calls/{name}/legs/{leg}", params(("name" = String, Path), ("leg" = String, Path)),
    responses((status = 200, description = "The leg", body = LegSpec)),
)]
pub(super) async fn get_leg(
    State(api): State<Api>,
    Path((name, leg)): Path<(String, String)>,
) -> Reply<Json<LegSpec>> {
    Ok(Json(
        api.gateway
            .read(move |state| state.leg(&name, &leg))
            .await?,
    ))
}

/// Adds or replaces one leg, and leaves the others alone.
#[utoipa::path(
    put, path = "/v1/calls/{name}/legs/{leg}", params(("name" = String, Path), ("leg" = String, Path)), request_body = LegSpec,
    responses((status = 201, description = "Created", body = LegSpec), (status = 200, description = "Replaced", body = LegSpec)),
)]
pub(super) async fn put_leg(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path((name, leg)): Path<(String, String)>,
    precondition: Precondition,
    Body(spec): Body<LegSpec>,
) -> Reply<Put<LegSpec>> {
    Ok(api
        .gateway
        .change(actor, move |state| {
            precondition.check(
                state,
                Resource::Leg {
                    call: &name,
                    leg: &leg,
                },
            )?;
            state.put_leg(&name, &leg, spec)
        })
        .await?)
}

/// Changes a leg by a JSON merge patch. It keeps its SDES keys.
#[utoipa::path(
    patch, path = "/v1/calls/{name}/legs/{leg}", params(("name" = String, Path), ("leg" = String, Path)),
    request_body(content = Object, description = "Any fields of LegSpec. Null removes a field"),
    responses((status = 200, description = "The leg", body = LegSpec)),
)]
pub(super) async fn patch_leg(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path((name, leg)): Path<(String, String)>,
    Body(patch): Body<MergePatch>,
) -> Reply<Json<LegSpec>> {
    let leg = api
        .gateway
        .change(actor, move |state| state.patch_leg(&name, &leg, patch));
    Ok(Json(leg.await?))
}

/// Removes a leg.
#[utoipa::path(
    delete, path = "/v1/calls/{name}/legs/{leg}", params(("name" = String, Path), ("leg" = String, Path)),
    responses((status = 204, description = "Deleted")),
)]
pub(super) async fn delete_leg(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path((name, leg)): Path<(String, String)>,
) -> Reply<NoContent> {
    api.gateway
        .change(actor, move |state| state.delete_leg(&name, &leg))
        .await?;
    Ok(NoContent)
}
