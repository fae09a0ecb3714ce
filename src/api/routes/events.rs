//! `/v1/events`: server-sent events.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::sync::{
    OwnedSemaphorePermit,
    broadcast::{Receiver, error::RecvError},
};
use utoipa::IntoParams;

use super::Reply;
use crate::{
    api::{Api, MAX_EVENT_SUBSCRIBERS, Token, extract::Query, problem::Problem},
    control::{Event, EventEnvelope, PublishedEvent},
    net,
};

/// A stream that has been quiet for this long gets a comment, so that proxies keep it open.
const KEEP_ALIVE_AFTER: Duration = Duration::from_secs(15);
const KEEP_ALIVE: Bytes = Bytes::from_static(b":\n\n");
const GREETING: Bytes = Bytes::from_static(b": subscribed\n\n");

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only this call's events.
    call: Option<String>,
}

struct Subscription {
    api: Api,
    token: Token,
    filter: Filter,
    events: Receiver<Arc<PublishedEvent>>,
    _permit: OwnedSemaphorePermit,
}

/// Streams events. Each is named by its `type`, and its data is one JSON object.
#[utoipa::path(get, path = "/v1/events", params(Filter), responses((status = 200, description = "The stream. The schema is that of each event's data.", body = EventEnvelope, content_type = "text/event-stream")))]
pub(super) async fn stream(
    State(api): State<Api>,
    Extension(token): Extension<Token>,
    Query(filter): Query<Filter>,
) -> Reply<impl IntoResponse> {
    let full = |_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "limit_reached",
            format!("at most {MAX_EVENT_SUBSCRIBERS} clients may follow the events"),
        )
    };
    let permit = api.subscribers.clone().try_acquire_owned().map_err(full)?;
    let subscription = Subscription {
        events: api.gateway.subscribe(),
        api,
        token,
        filter,
        _permit: permit,
    };
    let events = stream::unfold(subscription, |mut subscription| async {
        let next = tokio::time::timeout(KEEP_ALIVE_AFTER, subscription.next()).await;
        Some((next.unwrap_or(Some(KEEP_ALIVE))?, subscription))
    });
    let chunks = stream::iter([GREETING]).chain(events);
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))))
}

impl Subscription {
    /// The next event, encoded. Ends with the daemon, or when a reload withdraws the token.
    async fn next(&mut self) -> Option<Bytes> {
        loop {
            let received = tokio::select! {
                biased;
                received = self.events.recv() => received,
                changed = self.api.access.changed() => {
                    changed.ok()?;
                    self.api.access().admits(&self.token)?;
                    continue;
                }
            };
            match received {
                Ok(event) if self.wants(event.envelope()) => return Some(event.encoded()),
                Ok(_) => {}
                Err(RecvError::Lagged(count)) => {
                    let lost = EventEnvelope::new(Event::EventsLost { count }, net::now());
                    return Some(PublishedEvent::from(lost).encoded());
                }
                Err(RecvError::Closed) => return None,
            }
        }
    }

    fn wants(&self, envelope: &EventEnvelope) -> bool {
        self.filter
            .call
            .as_ref()
            .is_none_or(|wanted| envelope.call.as_deref() == Some(wanted))
    }
}
