//! The status page. It is public; its data is not.

use axum::{Json, Router, extract::State, http::header, routing::get};

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Path, Query},
    },
    control::{HopSummary, Overview, OverviewQuery, Page},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      frame-ancestors 'none'; form-action 'none'; base-uri 'none'; require-trusted-types-for 'script'";
const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 4] = [
    ("/", HTML, include_str!("../page/index.html")),
    ("/page.css", "text/css", include_str!("../page/page.css")),
    ("/page.js", SCRIPT, include_str!("../page/page.js")),
    ("/charts.js", SCRIPT, include_str!("../page/charts.js")),
];

pub(super) fn assets() -> Router<Api> {
    let mut router = Router::new();
    for (path, kind, text) in FILES {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            // After an upgrade, an old script must not meet the new API.
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router = router.route(path, get((headers, text)));
    }
    router
}

/// A page of calls with their floors, the keys near expiry, and the bearers.
#[utoipa::path(get, path = "/v1/overview", params(OverviewQuery), responses((status = 200, description = "The overview", body = Overview)))]
pub(super) async fn overview(
    State(api): State<Api>,
    Query(query): Query<OverviewQuery>,
) -> Reply<Json<Overview>> {
    let mut overview = api
        .gateway
        .read(move |state| state.overview(&query))
        .await?;
    if api.gateway.health().is_ok() {
        for call in &mut overview.calls {
            let name = call.name.clone();
            call.floor = api
                .gateway
                .run_on_worker(&call.name, move |pipeline, _, _| {
                    Ok(pipeline.floor_status(&name)?)
                })
                .await
                .ok();
        }
    }
    Ok(Json(overview))
}

/// The hops of up to 50 of a call's legs, each with its key's name, counters and diagnosis.
#[utoipa::path(
    get, path = "/v1/calls/{name}/hops", params(("name" = String, Path), OverviewQuery),
    responses((status = 200, description = "One page", body = Page<HopSummary>)),
)]
pub(super) async fn hops(
    State(api): State<Api>,
    Path(name): Path<String>,
    Query(query): Query<OverviewQuery>,
) -> Reply<Json<Page<HopSummary>>> {
    let call = name.clone();
    let Page { items: legs, next } = api
        .gateway
        .read(move |state| state.find_legs(&call, &query))
        .await?;
    let call = name.clone();
    let items = api.gateway.run_on_worker(&name, move |pipeline, _, _| {
        // A leg may have gone in the meantime.
        let hops = legs.iter().filter_map(|(leg, spec)| {
            Some(HopSummary::of(leg, spec, pipeline.leg_status(&call, leg)?))
        });
        Ok(hops.flatten().collect())
    });
    Ok(Json(Page {
        items: items.await?,
        next,
    }))
}
