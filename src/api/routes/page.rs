//! The status page. It is public; its data is not.

use axum::{Json, Router, extract::State, http::header, routing::get};

use super::Reply;
use crate::{
    api::{Api, extract::Query},
    gateway::{Overview, OverviewQuery},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'";

pub fn assets() -> Router<Api> {
    let files = [
        (
            "/",
            "text/html; charset=utf-8",
            include_str!("../page/index.html"),
        ),
        ("/page.css", "text/css", include_str!("../page/page.css")),
        (
            "/page.js",
            "text/javascript; charset=utf-8",
            include_str!("../page/page.js"),
        ),
    ];
    files
        .into_iter()
        .fold(Router::new(), |router, (path, kind, text)| {
            router.route(
                path,
                get((
                    [
                        (header::CONTENT_TYPE, kind),
                        (header::CONTENT_SECURITY_POLICY, POLICY),
                    ],
                    text,
                )),
            )
        })
}

/// A page of calls with their floors, the keys near expiry, and the bearers.
#[utoipa::path(get, path = "/v1/overview", params(OverviewQuery), responses((status = 200, description = "The overview", body = Overview)))]
pub async fn overview(
    State(api): State<Api>,
    Query(query): Query<OverviewQuery>,
) -> Reply<Json<Overview>> {
    let mut overview = api
        .gateway
        .read(move |directory| Ok(directory.overview(&query)))
        .await?;
    if api.gateway.health().is_ok() {
        for call in &mut overview.calls {
            let name = call.name.clone();
            call.floor = api
                .gateway
                .ask_call(&call.name, move |pipeline, _, _| {
                    Ok(pipeline.floor_status(&name)?)
                })
                .await
                .ok();
        }
    }
    Ok(Json(overview))
}
