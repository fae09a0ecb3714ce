//! Turns the workers' events into notices, log lines and measurements, on a thread of its own.

use std::{sync::Arc, time::Duration};

use crate::{
    control::Notice,
    floor::server,
    media::{CallEvent, Event, Now},
    net,
};

/// Hears how long each grant took, and whether its request had been queued.
pub type GrantObserver = Box<dyn Fn(Duration, bool) + Send>;

pub(crate) struct EventDispatcher {
    pub subscribers: tokio::sync::broadcast::Sender<Arc<Notice>>,
    pub on_grant: GrantObserver,
    pub on_index_low: Box<dyn Fn() + Send>,
}

impl EventDispatcher {
    pub fn handle(&self, event: Event) {
        match event {
            Event::IndexLow => (self.on_index_low)(),
            Event::Refused {
                reason,
                port,
                source,
            } => {
                tracing::warn!(reason = reason.label(), port = port.0, %source, "refused a packet; more for this reason are only counted for a while");
            }
            Event::Call { call, leg, event } => {
                if let CallEvent::Floor {
                    event: server::Event::Granted { from_queue, .. },
                    waited: Some(waited),
                } = event
                {
                    (self.on_grant)(waited, from_queue);
                }
                if self.subscribers.receiver_count() > 0 {
                    let notice = describe(event, net::now())
                        .with("call", call)
                        .with("leg", leg);
                    // The last subscriber may have just left.
                    let _ = self.subscribers.send(Arc::new(notice));
                }
            }
        }
    }
}

fn describe(event: CallEvent, now: Now) -> Notice {
    use server::Event::*;
    let notice = |kind| Notice::new(kind, now);
    match event {
        CallEvent::Floor { event, .. } => match event {
            Granted {
                priority,
                from_queue,
                ..
            } => notice("floor.granted")
                .with("priority", priority)
                .with("from_queue", from_queue),
            Released { why, .. } => notice("floor.released").with("cause", why.label()),
            Idle => notice("floor.idle"),
            Denied { cause, .. } => notice("floor.denied").with("cause", cause.label()),
            Revoked { cause, .. } => notice("floor.revoked").with("cause", cause.label()),
            Queued { position, .. } => notice("floor.queued").with("position", position),
            Dequeued { .. } => notice("floor.dequeued"),
            Inactive => notice("floor.inactive").with("timer", "T4"),
            Unresponsive { .. } => notice("floor.unresponsive"),
        },
        CallEvent::Latched {
            side,
            channel,
            address,
        } => notice("hop.latched")
            .with("hop", side)
            .with("stream", channel.label())
            .with("address", address),
        CallEvent::KeyAdopted { side } => notice("hop.key_adopted").with("hop", side),
        CallEvent::CutOff { side } => notice("hop.cut_off").with("hop", side),
        CallEvent::Restored { side } => notice("hop.restored").with("hop", side),
        CallEvent::SsrcConflict { side } => notice("hop.ssrc_conflict").with("hop", side),
        CallEvent::Mapped(subchannel) => notice("mbms.mapped").with("subchannel", subchannel.media),
        CallEvent::Unmapped(subchannel) => {
            notice("mbms.unmapped").with("subchannel", subchannel.media)
        }
        CallEvent::NoSubchannel => notice("mbms.no_subchannel"),
    }
}
