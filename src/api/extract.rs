//! Takes requests apart, and answers with a problem document where that fails.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::HttpBody,
    extract::{self, FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::{Api, problem::Problem, server::Client};
use crate::{
    gateway::{Error, ErrorKind, spec},
    text,
};

/// A JSON object, whatever the content type says. An empty body reads as `{}`.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Api> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Api) -> Result<Self, Problem> {
        let door = api.door();
        let too_large = || {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too_large",
                format!("api.max_body_bytes allows {}", door.max_body_bytes),
            )
        };
        let announced = usize::try_from(request.body().size_hint().lower())
            .ok()
            .filter(|&len| len <= door.max_body_bytes)
            .ok_or_else(too_large)?;
        let read = async {
            let (mut bytes, mut chunks) = (
                Zeroizing::new(Vec::with_capacity(announced)),
                request.into_body().into_data_stream(),
            );
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|_| syntax("the body broke off"))?;
                if bytes.len() + chunk.len() > door.max_body_bytes {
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
        let json = text::decode(
            &tokio::time::timeout(door.timeout, read)
                .await
                .map_err(too_slow)??,
        )
        .map_err(syntax)?;
        Ok(Self(spec::from_json(if json.trim().is_empty() {
            "{}"
        } else {
            &json
        })?))
    }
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

/// Who asks, for the audit log.
pub(super) struct Actor(pub String);

impl FromRequestParts<Api> for Actor {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, Infallible> {
        Ok(Self(
            parts
                .extensions
                .get::<Arc<Client>>()
                .map(|client| client.address.to_string())
                .unwrap_or_default(),
        ))
    }
}

fn syntax(cause: impl std::fmt::Display) -> Problem {
    Error::new(ErrorKind::Syntax, cause).into()
}
