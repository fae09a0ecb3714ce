//! Floor control messages as a Release 13 client can read them.
//!
//! TS 24.380 8.1.4 has a client skip what it does not know, but the MCOP SDK discards the whole
//! message. It also discards a Floor Deny or Floor Revoke that has a Floor Indicator, and crashes
//! on a Floor Deny that has neither an indicator nor a reason phrase.

use super::field::id;
use super::{
    DenyCause, Field, FloorIndicator, Message, MessageType, QueuePurpose, RejectCause, RevokeCause,
};
use crate::floor::frame::Encoded;

/// The last field that Release 13 defines.
const LAST_FIELD: u8 = id::SSRC;

impl Message<'_> {
    /// This message in the form for a Release 13 client, or `None` if it is not to be sent to one.
    ///
    /// The header's SSRC and acknowledgement bit are kept. Nothing is allocated.
    pub(crate) fn for_release13(&self) -> Option<Encoded> {
        let kind = self.release13_kind()?;
        let is_refusal = matches!(kind, MessageType::Deny | MessageType::Revoke);
        let cause = self.release13_cause().map(Field::RejectCause);
        let others = self.fields().filter_map(|field| match field {
            Field::RejectCause(_) => None,
            Field::Indicator(_) | Field::User(_) if is_refusal => None,
            Field::Indicator(flags) => Some(Field::Indicator(FloorIndicator(
                flags.0 & !FloorIndicator::MULTI_TALKER.0,
            ))),
            _ if field.id() > LAST_FIELD => None,
            _ => Some(field),
        });
        let mut writer = kind.writer(self.ack_required, self.ssrc);
        for field in cause.into_iter().chain(others) {
            field.write(&mut writer).ok()?;
        }
        Some(writer.finish())
    }

    fn release13_kind(&self) -> Option<MessageType> {
        match self.kind {
            // Only a Floor Deny can tell such a client that it is no longer queued.
            MessageType::QueuedRequests => match self.queue_purpose()? {
                QueuePurpose::CancelNotification => Some(MessageType::Deny),
                QueuePurpose::CancelRequest | QueuePurpose::CancelResult => None,
            },
            MessageType::RevokeRequest
            | MessageType::MediaFlowControl
            | MessageType::ReleaseMultiTalker => None,
            kind => Some(kind),
        }
    }

    /// The Reject Cause of the Release 13 form, which always has a phrase.
    fn release13_cause(&self) -> Option<RejectCause<'_>> {
        let (code, phrase) = match self.kind {
            MessageType::Deny => (self.reject_cause()?.code, deny_phrase(self.deny_cause()?)),
            MessageType::Revoke => {
                let cause = self.revoke_cause()?;
                let code = match cause {
                    RevokeCause::ByAnotherClient => RevokeCause::Preempted.code(),
                    _ => self.reject_cause()?.code,
                };
                (code, revoke_phrase(cause))
            }
            MessageType::QueuedRequests => (DenyCause::Other.code(), "Queued request cancelled"),
            _ => return None,
        };
        let phrase = match self.reject_cause() {
            Some(given) if !given.phrase.is_empty() => given.phrase,
            _ => phrase,
        };
        Some(RejectCause { code, phrase })
    }
}

fn deny_phrase(cause: DenyCause) -> &'static str {
    match cause {
        DenyCause::FloorTaken => "Another client has permission",
        DenyCause::InternalError => "Internal server error",
        DenyCause::OnlyParticipant => "Only one participant",
        DenyCause::RetryAfter => "Retry-after timer has not expired",
        DenyCause::ReceiveOnly => "Receive only",
        DenyCause::NoResources => "No resources available",
        DenyCause::QueueFull => "Queue full",
        DenyCause::Other => "Other reason",
    }
}

fn revoke_phrase(cause: RevokeCause) -> &'static str {
    match cause {
        RevokeCause::OnlyParticipant => "Only one participant",
        RevokeCause::TalkedTooLong => "Media burst too long",
        RevokeCause::NoPermission => "No permission to send media",
        RevokeCause::Preempted => "Media burst pre-empted",
        RevokeCause::NoResources => "No resources available",
        RevokeCause::ByAnotherClient => "Revoked by another client",
        RevokeCause::Other => "Other reason",
    }
}
