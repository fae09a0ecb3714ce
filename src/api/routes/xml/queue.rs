//! Bounds the memory and the threads that XML requests take together.
//!
//! A request takes a place or is refused. It waits for memory before its body is read, and then for
//! a thread. It keeps the memory until its reply has been sent.

use std::sync::LazyLock;

use axum::{
    body::{Bytes, HttpBody},
    extract::{FromRequest, Request},
    http::header,
    response::{IntoResponse, Response},
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{Semaphore, SemaphorePermit};
use zeroize::Zeroizing;

use crate::{
    api::{Api, extract::read_body, problem::Problem},
    control::{Error, ErrorKind, spec},
    text,
    xmlsec::MAX_SIZE,
};

const PLACES: usize = 256;
/// For the bodies of requests and replies, in octets.
const MEMORY: usize = 32 << 20;
/// Each thread holds the trees of one document at a time.
const MAX_THREADS: usize = 4;
/// A body up to this size is parsed without waiting for a thread.
const SMALL_BODY: usize = 16 << 10;

/// Memory and cores belong to the process, so it has one queue.
static QUEUE: LazyLock<Queue> = LazyLock::new(Queue::new);

struct Queue {
    places: Semaphore,
    memory: Semaphore,
    threads: Semaphore,
}

/// A request's place and memory, given back on drop.
struct Share<'a> {
    _place: SemaphorePermit<'a>,
    _memory: SemaphorePermit<'a>,
}

/// A request whose body has been read within the bounds.
pub(crate) struct Admitted {
    body: Zeroizing<Vec<u8>>,
    share: Share<'static>,
}

/// A request whose JSON has been parsed.
pub(super) struct Job {
    share: Share<'static>,
    thread: Option<SemaphorePermit<'static>>,
}

/// The JSON of a reply, which holds its request's share until it is dropped.
struct Answer {
    json: Vec<u8>,
    _share: Share<'static>,
}

impl Queue {
    /// Leaves half the cores to the packets.
    fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            places: Semaphore::new(PLACES),
            memory: Semaphore::new(MEMORY),
            threads: Semaphore::new(cores.div_ceil(2).min(MAX_THREADS)),
        }
    }

    /// Refuses at once when there is no place. Otherwise waits, in order, for memory.
    async fn enter(&self, body_len: usize) -> Result<Share<'_>, Error> {
        let place = self.places.try_acquire().map_err(|_| {
            let cause = format!("the queue of {PLACES} XML requests is full; try again");
            Error::new(ErrorKind::LimitReached, cause)
        })?;
        // Encryption can turn a small body into a reply of the largest size.
        let octets = body_len.saturating_add(MAX_SIZE).min(MEMORY);
        let memory = self.memory.acquire_many(octets as u32).await;
        Ok(Share {
            _place: place,
            _memory: memory.map_err(stopping)?,
        })
    }

    async fn thread(&self) -> Result<SemaphorePermit<'_>, Error> {
        self.threads.acquire().await.map_err(stopping)
    }
}

impl FromRequest<Api> for Admitted {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Api) -> Result<Self, Problem> {
        let limit = api.access().max_body_bytes;
        let announced = request.body().size_hint().upper();
        let len = announced.and_then(|len| usize::try_from(len).ok());
        let share = QUEUE.enter(len.unwrap_or(limit).min(limit)).await?;
        let body = read_body(request.into_body(), api).await?;
        Ok(Self { body, share })
    }
}

impl Admitted {
    /// Parsed JSON can take many times its size, so a large body first waits for its thread.
    pub(super) async fn parse<T: DeserializeOwned>(self) -> Result<(T, Job), Error> {
        let mut thread = None;
        if self.body.len() > SMALL_BODY {
            thread = Some(QUEUE.thread().await?);
        }
        let json =
            text::decode(&self.body).map_err(|cause| Error::new(ErrorKind::Syntax, cause))?;
        let is_empty = json.trim().is_empty();
        let document = spec::from_json(if is_empty { "{}" } else { &json })?;
        let share = self.share;
        Ok((document, Job { share, thread }))
    }
}

impl Job {
    /// Answers with the JSON of what `work` returns.
    pub(super) async fn run<T: Serialize>(
        self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<Response, Error> {
        let thread = match self.thread {
            Some(thread) => thread,
            None => QUEUE.thread().await?,
        };
        // The work goes on if the client leaves, so it owns the thread and the share.
        let answer = move || {
            let _thread = thread;
            let json = serde_json::to_vec(&work()?).expect("replies are plain data");
            Ok::<_, Error>(Answer {
                json,
                _share: self.share,
            })
        };
        let answer = tokio::task::spawn_blocking(answer).await;
        let body = Bytes::from_owner(answer.map_err(stopping)??);
        Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
    }
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

fn stopping(_: impl std::error::Error) -> Error {
    Error::new(ErrorKind::Unavailable, "the gateway is stopping")
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn requests_beyond_the_memory_wait_and_those_beyond_the_places_are_refused() {
        let queue = Queue::new();
        let enter = || Box::pin(queue.enter(3 * MAX_SIZE));
        let mut admitted = Vec::new();
        let mut waiting = Vec::new();
        for _ in 0..PLACES {
            let mut request = enter();
            match request.as_mut().now_or_never() {
                Some(share) => admitted.push(share.unwrap()),
                None => waiting.push(request),
            }
        }
        assert_eq!(admitted.len(), 8);
        let refusal = enter().now_or_never().unwrap().err().unwrap();
        assert_eq!(refusal.kind, ErrorKind::LimitReached);

        admitted.pop();
        assert!(waiting[1].as_mut().now_or_never().is_none());
        assert!(waiting[0].as_mut().now_or_never().unwrap().is_ok());
    }

    #[test]
    fn a_body_that_is_larger_than_the_memory_runs_alone() {
        let queue = Queue::new();
        let share = queue.enter(256 << 20).now_or_never().unwrap();
        assert!(share.is_ok() && queue.enter(0).now_or_never().is_none());
    }
}
