//! What an error reply from etcd means for the request.

use serde::Deserialize;

// Status codes of gRPC.
const INVALID_ARGUMENT: u32 = 3;
const PERMISSION_DENIED: u32 = 7;
const RESOURCE_EXHAUSTED: u32 = 8;
const OUT_OF_RANGE: u32 = 11;
const UNAVAILABLE: u32 = 14;
const UNAUTHENTICATED: u32 = 16;

/// The gRPC status in an error reply.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Refusal {
    #[serde(alias = "grpc_code")]
    code: u32,
    pub message: String,
}

#[derive(Debug, PartialEq)]
pub(super) enum RefusalKind {
    /// The request may be repeated after a new login.
    StaleToken,
    /// The database is over its quota.
    Full,
    /// Every member would answer the same, as for a wrong password.
    Final,
    /// The member has not acted on the request, so another may be asked.
    NoLeader,
    /// The member is in trouble, and the request may have been applied or may be yet.
    UnknownOutcome,
}

impl Refusal {
    /// A body that is not etcd's, such as a proxy's error page, has no code and no message.
    pub(super) fn parse(body: &[u8]) -> Self {
        /// A stream, such as that of lease renewals, wraps the status.
        #[derive(Deserialize)]
        struct StreamError {
            error: Refusal,
        }

        match serde_json::from_slice::<StreamError>(body) {
            Ok(stream) => stream.error,
            Err(_) => serde_json::from_slice(body).unwrap_or_default(),
        }
    }

    /// The text counts only where one code has several meanings. If etcd rewords a message, the
    /// request fails and is not repeated, which is always safe.
    pub(super) fn kind(&self) -> RefusalKind {
        let says = |text| self.message.contains(text);
        match self.code {
            UNAUTHENTICATED => RefusalKind::StaleToken,
            // Users or roles have changed since the login.
            INVALID_ARGUMENT if says("auth store") => RefusalKind::StaleToken,
            // "Too many requests" has this code too.
            RESOURCE_EXHAUSTED if says("database space exceeded") => RefusalKind::Full,
            INVALID_ARGUMENT | PERMISSION_DENIED | RESOURCE_EXHAUSTED | OUT_OF_RANGE => {
                RefusalKind::Final
            }
            // A proposal that has timed out has this code too.
            UNAVAILABLE if says("no leader") => RefusalKind::NoLeader,
            _ => RefusalKind::UnknownOutcome,
        }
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
            (3, "etcdserver: revision of auth store is old", StaleToken),
            (3, "etcdserver: user name is empty", Final),
            (7, "any wording", Final),
            (8, "etcdserver: mvcc: database space exceeded", Full),
            (8, "etcdserver: too many requests", Final),
            (14, "etcdserver: no leader", NoLeader),
            (14, "etcdserver: request timed out", UnknownOutcome),
            (4, "no leader", UnknownOutcome),
        ] {
            let plain = json!({"error": message, "message": message, "code": code});
            let streamed = json!({"error": {"grpc_code": code, "message": message}});
            for body in [plain, streamed] {
                let refusal = Refusal::parse(body.to_string().as_bytes());
                assert_eq!(refusal.kind(), kind, "{body}");
            }
        }
    }

    #[test]
    fn an_error_page_leaves_the_outcome_unknown() {
        assert_eq!(Refusal::parse(b"<h1>no leader</h1>").kind(), UnknownOutcome);
    }
}
