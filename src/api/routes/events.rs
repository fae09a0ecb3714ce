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
    control::Notice,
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
    notices: Receiver<Arc<Notice>>,
    _place: OwnedSemaphorePermit,
}

/// Streams events. Each is named by its `type`, and its data is one JSON object.
#[utoipa::path(get, path = "/v1/events", params(Filter), responses((status = 200, description = "The stream", content_type = "text/event-stream")))]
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
        notices: api.gateway.subscribe(),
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
        let event = |notice: &Notice| Event::default().event(notice.kind).data(notice.to_json());
        loop {
            tokio::select! {
                            biased;
                            notice = self.notices.recv() => match notice {
                                Ok(notice) if self.wants(&notice) => return Some(event(&notice)),
                                Ok(_) => {}
                                Err(RecvError::Lagged(count)) => return Some(event(&Notice::new("events.lost", net::now()).with("count", count))),
                                Err(RecvError::Closed) => return None,
                            },
                            changed = self.api.access.changed() => {
             changed.ok().and_then(|()| self.api.access().admits(&self.token))?;
            }
                        }
        }
    }

    fn wants(&self, notice: &Notice) -> bool {
        self.filter
            .call
            .as_ref()
            .is_none_or(|wanted| notice.fields.get("call").is_some_and(|call| call == wanted))
    }
}
