//! `/v1/events`: server-sent events.

use std::{convert::Infallible, time::Duration};

use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::sync::OwnedSemaphorePermit;
use utoipa::IntoParams;

use super::Reply;
use crate::{
    api::{Api, MAX_EVENT_SUBSCRIBERS, Token, extract::Query, problem::Problem},
    control::{Event, EventEnvelope, EventId, Resume, Subscription},
};

/// A stream that has been quiet for this long gets a comment, so that proxies keep it open.
const KEEP_ALIVE_AFTER: Duration = Duration::from_secs(15);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filter {
    /// Only this call's events.
    call: Option<String>,
}

struct Subscriber {
    api: Api,
    token: Token,
    filter: Filter,
    events: Subscription,
    /// The last ID that the client has been sent.
    told: Option<EventId>,
    _permit: OwnedSemaphorePermit,
}

/// Streams events. Each is named by its `type`, has an `id`, and its data is one JSON object.
#[utoipa::path(
    get,
    path = "/v1/events",
    params(
        Filter,
        ("Last-Event-ID" = Option<String>, Header, nullable = false, description = "Resume after this `id`. If that cannot be done, the stream starts with `events.lost`"),
    ),
    responses((status = 200, description = "The stream. The schema is that of each event's data.", body = EventEnvelope, content_type = "text/event-stream")),
)]
pub(super) async fn stream(
    State(api): State<Api>,
    Extension(token): Extension<Token>,
    Query(filter): Query<Filter>,
    headers: HeaderMap,
) -> Reply<impl IntoResponse> {
    let full = |_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "limit_reached",
            format!("at most {MAX_EVENT_SUBSCRIBERS} clients may follow the events"),
        )
    };
    let permit = api.subscribers.clone().try_acquire_owned().map_err(full)?;
    let mut subscriber = Subscriber {
        events: api.gateway.events().follow(resume_point(&headers)),
        api,
        token,
        filter,
        told: None,
        _permit: permit,
    };
    let greeting = subscriber.comment(" subscribed");
    let events = stream::unfold(subscriber, |mut subscriber| async {
        let chunk = match tokio::time::timeout(KEEP_ALIVE_AFTER, subscriber.next()).await {
            Ok(event) => event?,
            Err(_) => subscriber.comment(""),
        };
        Some((chunk, subscriber))
    });
    let chunks = stream::iter([greeting]).chain(events);
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    Ok((headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))))
}

fn resume_point(headers: &HeaderMap) -> Resume {
    match headers.get("last-event-id").map(|value| value.to_str()) {
        None | Some(Ok("")) => Resume::Now,
        Some(Ok(text)) => text.parse().map_or(Resume::Unknown, Resume::After),
        Some(Err(_)) => Resume::Unknown,
    }
}

impl Subscriber {
    /// The next event, encoded. Ends with the daemon, or when a reload withdraws the token.
    async fn next(&mut self) -> Option<Bytes> {
        loop {
            let event = tokio::select! {
                biased;
                event = self.events.next() => event?,
                changed = self.api.access.changed() => {
                    changed.ok()?;
                    self.api.access().admits(&self.token)?;
                    continue;
                }
            };
            if self.wants(event.envelope()) {
                self.told = self.events.position();
                return Some(event.encoded());
            }
        }
    }

    /// A comment, with the present ID if the client lacks it. A client can then resume although it
    /// has had no event yet, or its filter has passed none for long.
    fn comment(&mut self, text: &str) -> Bytes {
        let position = self.events.position();
        let told = std::mem::replace(&mut self.told, position);
        match position {
            Some(id) if position != told => format!(":{text}\nid: {id}\n\n").into(),
            _ => format!(":{text}\n\n").into(),
        }
    }

    fn wants(&self, envelope: &EventEnvelope) -> bool {
        let Some(call) = &self.filter.call else {
            return true;
        };
        envelope.call.as_deref() == Some(call) || matches!(envelope.event, Event::EventsLost { .. })
    }
}
