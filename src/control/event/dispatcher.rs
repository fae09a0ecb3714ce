//! Turns the workers' events into entries of the event stream, log
//! lines and measurements, on a thread of its own.

use std::{io, sync::Arc, time::Duration};

use super::transmission;
use crate::{
    control::{Event, EventEnvelope, EventPublisher},
    floor::server,
    media::{self, CallEvent, Channel},
    net, session,
};

/// Hears how long each grant took, and whether its request had been queued.
pub(crate) type GrantObserver = Box<dyn Fn(Duration, bool) + Send>;

pub(crate) struct EventDispatcher {
    pub events: Arc<EventPublisher>,
    pub on_grant: GrantObserver,
    pub on_index_low: Box<dyn Fn() + Send>,
}

impl EventDispatcher {
    pub(crate) fn handle(&self, event: media::Event) {
        match event {
            media::Event::IndexLow => (self.on_index_low)(),
            media::Event::Refused {
                reason,
                port,
                source,
            } => {
                tracing::warn!(reason = reason.label(), port = port.0, %source, "refused a packet; more for this reason are only counted for a while");
            }
            media::Event::Unsent { datagram, owner } => {
                let (call, leg) = owner.unzip();
                tracing::warn!(
                    cause = datagram.cause.label(),
                    error = %io::Error::from_raw_os_error(datagram.os_error),
                    port = datagram.port.0,
                    destination = %datagram.to,
                    call = call.as_deref(),
                    leg = leg.as_deref(),
                    "cannot send a packet; more for this cause are only counted for a while"
                );
            }
            media::Event::SendBufferFull { port, os_error } => match os_error {
                None => tracing::warn!(
                    port = port.0,
                    "packets for absent hosts or a slow link have filled a send buffer; the port goes on with another"
                ),
                Some(code) => tracing::error!(
                    port = port.0,
                    error = %io::Error::from_raw_os_error(code),
                    "a send buffer is full and no overflow socket can be opened; every hop on the port loses packets"
                ),
            },
            media::Event::Reception {
                call,
                receiver,
                sender,
                event,
            } => {
                let event = transmission::describe_reception(event, sender.as_deref());
                let envelope = EventEnvelope::new(event, net::now()).about(call, Some(receiver));
                self.events.broadcast(envelope);
            }
            media::Event::Call { call, leg, event } => {
                if let CallEvent::Floor {
                    event: server::Event::Granted { from_queue, .. },
                    waited: Some(waited),
                    ..
                } = event
                {
                    (self.on_grant)(waited, from_queue);
                }
                let member = match event {
                    CallEvent::Floor { member, .. } => member,
                    _ => None,
                };
                let envelope = EventEnvelope::new(describe(event), net::now())
                    .about(call, leg)
                    .for_member(member);
                self.events.broadcast(envelope);
            }
        }
    }
}

fn describe(event: CallEvent) -> Event {
    match event {
        CallEvent::Floor { event, .. } => describe_floor(event),
        CallEvent::Transmission(event) => transmission::describe(event),
        CallEvent::Latched {
            side,
            channel,
            address,
        } => Event::HopLatched {
            hop: side,
            stream: channel.label(),
            address,
            ice: None,
        },
        CallEvent::VideoLatched {
            side,
            channel,
            address,
        } => Event::HopLatched {
            hop: side,
            stream: match channel {
                Channel::Media => "video",
                Channel::Report | Channel::Floor => "video_rtcp",
            },
            address,
            ice: None,
        },
        CallEvent::Nominated {
            side,
            stream,
            address,
        } => Event::HopLatched {
            hop: side,
            stream,
            address,
            ice: Some(true),
        },
        CallEvent::IceConflict {
            side,
            stream,
            address,
        } => Event::HopIceConflict {
            hop: side,
            stream,
            address,
        },
        CallEvent::Session(event) => describe_session(event),
        CallEvent::KeyAdopted { side } => Event::HopKeyAdopted { hop: side },
        CallEvent::CutOff { side } => Event::HopCutOff { hop: side },
        CallEvent::Restored { side } => Event::HopRestored { hop: side },
        CallEvent::SsrcConflict { side } => Event::HopSsrcConflict { hop: side },
        CallEvent::Mapped(subchannel) => Event::MbmsMapped {
            subchannel: subchannel.media,
        },
        CallEvent::Unmapped(subchannel) => Event::MbmsUnmapped {
            subchannel: subchannel.media,
        },
        CallEvent::NoSubchannel => Event::MbmsNoSubchannel,
    }
}

fn describe_session(event: session::Event) -> Event {
    match event {
        session::Event::Accepted => Event::SessionAccepted,
        session::Event::Refused(code) => Event::SessionRefused {
            reason: code.label.unwrap_or("unknown"),
            reason_code: code.number,
        },
        session::Event::ConnectUnanswered => Event::SessionConnectUnanswered,
        session::Event::Released => Event::SessionReleased,
        session::Event::DisconnectUnanswered => Event::SessionDisconnectUnanswered,
    }
}

fn describe_floor(event: server::Event) -> Event {
    use server::Event::*;
    match event {
        Granted {
            priority,
            from_queue,
            ..
        } => Event::FloorGranted {
            priority,
            from_queue,
        },
        Released { why, .. } => Event::FloorReleased { cause: why.label() },
        Idle => Event::FloorIdle,
        Denied { cause, .. } => Event::FloorDenied {
            cause: cause.label(),
        },
        Revoked { cause, .. } => Event::FloorRevoked {
            cause: cause.label(),
        },
        Queued { position, .. } => Event::FloorQueued { position },
        Dequeued { .. } => Event::FloorDequeued,
        Inactive => Event::FloorInactive { timer: "T4" },
        Unresponsive { .. } => Event::FloorUnresponsive,
    }
}
