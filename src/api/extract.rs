//! Takes requests apart, and answers with a problem document where that fails.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::HttpBody,
    extract::{self, FromRequest, FromRequestParts, Request},
    http::{HeaderMap, StatusCode, header, request::Parts},
};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::{
    Api,
    forward::{CLIENT_HEADER, Relayed},
    offload,
    problem::Problem,
    server::Client,
};
use crate::{
    control::{Error, ErrorKind, Resource, State, spec},
    text,
};

/// A JSON object, whatever the content type says. An empty body reads as `{}`.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned + Send + 'static> FromRequest<Api> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Api) -> Result<Self, Problem> {
        let body = read_body(request.into_body(), api).await?;
        offload::parse(body, parse_object).await?.map(Self)
    }
}

fn parse_object<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let json = text::decode(body).map_err(syntax)?;
    let json = if json.trim().is_empty() { "{}" } else { &json };
    Ok(spec::from_json(json)?)
}

/// Within the limits on size and time.
pub(super) async fn read_body(
    body: axum::body::Body,
    api: &Api,
) -> Result<Zeroizing<Vec<u8>>, Problem> {
    let access = api.access();
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format!("api.max_body_bytes allows {}", access.max_body_bytes),
        )
    };
    let announced = usize::try_from(body.size_hint().lower())
        .ok()
        .filter(|&len| len <= access.max_body_bytes)
        .ok_or_else(too_large)?;
    let read = async {
        let (mut bytes, mut chunks) = (
            Zeroizing::new(Vec::with_capacity(announced)),
            body.into_data_stream(),
        );
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|_| syntax("the body broke off"))?;
            if bytes.len() + chunk.len() > access.max_body_bytes {
                return Err(too_large());
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    };
    let too_slow = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "too_slow",
            "the body did not arrive within api.timeout_s",
        )
    };
    tokio::time::timeout(access.timeout, read)
        .await
        .map_err(too_slow)?
}

pub(super) struct Path<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<Api> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Problem> {
        extract::Path::from_request_parts(parts, api)
            .await
            .map(|path| Self(path.0))
            .map_err(|error| syntax(error.body_text()))
    }
}

pub(super) struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Api> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Problem> {
        extract::Query::from_request_parts(parts, api)
            .await
            .map(|query| Self(query.0))
            .map_err(|error| syntax(error.body_text()))
    }
}

/// The client that made a request, for the audit log.
pub(super) struct Actor(pub String);

impl FromRequestParts<Api> for Actor {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, Infallible> {
        let relayed = parts.extensions.get::<Relayed>();
        let origin = relayed.and_then(|_| parts.headers.get(CLIENT_HEADER)?.to_str().ok());
        let client = parts.extensions.get::<Arc<Client>>();
        let direct = client.map(|client| client.address.to_string());
        Ok(Self(
            origin.map(str::to_owned).or(direct).unwrap_or_default(),
        ))
    }
}

/// What a `PUT` may do to a resource that exists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precondition {
    None,
    /// `If-None-Match: *`.
    CreateOnly,
}

impl Precondition {
    /// The API gives out no entity tags, so only `*` can match (RFC 9110 13.1.2).
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let lines = headers.get_all(header::IF_NONE_MATCH).into_iter();
        let mut tags = lines.flat_map(|line| line.as_bytes().split(|&octet| octet == b','));
        if tags.any(|tag| tag.trim_ascii() == b"*") {
            Self::CreateOnly
        } else {
            Self::None
        }
    }

    pub(super) fn check(self, state: &State, resource: Resource) -> Result<(), Error> {
        match self {
            Self::None => Ok(()),
            Self::CreateOnly => state.require_absent(resource),
        }
    }
}

impl FromRequestParts<Api> for Precondition {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, Infallible> {
        Ok(Self::of(&parts.headers))
    }
}

fn syntax(cause: impl std::fmt::Display) -> Problem {
    Error::new(ErrorKind::Syntax, cause).into()
}
