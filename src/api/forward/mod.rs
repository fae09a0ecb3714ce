//! Lets any node answer for the whole cluster: each request is brought up to date with the other
//! nodes, and goes to the one that it concerns.

mod client;
mod lists;
mod peers;

use std::time::Duration;

use axum::{
    Json,
    body::{Body, to_bytes},
    extract::{FromRequestParts, Request, State},
    http::{Method, header, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::future::join_all;
pub(super) use peers::CLIENT_HEADER;
use peers::ForwardedRequest;
pub(crate) use peers::Peers;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::{
    Api,
    extract::{Actor, Precondition, Query, read_body},
    offload,
    problem::Problem,
};
use crate::{
    control::{Error, ErrorKind, Overview, PageQuery},
    text,
};

/// A request that meets a call on the move, or another node's write, is tried again after each.
const PAUSES_MS: [u64; 7] = [5, 10, 20, 40, 80, 160, 320];

/// Marks a request that another node has sent on. It goes no further.
#[derive(Clone)]
pub(super) struct Relayed;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct PlaceQuery {
    /// In a cluster, where a new call goes. By default, on the node that is asked.
    #[param(inline)]
    place: Option<Place>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Place {
    LeastLoaded,
}

struct Exchange<'a> {
    api: &'a Api,
    peers: &'a Peers,
    parts: Parts,
    forwarded: ForwardedRequest,
    next: Next,
}

pub(super) async fn route(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let is_local = ["/v1/events", "/v1/drain"].contains(&request.uri().path());
    let Some(peers) = api.peers.as_deref().filter(|_| !is_local) else {
        return Ok(next.run(request).await);
    };
    // No other node is concerned, and the XML queue must admit a request before its body is read.
    if request.uri().path().starts_with("/v1/xml/") {
        // Without etcd, it is served from what is known.
        let _ = peers.catch_up().await;
        return Ok(next.run(request).await);
    }
    let (mut parts, body) = request.into_parts();
    let Ok(Actor(client)) = Actor::from_request_parts(&mut parts, &api).await;
    let forwarded = ForwardedRequest {
        method: parts.method.clone(),
        path: parts
            .uri
            .path_and_query()
            .map(ToString::to_string)
            .unwrap_or_default(),
        client,
        precondition: Precondition::of(&parts.headers),
        body: Bytes::from_owner(read_body(body, &api).await?),
    };
    let is_relayed = parts.extensions.get::<Relayed>().is_some();
    let mut pauses = PAUSES_MS.into_iter().filter(|_| !is_relayed);
    let mut exchange = Exchange {
        api: &api,
        peers,
        parts,
        forwarded,
        next,
    };
    loop {
        let response = exchange.attempt(is_relayed).await.into_response();
        let is_contended = response.headers().contains_key(header::RETRY_AFTER);
        let Some(pause) = pauses.next().filter(|_| is_contended) else {
            return Ok(response);
        };
        let pause = Duration::from_millis(rand::random_range(pause..2 * pause));
        tokio::time::sleep(pause).await;
    }
}

impl Exchange<'_> {
    async fn attempt(&mut self, is_relayed: bool) -> Result<Response, Problem> {
        let (method, uri) = (self.parts.method.clone(), self.parts.uri.clone());
        let segments: Vec<_> = uri.path().split('/').skip(2).collect();
        // Without etcd, reads and floor commands are served from what is known. A change that seemed to
        // change nothing could be wrong.
        if !self.is_local_floor_command(&segments)
            && let Err(error) = self.peers.catch_up().await
            && matches!(method, Method::PUT | Method::PATCH | Method::DELETE)
        {
            return Err(error.into());
        }
        let node = match segments[..] {
            _ if is_relayed => None,
            ["calls"] if method == Method::GET => {
                let Query::<PageQuery>(page) =
                    Query::from_request_parts(&mut self.parts, self.api).await?;
                return self.gather("items", page.size()).await;
            }
            ["overview"] if method == Method::GET => {
                return self.gather("calls", Overview::SIZE).await;
            }
            ["keys", key] if method == Method::DELETE => {
                self.refuse_if_used_elsewhere(key).await?;
                None
            }
            ["calls", call, ref rest @ ..] => {
                let call = percent_decode_str(call).decode_utf8_lossy();
                let holder = self
                    .peers
                    .cluster
                    .view()
                    .holder_of_call(&call)
                    .map(str::to_owned);
                let puts_call = method == Method::PUT && rest.is_empty();
                let only_creates = self.forwarded.precondition == Precondition::CreateOnly;
                match holder {
                    None if puts_call => self.place().await?,
                    // Any node can refuse this. The holder may be gone, or too old to know the header.
                    Some(_) if puts_call && only_creates => None,
                    holder => holder,
                }
            }
            _ => None,
        };
        match node.filter(|node| node != self.peers.cluster.name()) {
            Some(node) => Ok(self.peers.forward(&node, self.forwarded.clone()).await?),
            None => Ok(self.run_here().await),
        }
    }

    /// Whether the request is a floor or session command to a call that runs here. Such a request stores
    /// nothing, and must not wait for etcd.
    fn is_local_floor_command(&self, segments: &[&str]) -> bool {
        let (["calls", call, "floor", "grant" | "revoke"]
        | ["calls", call, "page"]
        | ["calls", call, "legs", _, "connect" | "disconnect" | "leave"]) = segments
        else {
            return false;
        };
        self.api
            .gateway
            .runs_call(&percent_decode_str(call).decode_utf8_lossy())
    }

    fn run_here(&self) -> impl Future<Output = Response> + use<> {
        let body = Body::from(self.forwarded.body.clone());
        self.next
            .clone()
            .run(Request::from_parts(self.parts.clone(), body))
    }

    /// The node for a new call, if it is not simply this one.
    async fn place(&mut self) -> Result<Option<String>, Problem> {
        #[derive(Deserialize)]
        struct Call {
            mbms: Mbms,
        }
        #[derive(Deserialize)]
        struct Mbms {
            bearer: String,
        }
        let Query(PlaceQuery { place }) =
            Query::from_request_parts(&mut self.parts, self.api).await?;
        // What is wrong with the body is for the handler to say.
        let parse = |body: &[u8]| serde_json::from_str::<Call>(&text::decode(body).ok()?).ok();
        let call = offload::parse(self.forwarded.body.clone(), parse).await?;
        let view = self.peers.cluster.view();
        let sender = call.and_then(|call| view.holder_of_bearer(&call.mbms.bearer));
        let goes_elsewhere = place.is_some()
            || view.is_standby(view.name())
            || self.api.gateway.drain_deadline().is_some();
        let chosen = sender.or_else(|| view.least_loaded().filter(|_| goes_elsewhere));
        Ok(chosen.map(str::to_owned))
    }

    async fn gather(&mut self, field: &str, limit: usize) -> Result<Response, Problem> {
        let own = self.run_here().await;
        if !own.status().is_success() {
            return Ok(own);
        }
        let (mut page, mut others, mut missing) = (json_of(own).await?, Vec::new(), Vec::new());
        for (node, answer) in forward_to_holders(self.peers, &self.forwarded).await {
            match answer {
                Ok(page) => others.push(page),
                Err(_) => missing.extend(node.split('/').next().map(str::to_owned)),
            }
        }
        lists::merge(&mut page, others, field, limit);
        if !missing.is_empty() {
            page["missing_nodes"] = missing.into();
        }
        Ok(Json(page).into_response())
    }

    /// `key` is still percent-encoded.
    async fn refuse_if_used_elsewhere(&mut self, key: &str) -> Result<(), Error> {
        let name = percent_decode_str(key).decode_utf8_lossy().into_owned();
        let survey = self.peers.cluster.begin_survey();
        let wanted = name.clone();
        if self
            .api
            .gateway
            .read(move |state| state.key(&wanted))
            .await
            .is_err()
        {
            return Ok(());
        }
        let request = ForwardedRequest {
            method: Method::GET,
            path: format!("/v1/keys/{key}/use"),
            body: Bytes::new(),
            ..self.forwarded.clone()
        };
        let shards = self.peers.cluster.view().shards_by_holder();
        for (node, answer) in forward_to_holders(self.peers, &request).await {
            if let Some(user) = answer?["user"].as_str() {
                let cause = format!(
                    "{user} on the node {node:?} uses this key; change that first, or revoke the key"
                );
                return Err(Error::new(ErrorKind::Conflict, cause));
            }
        }
        // A call may have left one node before that was asked, for another that was not.
        self.peers.catch_up().await?;
        if self.peers.cluster.view().shards_by_holder() != shards {
            let cause = "calls are moving between nodes; try again";
            return Err(Error::new(ErrorKind::Contended, cause));
        }
        self.peers.cluster.note_unused(name, survey);
        Ok(())
    }
}

async fn forward_to_holders(
    peers: &Peers,
    forwarded: &ForwardedRequest,
) -> Vec<(String, Result<Value, Error>)> {
    let forward = async |node: String| {
        let answer = async { json_of(peers.forward(&node, forwarded.clone()).await?).await }.await;
        (node, answer)
    };
    join_all(peers.other_holders().into_iter().map(forward)).await
}

async fn json_of(response: Response) -> Result<Value, Error> {
    let status = response.status();
    let body = to_bytes(response.into_body(), usize::MAX)
        .await
        .map_err(Error::unavailable)?;
    let json = serde_json::from_slice(&body).ok();
    json.filter(|json: &Value| status.is_success() && json.is_object())
        .ok_or_else(|| Error::unavailable(format!("a node answered with {status}")))
}
