//! `/v1/bearers`.

use axum::{Json, extract::State, response::NoContent};

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body, Path, Precondition, Query},
    },
    control::{Page, PageQuery, Put, Resource, spec::BearerSpec},
};

/// Lists the bearers.
#[utoipa::path(get, path = "/v1/bearers", params(PageQuery), responses((status = 200, description = "One page", body = Page<BearerSpec>)))]
pub(super) async fn list(
    State(api): State<Api>,
    Query(page): Query<PageQuery>,
) -> Reply<Json<Page<BearerSpec>>> {
    Ok(Json(
        api.gateway.read(move |state| state.bearers(&page)).await?,
    ))
}

/// Shows a bearer.
#[utoipa::path(get, path = "/v1/bearers/{name}", params(("name" = String, Path)), responses((status = 200, description = "The bearer", body = BearerSpec)))]
pub(super) async fn get(
    State(api): State<Api>,
    Path(name): Path<String>,
) -> Reply<Json<BearerSpec>> {
    Ok(Json(
        api.gateway.read(move |state| state.bearer(&name)).await?,
    ))
}

/// Creates or replaces a bearer.
///
/// Calls keep the subchannels that stay.
#[utoipa::path(
    put, path = "/v1/bearers/{name}", params(("name" = String, Path)), request_body = BearerSpec,
    responses((status = 201, description = "Created", body = BearerSpec), (status = 200, description = "Replaced", body = BearerSpec)),
)]
pub(super) async fn put(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    precondition: Precondition,
    Body(spec): Body<BearerSpec>,
) -> Reply<Put<BearerSpec>> {
    Ok(api
        .gateway
        .change(actor, move |state| {
            precondition.check(state, Resource::Bearer(&name))?;
            state.put_bearer(&name, spec)
        })
        .await?)
}

/// Deletes a bearer that no call names.
#[utoipa::path(delete, path = "/v1/bearers/{name}", params(("name" = String, Path)), responses((status = 204, description = "Deleted")))]
pub(super) async fn delete(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
) -> Reply<NoContent> {
    api.gateway
        .change(actor, move |state| state.delete_bearer(&name))
        .await?;
    Ok(NoContent)
}
