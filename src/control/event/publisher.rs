//! Numbers events, and sends them to the subscribers and the audit log, from any thread.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use bytes::Bytes;
use tokio::sync::broadcast;

use super::{Event, EventEnvelope, audit::AuditLog, id::EventId};
use crate::net;

/// How many events are kept. A subscriber that is further behind is told what it missed.
const BACKLOG: usize = 8192;

/// The event stream and the audit log of a gateway.
pub struct EventPublisher {
    subscribers: broadcast::Sender<Arc<PublishedEvent>>,
    /// Held while an event is sent too, so that subscribers see the IDs in order.
    history: Mutex<History>,
    pub(in crate::control) audit: AuditLog,
}

/// The newest events, for subscribers that come back.
struct History {
    start: EventId,
    /// How many events of this run came before those that are kept.
    forgotten: u64,
    kept: VecDeque<Arc<PublishedEvent>>,
}

impl History {
    fn before_oldest(&self) -> EventId {
        self.start.after(self.forgotten)
    }

    fn newest(&self) -> EventId {
        self.before_oldest().after(self.kept.len() as u64)
    }
}

/// Where a subscription starts.
#[derive(Clone, Copy, Debug)]
pub enum Resume {
    /// With the next event.
    Now,
    /// After the event that the subscriber saw last.
    After(EventId),
    /// The subscriber has seen events, but its ID for the last cannot be read.
    Unknown,
}

/// One subscriber's place in the stream.
pub struct Subscription {
    /// What it has missed, which comes before anything live.
    replay: std::vec::IntoIter<Arc<PublishedEvent>>,
    live: broadcast::Receiver<Arc<PublishedEvent>>,
    position: Option<EventId>,
}

impl EventPublisher {
    pub(in crate::control) fn new(audit: AuditLog) -> Self {
        Self {
            subscribers: broadcast::Sender::new(BACKLOG),
            history: Mutex::new(History {
                start: EventId::start_of_run(),
                forgotten: 0,
                kept: VecDeque::new(),
            }),
            audit,
        }
    }

    /// Writes `events` to the audit log, which may block, and then sends them to the subscribers.
    pub fn publish(&self, events: Vec<EventEnvelope>) {
        self.audit.record(&events);
        for event in events {
            self.broadcast(event);
        }
    }

    /// Sends an event to the subscribers alone.
    pub fn broadcast(&self, envelope: EventEnvelope) {
        let mut history = self.history();
        let event = PublishedEvent::new(history.newest().after(1), envelope);
        if history.kept.len() == BACKLOG {
            history.kept.pop_front();
            history.forgotten += 1;
        }
        history.kept.push_back(event.clone());
        // An error only says that nobody listens.
        let _ = self.subscribers.send(event);
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<PublishedEvent>> {
        self.subscribers.subscribe()
    }

    /// A subscription that has every event from `resume` on, or else starts with `events.lost`.
    pub fn follow(&self, resume: Resume) -> Subscription {
        let history = self.history();
        let newest = history.newest();
        let last_seen = match resume {
            Resume::Now => Some(newest),
            Resume::After(id) => Some(id),
            Resume::Unknown => None,
        };
        let kept = history.kept.len() as u64;
        let loss = |count, cause| Some(PublishedEvent::loss(history.before_oldest(), count, cause));
        let (notice, replayed) = match last_seen.and_then(|id| newest.since(id)) {
            Some(missed) if missed <= kept => (None, missed),
            Some(missed) => (loss(missed - kept, "behind"), kept),
            None => (loss(history.forgotten, "unknown_id"), kept),
        };
        let position = if notice.is_none() { last_seen } else { None };
        let missed = history.kept.range((kept - replayed) as usize..).cloned();
        let replay: Vec<_> = notice.into_iter().chain(missed).collect();
        Subscription {
            replay: replay.into_iter(),
            live: self.subscribe(),
            position,
        }
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Subscription {
    /// The ID from which a new subscription would go on as this one does. There is none until a
    /// first `events.lost` has been taken.
    pub fn position(&self) -> Option<EventId> {
        self.position
    }

    /// The next event, or `None` when the gateway has stopped. Safe to cancel.
    pub async fn next(&mut self) -> Option<Arc<PublishedEvent>> {
        let event = match self.replay.next() {
            Some(event) => event,
            None => match self.live.recv().await {
                Ok(event) => event,
                Err(broadcast::error::RecvError::Lagged(count)) => {
                    PublishedEvent::loss(self.position?.after(count), count, "behind")
                }
                Err(broadcast::error::RecvError::Closed) => return None,
            },
        };
        self.position = Some(event.id);
        Some(event)
    }
}

/// An event that all subscribers share.
pub struct PublishedEvent {
    id: EventId,
    envelope: EventEnvelope,
    encoded: OnceLock<Bytes>,
}

impl PublishedEvent {
    fn new(id: EventId, envelope: EventEnvelope) -> Arc<Self> {
        Arc::new(Self {
            id,
            envelope,
            encoded: OnceLock::new(),
        })
    }

    /// An `events.lost`. It bears the ID of the last event that it stands for.
    fn loss(id: EventId, count: u64, cause: &'static str) -> Arc<Self> {
        let event = Event::EventsLost { count, cause };
        Self::new(id, EventEnvelope::new(event, net::now()))
    }

    pub fn envelope(&self) -> &EventEnvelope {
        &self.envelope
    }

    /// The event in `text/event-stream` form. It is encoded once, for the first caller.
    pub fn encoded(&self) -> Bytes {
        let encode = || {
            let kind = self.envelope.event.kind();
            let json = self.envelope.to_json();
            format!("event: {kind}\nid: {}\ndata: {json}\n\n", self.id).into()
        };
        self.encoded.get_or_init(encode).clone()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Publishes events that are told apart by a number.
    fn publish(publisher: &EventPublisher, numbers: std::ops::Range<usize>) {
        for calls in numbers {
            publisher.broadcast(EventEnvelope::new(
                Event::GatewayDraining { calls },
                net::now(),
            ));
        }
    }

    fn take(subscription: &mut Subscription, limit: usize) -> Vec<String> {
        let describe = |event: Arc<PublishedEvent>| match &event.envelope.event {
            Event::GatewayDraining { calls } => calls.to_string(),
            Event::EventsLost { count, cause } => format!("{count} {cause}"),
            other => other.kind().to_owned(),
        };
        let events = std::iter::from_fn(|| subscription.next().now_or_never()?);
        events.take(limit).map(describe).collect()
    }

    fn reconnect(publisher: &EventPublisher, earlier: &Subscription) -> Subscription {
        let header = earlier.position().unwrap().to_string();
        publisher.follow(Resume::After(header.parse().unwrap()))
    }

    #[test]
    fn a_subscriber_that_comes_back_gets_each_event_once() {
        let publisher = EventPublisher::new(AuditLog::default());
        publish(&publisher, 0..2);
        let first = publisher.follow(Resume::Now);
        publish(&publisher, 2..5);
        let mut second = reconnect(&publisher, &first);
        assert_eq!(take(&mut second, 1), ["2"]);
        let mut third = reconnect(&publisher, &second);
        publish(&publisher, 5..6);
        assert_eq!(take(&mut third, 9), ["3", "4", "5"]);
        assert!(take(&mut reconnect(&publisher, &third), 9).is_empty());
    }

    #[test]
    fn a_subscriber_that_is_too_far_behind_is_told_how_far() {
        let publisher = EventPublisher::new(AuditLog::default());
        let mut slow = publisher.follow(Resume::Now);
        publish(&publisher, 0..BACKLOG);
        assert_eq!(take(&mut reconnect(&publisher, &slow), 1), ["0"]);
        publish(&publisher, BACKLOG..BACKLOG + 3);
        assert_eq!(
            take(&mut reconnect(&publisher, &slow), 2),
            ["3 behind", "3"]
        );
        assert_eq!(take(&mut slow, 1), ["3 behind"]);
        assert_eq!(take(&mut reconnect(&publisher, &slow), 1), ["3"]);
    }

    #[test]
    fn an_id_that_is_not_of_this_run_brings_a_notice_and_all_that_is_kept() {
        let [before, after] = [(); 2].map(|()| EventPublisher::new(AuditLog::default()));
        publish(&after, 0..2);
        let foreign = before.history().newest();
        let future = after.history().newest().after(1);
        for resume in [
            Resume::After(foreign),
            Resume::After(future),
            Resume::Unknown,
        ] {
            let mut subscription = after.follow(resume);
            assert_eq!(subscription.position(), None);
            assert_eq!(take(&mut subscription, 9), ["0 unknown_id", "0", "1"]);
        }
    }
}
