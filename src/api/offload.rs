//! Reads and writes large JSON documents away from the API's few threads, where a floor command
//! would have to wait behind them.

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use tokio::{sync::Semaphore, task::spawn_blocking};

use crate::control::Error;

/// A body up to this size is parsed where it is.
const INLINE_BYTES: usize = 64 << 10;

/// A parsed document is many times the size of its text, so few are parsed at once.
static PARSERS: Semaphore = Semaphore::const_new(2);

/// Runs `parse` on `body`, on another thread if the body is large.
pub(super) async fn parse<B, T>(body: B, parse: fn(&[u8]) -> T) -> Result<T, Error>
where
    B: AsRef<[u8]> + Send + 'static,
    T: Send + 'static,
{
    if body.as_ref().len() <= INLINE_BYTES {
        return Ok(parse(body.as_ref()));
    }
    let permit = PARSERS.acquire().await.map_err(Error::unavailable)?;
    let parsed = spawn_blocking(move || {
        let _permit = permit;
        parse(body.as_ref())
    });
    parsed.await.map_err(Error::unavailable)
}

/// Makes a JSON reply on another thread, for a document that grows with a call's legs.
pub(super) async fn json(document: impl Serialize + Send + 'static) -> Result<Response, Error> {
    respond(Json(document)).await
}

/// Makes `reply` into a response on another thread.
pub(super) async fn respond(reply: impl IntoResponse + Send + 'static) -> Result<Response, Error> {
    let response = spawn_blocking(move || reply.into_response());
    response.await.map_err(Error::unavailable)
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[tokio::test]
    async fn only_a_large_body_is_parsed_on_another_thread() {
        let here = thread::current().id();
        let thread_for = |len| parse(vec![0; len], |_| thread::current().id());
        assert_eq!(thread_for(INLINE_BYTES).await.unwrap(), here);
        assert_ne!(thread_for(INLINE_BYTES + 1).await.unwrap(), here);
    }
}
