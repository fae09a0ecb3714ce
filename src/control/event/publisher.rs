//! Sends events to the subscribers and the audit log, from any thread.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use tokio::sync::broadcast;

use super::{EventEnvelope, audit::AuditLog};

/// A subscriber that falls this far behind is told what it missed.
const BACKLOG: usize = 8192;

/// The event stream and the audit log of a gateway.
pub struct EventPublisher {
    subscribers: broadcast::Sender<Arc<PublishedEvent>>,
    pub(in crate::control) audit: AuditLog,
}

impl EventPublisher {
    pub(in crate::control) fn new(audit: AuditLog) -> Self {
        Self {
            subscribers: broadcast::Sender::new(BACKLOG),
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
    pub fn broadcast(&self, event: EventEnvelope) {
        // An error only says that nobody listens.
        let _ = self.subscribers.send(Arc::new(event.into()));
    }

    pub fn has_subscribers(&self) -> bool {
        self.subscribers.receiver_count() > 0
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<PublishedEvent>> {
        self.subscribers.subscribe()
    }
}

/// An event that all subscribers share.
pub struct PublishedEvent {
    envelope: EventEnvelope,
    encoded: OnceLock<Bytes>,
}

impl PublishedEvent {
    pub fn envelope(&self) -> &EventEnvelope {
        &self.envelope
    }

    /// The event in `text/event-stream` form. It is encoded once, for the first caller.
    pub fn encoded(&self) -> Bytes {
        let encode = || {
            let kind = self.envelope.event.kind();
            let json = self.envelope.to_json();
            format!("event: {kind}\ndata: {json}\n\n").into()
        };
        self.encoded.get_or_init(encode).clone()
    }
}

impl From<EventEnvelope> for PublishedEvent {
    fn from(envelope: EventEnvelope) -> Self {
        Self {
            envelope,
            encoded: OnceLock::new(),
        }
    }
}
