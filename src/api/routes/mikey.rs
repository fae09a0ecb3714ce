//! `/v1/mikey`: keys in MIKEY-SAKKE messages.

use std::sync::Arc;

use axum::{Json, extract::State, http::StatusCode};

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body},
        problem::Problem,
    },
    control::{Error, ErrorKind, Put, spec::KeyView},
    key_distribution::{Dispatch, Inspect, KeyDistribution, Receipt, Receive, Sent, Verdict},
    kms::KmsStatus,
};

/// Verifies an I_MESSAGE and installs its key.
///
/// If its KMSs are not acceptable, the problem document has a KMS Redirect Response in `redirect`.
#[utoipa::path(
    post, path = "/v1/mikey/receive", request_body = Receive,
    responses((status = 201, description = "Installed", body = KeyView), (status = 200, description = "Replaced", body = KeyView)),
)]
pub(super) async fn receive(
    State(api): State<Api>,
    Actor(actor): Actor,
    Body(request): Body<Receive>,
) -> Reply<Put<KeyView>> {
    match distribution(&api)?
        .receive(&api.gateway, actor, request)
        .await?
    {
        Receipt::Installed(key) => Ok(*key),
        Receipt::Redirected(xml) => Err(Problem::new(
            StatusCode::CONFLICT,
            "kms_redirect",
            "a KMS of this message is not acceptable; answer with 488 and `redirect`",
        )
        .with_redirect(xml)),
    }
}

/// Wraps a key for one user or many.
#[utoipa::path(post, path = "/v1/mikey/send", request_body = Dispatch, responses((status = 200, description = "One message for each", body = Sent)))]
pub(super) async fn send(
    State(api): State<Api>,
    Actor(actor): Actor,
    Body(request): Body<Dispatch>,
) -> Reply<Json<Sent>> {
    Ok(Json(
        distribution(&api)?
            .send(&api.gateway, actor, request)
            .await?,
    ))
}

/// Makes or narrows a KMS redirect, as a server or proxy on the way.
#[utoipa::path(post, path = "/v1/mikey/redirect", request_body = Inspect, responses((status = 200, description = "What to do", body = Verdict)))]
pub(super) async fn redirect(
    State(api): State<Api>,
    Body(request): Body<Inspect>,
) -> Reply<Json<Verdict>> {
    Ok(Json(distribution(&api)?.inspect(request).await?))
}

/// Shows what each KMS has provided, and what has failed.
#[utoipa::path(get, path = "/v1/mikey/status", responses((status = 200, description = "By KMS", body = Vec<KmsStatus>)))]
pub(super) async fn status(State(api): State<Api>) -> Reply<Json<Vec<KmsStatus>>> {
    Ok(Json(distribution(&api)?.status()))
}

fn distribution(api: &Api) -> Result<&Arc<KeyDistribution>, Error> {
    api.distribution.as_ref().ok_or_else(|| {
        Error::new(
            ErrorKind::Conflict,
            "the configuration has no [mikey] table",
        )
    })
}
