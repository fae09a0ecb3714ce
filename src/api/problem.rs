//! Errors as problem documents (RFC 9457).

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::control::{Error, ErrorKind};

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Problem {
    /// `urn:mcx-gateway:problem:` and a word that programs can rely on.
    #[serde(rename = "type")]
    kind: String,
    title: &'static str,
    status: u16,
    detail: String,
    /// The field to blame, like `legs.alice.peer.floor_key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// A KMS Redirect Response.
    #[serde(skip_serializing_if = "Option::is_none")]
    redirect: Option<Box<str>>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, kind: &str, detail: impl Into<String>) -> Self {
        Self {
            kind: format!("urn:mcx-gateway:problem:{kind}"),
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            detail: detail.into(),
            field: None,
            redirect: None,
        }
    }

    pub(super) fn with_redirect(self, xml: String) -> Self {
        Self {
            redirect: Some(xml.into()),
            ..self
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let (status, kind) = match error.kind {
            ErrorKind::Syntax => (StatusCode::BAD_REQUEST, "syntax"),
            ErrorKind::Invalid => (StatusCode::UNPROCESSABLE_ENTITY, "invalid"),
            ErrorKind::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            ErrorKind::Forbidden => (StatusCode::FORBIDDEN, "forbidden"),
            ErrorKind::Refused => (StatusCode::FORBIDDEN, "xml_refused"),
            ErrorKind::Conflict => (StatusCode::CONFLICT, "conflict"),
            ErrorKind::Exists => (StatusCode::PRECONDITION_FAILED, "exists"),
            ErrorKind::LimitReached => (StatusCode::TOO_MANY_REQUESTS, "limit_reached"),
            ErrorKind::NoPorts => (StatusCode::SERVICE_UNAVAILABLE, "no_ports"),
            ErrorKind::Draining => (StatusCode::SERVICE_UNAVAILABLE, "draining"),
            ErrorKind::Storage => (StatusCode::SERVICE_UNAVAILABLE, "storage"),
            ErrorKind::Contended => (StatusCode::SERVICE_UNAVAILABLE, "contended"),
            ErrorKind::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
        };
        Self {
            field: error.field(),
            ..Self::new(status, kind, error.to_string())
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let is_contended = self.kind.ends_with(":contended");
        let mut response = (
            status,
            [(header::CONTENT_TYPE, "application/problem+json")],
            Json(self),
        )
            .into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if is_contended {
            response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        }
        response
    }
}
