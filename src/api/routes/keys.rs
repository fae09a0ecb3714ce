//! `/v1/keys`.

use axum::{Json, extract::State, response::NoContent};
use serde::Serialize;
use utoipa::ToSchema;

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body, Path, Precondition, Query},
    },
    control::{
        Page, PageQuery, Put, Resource,
        spec::{KeyPatch, KeySpec, KeyView, MergePatch},
    },
};

/// Lists the keys.
#[utoipa::path(get, path = "/v1/keys", params(PageQuery), responses((status = 200, description = "One page", body = Page<KeyView>)))]
pub(super) async fn list(
    State(api): State<Api>,
    Query(page): Query<PageQuery>,
) -> Reply<Json<Page<KeyView>>> {
    Ok(Json(
        api.gateway.read(move |state| state.keys(&page)).await?,
    ))
}

/// Shows a key, without its secrets.
#[utoipa::path(get, path = "/v1/keys/{name}", params(("name" = String, Path)), responses((status = 200, description = "The key", body = KeyView)))]
pub(super) async fn get(State(api): State<Api>, Path(name): Path<String>) -> Reply<Json<KeyView>> {
    Ok(Json(api.gateway.read(move |state| state.key(&name)).await?))
}

#[derive(Serialize, ToSchema)]
pub(super) struct KeyUse {
    /// One call or bearer that names the key, in words. Null if none does.
    user: Option<String>,
}

/// Says what keeps a key from being deleted. In a cluster, only this node's calls count.
#[utoipa::path(get, path = "/v1/keys/{name}/use", params(("name" = String, Path)), responses((status = 200, description = "Its use", body = KeyUse)))]
pub(super) async fn usage(State(api): State<Api>, Path(name): Path<String>) -> Reply<Json<KeyUse>> {
    let user = api.gateway.read(move |state| state.key_user(&name));
    Ok(Json(KeyUse { user: user.await? }))
}

/// Creates or replaces a key.
///
/// Activation, expiry and revocation take effect on live calls.
#[utoipa::path(
    put, path = "/v1/keys/{name}", params(("name" = String, Path)), request_body = KeySpec,
    responses((status = 201, description = "Created", body = KeyView), (status = 200, description = "Replaced", body = KeyView)),
)]
pub(super) async fn put(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    precondition: Precondition,
    Body(spec): Body<KeySpec>,
) -> Reply<Put<KeyView>> {
    Ok(api
        .gateway
        .change(actor, move |state| {
            precondition.check(state, Resource::Key(&name))?;
            state.put_key(&name, spec)
        })
        .await?)
}

/// Changes a key's policy by a JSON merge patch. The key keeps its material and its origin.
#[utoipa::path(
    patch, path = "/v1/keys/{name}", params(("name" = String, Path)), request_body = KeyPatch,
    responses((status = 200, description = "The key", body = KeyView)),
)]
pub(super) async fn patch(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    Body(patch): Body<MergePatch>,
) -> Reply<Json<KeyView>> {
    let key = api
        .gateway
        .change(actor, move |state| state.patch_key(&name, patch));
    Ok(Json(key.await?))
}

/// Deletes a key that no call or bearer names.
#[utoipa::path(delete, path = "/v1/keys/{name}", params(("name" = String, Path)), responses((status = 204, description = "Deleted")))]
pub(super) async fn delete(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
) -> Reply<NoContent> {
    api.gateway
        .change(actor, move |state| state.delete_key(&name))
        .await?;
    Ok(NoContent)
}
