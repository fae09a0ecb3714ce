//! Health, metrics, the API's description and draining.

use std::time::{Duration, Instant};

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    response::IntoResponse,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{ToSchema, openapi::Server};

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body},
    },
    cluster::store::{Cluster, Health},
    control::{Error, ErrorKind},
    key_distribution::KeyDistribution,
};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the field timeout_s")]
pub(super) struct Drain {
    /// Seconds until the daemon exits with calls left. By default `limits.drain_timeout_s`.
    timeout_s: Option<u32>,
}

/// Fails when a worker has died or hangs, or when etcd refuses a node that has no calls.
///
/// Any other node that cannot use etcd answers `degraded:` and the cause, because its calls go on.
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "Alive", body = String, content_type = "text/plain")))]
pub(super) async fn health(State(api): State<Api>) -> Reply<String> {
    api.gateway.health()?;
    match api.cluster().map_or(Health::Sound, Cluster::health) {
        Health::Sound => Ok("ok\n".into()),
        Health::Degraded(cause) => Ok(format!("degraded: {cause}\n")),
        Health::ShutOut => {
            Err(Error::unavailable("etcd refuses this node's user or name; see its log").into())
        }
    }
}

/// Fails when the gateway should get no new calls.
#[utoipa::path(get, path = "/readyz", security(()), responses((status = 200, description = "Ready", body = String, content_type = "text/plain")))]
pub(super) async fn readiness(State(api): State<Api>) -> Reply<String> {
    if api.gateway.drain_deadline().is_some() {
        return Err(Error::new(ErrorKind::Draining, "the gateway is draining").into());
    }
    if api.cluster().is_some_and(|it| !it.is_in_contact()) {
        return Err(Error::from(crate::store::Error::OutOfContact).into());
    }
    health(State(api)).await
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", security(()), responses((status = 200, description = "The text format", content_type = "text/plain")))]
pub(super) async fn metrics(State(api): State<Api>) -> impl IntoResponse {
    let distribution = api.distribution.as_deref();
    if let Some(distribution) = distribution {
        distribution.update_metrics();
    }
    let provisioned = distribution.map(KeyDistribution::is_provisioned);
    let text = api
        .metrics
        .render(&api.gateway, api.cluster(), provisioned)
        .await;
    ([(header::CONTENT_TYPE, PROMETHEUS_TEXT)], text)
}

/// This document.
#[utoipa::path(get, path = "/v1/openapi.json", security(()), responses((status = 200, description = "OpenAPI 3.1", content_type = "application/json")))]
pub(super) async fn openapi(State(api): State<Api>, headers: HeaderMap) -> impl IntoResponse {
    #[derive(Serialize)]
    struct Document {
        #[serde(flatten)]
        fixed: &'static Value,
        servers: [Server; 1],
    }
    // The address that the client used is right even on a wildcard or behind a forwarded port.
    let host = headers.get(header::HOST).map(HeaderValue::as_bytes);
    let url = match host.map(Authority::try_from) {
        Some(Ok(host)) => format!("{}://{host}", api.access().scheme()),
        _ => "/".to_owned(),
    };
    Json(Document {
        fixed: &super::DOCUMENT,
        servers: [Server::new(url)],
    })
}

/// Takes no new calls, and exits when none is left or the time is up.
#[utoipa::path(post, path = "/v1/drain", request_body = Drain, responses((status = 202, description = "The time that is left", body = Drain)))]
pub(super) async fn drain(
    State(api): State<Api>,
    Actor(actor): Actor,
    Body(drain): Body<Drain>,
) -> Reply<impl IntoResponse> {
    let deadline = api
        .gateway
        .drain(
            &actor,
            drain
                .timeout_s
                .map(|seconds| Duration::from_secs(seconds.into())),
        )
        .await?;
    let left = deadline
        .saturating_duration_since(Instant::now())
        .as_secs_f64()
        .round() as u32;
    Ok((
        StatusCode::ACCEPTED,
        Json(Drain {
            timeout_s: Some(left),
        }),
    ))
}
