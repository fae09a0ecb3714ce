//! The routes. Handlers only translate between HTTP and the gateway.

mod bearers;
mod calls;
mod events;
mod floor;
mod keys;
mod mikey;
mod nodes;
mod service;
mod sessions;
mod status_page;
mod xml;

use std::sync::LazyLock;

use axum::{
    Json, Router,
    http::StatusCode,
    middleware,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::Value;
use utoipa_axum::{
    router::{OpenApiRouter, UtoipaMethodRouter},
    routes,
};

use super::{Api, auth, forward, ng, openapi, problem::Problem};
use crate::control::Put;

type Reply<T> = Result<T, Problem>;

pub(crate) fn api_router(api: Api) -> Router {
    let guarded = Router::from(guarded_routes())
        .route_layer(middleware::from_fn_with_state(api.clone(), forward::route))
        .route(ng::ROUTE, axum::routing::post(ng::receive))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::authorize));
    let open = Router::from(description_route()).merge(status_page::assets());
    finish(guarded.merge(open), api)
}

/// Serves only the metrics and the health checks.
pub(crate) fn metrics_router(api: Api) -> Router {
    finish(Router::new(), api)
}

/// The routes that need a token. Each handler's attribute gives its method and path, and the
/// handlers in one `routes!` share a path.
fn guarded_routes() -> OpenApiRouter<Api> {
    let keys = [
        routes!(keys::list),
        routes!(keys::get, keys::put, keys::patch, keys::delete),
        routes!(keys::usage),
    ];
    let bearers = [
        routes!(bearers::list),
        routes!(bearers::get, bearers::put, bearers::delete),
    ];
    let calls = [
        routes!(calls::list),
        routes!(calls::get, calls::put, calls::patch, calls::delete),
        routes!(calls::status),
        routes!(calls::keep_alive),
        routes!(calls::page),
        routes!(calls::list_legs),
        routes!(
            calls::get_leg,
            calls::put_leg,
            calls::patch_leg,
            calls::delete_leg
        ),
    ];
    let floor = [
        routes!(floor::get),
        routes!(floor::grant),
        routes!(floor::revoke),
        routes!(floor::raise, floor::cancel),
    ];
    let sessions = [
        routes!(sessions::connect),
        routes!(sessions::disconnect),
        routes!(sessions::leave),
    ];
    let mikey = [
        routes!(mikey::receive),
        routes!(mikey::send),
        routes!(mikey::redirect),
        routes!(mikey::status),
    ];
    let xml = [
        routes!(xml::encrypt),
        routes!(xml::decrypt),
        routes!(xml::sign),
        routes!(xml::verify),
        routes!(xml::reprotect),
        routes!(xml::seed),
    ];
    let status_page = [routes!(status_page::overview), routes!(status_page::hops)];
    OpenApiRouter::default()
        .merge(tagged("keys", keys))
        .merge(tagged("bearers", bearers))
        .merge(tagged("calls", calls))
        .merge(tagged("floor", floor))
        .merge(tagged("sessions", sessions))
        .merge(tagged("mikey", mikey))
        .merge(tagged("xml", xml))
        .merge(tagged("events", [routes!(events::stream)]))
        .merge(tagged("page", status_page))
        .merge(tagged("nodes", [routes!(nodes::list)]))
        .merge(tagged("service", [routes!(service::drain)]))
}

/// The routes that need no token, and that the metrics listener serves too.
fn open_routes() -> OpenApiRouter<Api> {
    let service = [
        routes!(service::health),
        routes!(service::readiness),
        routes!(service::metrics),
    ];
    tagged("service", service)
}

/// The route of the OpenAPI document. It needs no token, because generators and viewers send none.
fn description_route() -> OpenApiRouter<Api> {
    tagged("service", [routes!(service::openapi)])
}

/// The OpenAPI document of every route, without `servers`.
static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    let routes = guarded_routes()
        .merge(open_routes())
        .merge(description_route());
    openapi::complete(routes.into_openapi())
});

/// Puts `routes` under one OpenAPI tag. Generated clients take their names from it.
fn tagged(
    tag: &str,
    routes: impl IntoIterator<Item = UtoipaMethodRouter<Api>>,
) -> OpenApiRouter<Api> {
    let mut router = routes
        .into_iter()
        .fold(OpenApiRouter::default(), OpenApiRouter::routes);
    for operation in openapi::operations(router.get_openapi_mut()) {
        operation.tags = Some(vec![tag.to_owned()]);
        // Handlers of different resources share their names.
        if let Some(name) = &mut operation.operation_id {
            *name = format!("{tag}_{name}");
        }
    }
    router
}

fn finish(router: Router<Api>, api: Api) -> Router {
    router
        .merge(open_routes())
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
