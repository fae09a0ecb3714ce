//! The entries of the event stream for what an MCVideo call's server reports.

use crate::{
    control::Event,
    floor::transmission::{self, ReceptionEvent},
};

pub(super) fn describe(event: transmission::Event) -> Event {
    use transmission::Event::*;
    match event {
        Granted {
            priority,
            from_queue,
            ssrcs,
            ..
        } => Event::TransmissionGranted {
            priority,
            from_queue,
            audio_ssrc: ssrcs.audio.0,
            video_ssrc: ssrcs.video.0,
        },
        Ended { why, .. } => Event::TransmissionEnded { cause: why.label() },
        Idle => Event::TransmissionIdle,
        Rejected { cause, .. } => Event::TransmissionRejected {
            cause: cause.label(),
        },
        Revoked { cause, .. } => Event::TransmissionRevoked {
            cause: cause.label(),
        },
        Queued { position, .. } => Event::TransmissionQueued { position },
        Dequeued { .. } => Event::TransmissionDequeued,
        Inactive { timer } => Event::TransmissionInactive { timer },
        Unresponsive { .. } => Event::TransmissionUnresponsive,
    }
}

pub(super) fn describe_reception(event: ReceptionEvent, sender: Option<&str>) -> Event {
    let sender = sender.map(str::to_owned);
    let cause = match event {
        ReceptionEvent::Started => return Event::ReceptionStarted { sender },
        ReceptionEvent::Refused(cause) => {
            let cause = cause.label();
            return Event::ReceptionRefused { sender, cause };
        }
        ReceptionEvent::Released => "released",
        ReceptionEvent::Withdrawn => "withdrawn",
        ReceptionEvent::Overridden => "overridden",
    };
    Event::ReceptionEnded { sender, cause }
}
