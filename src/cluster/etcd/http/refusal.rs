//! What an error reply from etcd means for the request.

use std::io::ErrorKind;

use serde::Deserialize;
use ureq::http::StatusCode;

// Status codes of gRPC.
const INVALID_ARGUMENT: u32 = 3;
const NOT_FOUND: u32 = 5;
const PERMISSION_DENIED: u32 = 7;
const RESOURCE_EXHAUSTED: u32 = 8;
const FAILED_PRECONDITION: u32 = 9;
const OUT_OF_RANGE: u32 = 11;
const UNAVAILABLE: u32 = 14;
const UNAUTHENTICATED: u32 = 16;

/// How much of a reply goes into an error.
const MAX_MESSAGE_CHARS: usize = 256;

const NO_GATEWAY: &str = "etcd's v3 JSON gateway is not served here. Give a client URL and not a peer URL, and set enable-grpc-gateway to true, which an etcd with a configuration file may need";
const WRONG_PORT: &str = "If etcd has --listen-client-http-urls, give those URLs, because its JSON gateway is only there. If it wants TLS, write https";

/// Why a request got no HTTP reply.
pub(super) fn cause_of(error: &ureq::Error) -> String {
    let is_closed = |kind| {
        matches!(
            kind,
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof
        )
    };
    match error {
        ureq::Error::Protocol(_) => format!("this port does not answer in HTTP/1.1. {WRONG_PORT}"),
        // A gRPC server closes with the request unread, and the reset can overtake its answer.
        ureq::Error::Io(cause) if is_closed(cause.kind()) => format!(
            "the connection was closed without a reply ({cause}), so etcd has stopped or this port is not for HTTP/1.1. {WRONG_PORT}"
        ),
        _ => error.to_string(),
    }
}

/// The gRPC status in an error reply.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Refusal {
    #[serde(alias = "grpc_code")]
    code: u32,
    message: String,
    #[serde(skip)]
    lacks_gateway: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum RefusalKind {
    /// The member has not acted on the request, and may take it after a new login.
    StaleToken,
    /// The user may not do this, or etcd has no users.
    Denied,
    /// The database is over its quota.
    Full,
    /// Every member would answer the same.
    Final,
    /// The member has not acted on the request, so another may be asked.
    Unserved,
    /// The member is in trouble, and the request may have been applied or may be yet.
    UnknownOutcome,
}

impl Refusal {
    /// Reads the body of a reply with an error status. One that is not etcd's, such as a proxy's
    /// error page, has no code.
    pub(super) fn parse(status: StatusCode, body: &[u8]) -> Self {
        /// A stream, such as that of lease renewals, wraps the status.
        #[derive(Deserialize)]
        struct StreamError {
            error: Refusal,
        }

        let refusal = match serde_json::from_slice::<StreamError>(body) {
            Ok(stream) => stream.error,
            Err(_) => serde_json::from_slice(body).unwrap_or_default(),
        };
        match status {
            _ if refusal.code != 0 => refusal,
            // The second comes from a gRPC server that was sent JSON.
            StatusCode::NOT_FOUND | StatusCode::UNSUPPORTED_MEDIA_TYPE => Self {
                lacks_gateway: true,
                message: format!("{status}: {NO_GATEWAY}"),
                ..refusal
            },
            _ => Self {
                message: format!("{status} {}", String::from_utf8_lossy(body)),
                ..refusal
            },
        }
    }

    /// Reads why etcd has cancelled a watch: `rpc error: code = NAME desc = TEXT`.
    pub(super) fn of_cancelled_watch(reason: String) -> Self {
        let name = reason.strip_prefix("rpc error: code = ");
        let code = match name.and_then(|rest| rest.split(' ').next()) {
            Some("InvalidArgument") => INVALID_ARGUMENT,
            Some("Unauthenticated") => UNAUTHENTICATED,
            Some("PermissionDenied") => PERMISSION_DENIED,
            _ => OUT_OF_RANGE,
        };
        Self {
            code,
            message: reason,
            lacks_gateway: false,
        }
    }

    /// The text counts only where one code has several meanings. If etcd rewords a message, the
    /// request fails and is not repeated, which is always safe.
    pub(super) fn kind(&self) -> RefusalKind {
        let says = |text| self.message.contains(text);
        match self.code {
            _ if self.lacks_gateway => RefusalKind::Unserved,
            // A token from before a change of users or roles counts as an invalid argument.
            UNAUTHENTICATED | INVALID_ARGUMENT => RefusalKind::StaleToken,
            PERMISSION_DENIED | FAILED_PRECONDITION => RefusalKind::Denied,
            // "Too many requests" has this code too.
            RESOURCE_EXHAUSTED if says("database space exceeded") => RefusalKind::Full,
            NOT_FOUND | RESOURCE_EXHAUSTED | OUT_OF_RANGE => RefusalKind::Final,
            // A proposal that has timed out has this code too.
            UNAVAILABLE if says("no leader") => RefusalKind::Unserved,
            _ => RefusalKind::UnknownOutcome,
        }
    }

    /// The message, fit for a line of the log.
    pub(super) fn cause(&self) -> String {
        let start: String = self.message.chars().take(MAX_MESSAGE_CHARS).collect();
        start.replace(char::is_control, " ").trim().to_owned()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{RefusalKind::*, *};

    #[test]
    fn the_code_decides_unless_it_has_several_meanings() {
        for (code, message, kind) in [
            (16, "any wording", StaleToken),
            (3, "any wording", StaleToken),
            (5, "any wording", Final),
            (7, "any wording", Denied),
            (8, "etcdserver: mvcc: database space exceeded", Full),
            (8, "etcdserver: too many requests", Final),
            (14, "etcdserver: no leader", Unserved),
            (14, "etcdserver: request timed out", UnknownOutcome),
            (4, "no leader", UnknownOutcome),
        ] {
            let plain = json!({"error": message, "message": message, "code": code});
            let streamed = json!({"error": {"grpc_code": code, "message": message}});
            let streamed_since_3_5_28 = json!({"error": {"code": code, "message": message}});
            for body in [plain, streamed, streamed_since_3_5_28] {
                let refusal = Refusal::parse(StatusCode::NOT_FOUND, body.to_string().as_bytes());
                assert_eq!(refusal.kind(), kind, "{body}");
            }
        }
    }

    #[test]
    fn an_error_page_leaves_the_outcome_unknown() {
        let refusal = Refusal::parse(StatusCode::BAD_GATEWAY, b"<h1>no leader</h1>\n");
        assert_eq!(refusal.kind(), UnknownOutcome);
        assert_eq!(refusal.cause(), "502 Bad Gateway <h1>no leader</h1>");
    }
}
