//! The routes. Handlers only translate between HTTP and the gateway.

pub(super) mod bearers;
pub(super) mod calls;
pub(super) mod events;
pub(super) mod floor;
pub(super) mod keys;
pub(super) mod mikey;
pub(super) mod nodes;
pub(super) mod service;
pub(super) mod status_page;
pub(super) mod xml;

use axum::{
    Json, Router,
    http::StatusCode,
    middleware,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde::Serialize;

use super::{Api, auth, forward, problem::Problem};
use crate::control::Put;

type Reply<T> = Result<T, Problem>;

pub fn api_router(api: Api) -> Router {
    let guarded = Router::new()
        .route("/v1/keys", get(keys::list))
        .route(
            "/v1/keys/{name}",
            get(keys::get)
                .put(keys::put)
                .patch(keys::patch)
                .delete(keys::delete),
        )
        .route("/v1/bearers", get(bearers::list))
        .route(
            "/v1/bearers/{name}",
            get(bearers::get).put(bearers::put).delete(bearers::delete),
        )
        .route("/v1/calls", get(calls::list))
        .route(
            "/v1/calls/{name}",
            get(calls::get)
                .put(calls::put)
                .patch(calls::patch)
                .delete(calls::delete),
        )
        .route("/v1/calls/{name}/status", get(calls::status))
        .route("/v1/calls/{name}/hops", get(status_page::hops))
        .route("/v1/calls/{name}/keepalive", post(calls::keep_alive))
        .route("/v1/calls/{name}/page", post(calls::page))
        .route("/v1/calls/{name}/legs", get(calls::list_legs))
        .route(
            "/v1/calls/{name}/legs/{leg}",
            get(calls::get_leg)
                .put(calls::put_leg)
                .patch(calls::patch_leg)
                .delete(calls::delete_leg),
        )
        .route("/v1/calls/{name}/floor", get(floor::get))
        .route("/v1/calls/{name}/floor/grant", post(floor::grant))
        .route("/v1/calls/{name}/floor/revoke", post(floor::revoke))
        .route(
            "/v1/calls/{name}/emergency",
            post(floor::raise).delete(floor::cancel),
        )
        .route("/v1/keys/{name}/seed", post(xml::seed))
        .route("/v1/mikey/status", get(mikey::status))
        .route("/v1/mikey/receive", post(mikey::receive))
        .route("/v1/mikey/send", post(mikey::send))
        .route("/v1/mikey/redirect", post(mikey::redirect))
        .route("/v1/xml/encrypt", post(xml::encrypt))
        .route("/v1/xml/decrypt", post(xml::decrypt))
        .route("/v1/xml/sign", post(xml::sign))
        .route("/v1/xml/verify", post(xml::verify))
        .route("/v1/xml/reprotect", post(xml::reprotect))
        .route("/v1/keys/{name}/use", get(keys::usage))
        .route("/v1/nodes", get(nodes::list))
        .route("/v1/overview", get(status_page::overview))
        .route("/v1/events", get(events::stream))
        .route("/v1/drain", post(service::drain))
        .route("/v1/openapi.json", get(service::openapi))
        .route_layer(middleware::from_fn_with_state(api.clone(), forward::route))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::authorize));
    finish(guarded.merge(status_page::assets()), api)
}

/// Only what needs no token.
pub fn metrics_router(api: Api) -> Router {
    finish(Router::new(), api)
}

fn finish(router: Router<Api>, api: Api) -> Router {
    router
        .route("/healthz", get(service::health))
        .route("/readyz", get(service::readiness))
        .route("/metrics", get(service::metrics))
        .fallback(async || {
            Problem::new(
                StatusCode::NOT_FOUND,
                "not_found",
                "there is no such route; /v1/openapi.json lists them",
            )
        })
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "wrong_method",
                "this route does not take that method",
            )
        })
        .with_state(api)
}

impl<T: Serialize> IntoResponse for Put<T> {
    fn into_response(self) -> Response {
        (
            if self.created {
                StatusCode::CREATED
            } else {
                StatusCode::OK
            },
            Json(self.resource),
        )
            .into_response()
    }
}
