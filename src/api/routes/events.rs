//! `/v1/events`: server-sent events.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Extension,
    extract::State,
    http::StatusCode,
    response::{
        IntoResponse, Sse,
        sse::{Event, KeepAlive},
    },
};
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
    control::{self, EventEnvelope},
    net,
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only this call's events.
    call: Option<String>,
}

struct Subscription {
    api: Api,
    token: Token,
    filter: Filter,
    events: Receiver<Arc<EventEnvelope>>,
    _place: OwnedSemaphorePermit,
}

/// Streams events. Each is named by its `type`, and its data is one JSON object.
#[utoipa::path(get, path = "/v1/events", params(Filter), responses((status = 200, description = "The stream. The schema is that of each event's data.", body = EventEnvelope, content_type = "text/event-stream")))]
pub async fn stream(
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
    let place = api.subscribers.clone().try_acquire_owned().map_err(full)?;
    let subscription = Subscription {
        events: api.gateway.subscribe(),
        api,
        token,
        filter,
        _place: place,
    };
    let events = stream::unfold(subscription, |mut subscription| async {
        Some((subscription.next().await?, subscription))
    });
    let greeting = stream::iter([Event::default().comment("subscribed")]);
    Ok(Sse::new(greeting.chain(events).map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()))
}

impl Subscription {
    /// Ends with the daemon, or when a reload withdraws the token.
    async fn next(&mut self) -> Option<Event> {
        let event = |envelope: &EventEnvelope| {
            Event::default()
                .event(envelope.event.kind())
                .data(envelope.to_json())
        };
        loop {
            tokio::select! {
                            biased;
                            envelope = self.events.recv() => match envelope {
                                Ok(envelope) if self.wants(&envelope) => return Some(event(&envelope)),
                                Ok(_) => {}
                                Err(RecvError::Lagged(count)) => return Some(event(&EventEnvelope::new(control::Event::EventsLost { count }, net::now()))),
                                Err(RecvError::Closed) => return None,
                            },
                            changed = self.api.access.changed() => {
             changed.ok().and_then(|()| self.api.access().admits(&self.token))?;
            }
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
