//! Message types (TS 24.380 8.2.2.1).

use std::fmt;

use super::field::id;

/// The type of a floor control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MessageType {
    /// Floor Request: a client asks to talk.
    Request = 0,
    /// Floor Granted: the client may talk.
    Granted = 1,
    /// Floor Taken: another client talks.
    Taken = 2,
    /// Floor Deny: the request is refused.
    Deny = 3,
    /// Floor Release: a client gives up the floor or its request.
    Release = 4,
    /// Floor Idle: nobody talks.
    Idle = 5,
    /// Floor Revoke: the talker must stop.
    Revoke = 6,
    /// Floor Revoke Request: a client asks that a talker be stopped.
    RevokeRequest = 7,
    /// Floor Queue Position Request: a client asks for its place in the queue.
    QueuePositionRequest = 8,
    /// Floor Queue Position Info: the server tells that place.
    QueuePositionInfo = 9,
    /// Floor Ack: a message that asked for it has arrived.
    Ack = 10,
    /// Unicast Media Flow Control: a client stops or resumes its media.
    MediaFlowControl = 11,
    /// Queued Floor Requests: the cancelling of queued requests.
    QueuedRequests = 14,
    /// Floor Release Multi Talker: one of several talkers has stopped.
    ReleaseMultiTalker = 15,
}

impl MessageType {
    pub(crate) const ALL: [Self; 14] = [
        Self::Request,
        Self::Granted,
        Self::Taken,
        Self::Deny,
        Self::Release,
        Self::Idle,
        Self::Revoke,
        Self::RevokeRequest,
        Self::QueuePositionRequest,
        Self::QueuePositionInfo,
        Self::Ack,
        Self::MediaFlowControl,
        Self::QueuedRequests,
        Self::ReleaseMultiTalker,
    ];

    /// The subtype without its acknowledgement bit.
    pub fn code(self) -> u8 {
        self as u8
    }

    /// The type with this code, or `None` if the code is unassigned.
    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.code() == code)
    }

    /// Whether a message of this type can ask for a Floor Ack.
    pub fn has_ack_bit(self) -> bool {
        matches!(
            self,
            Self::Granted
                | Self::Taken
                | Self::Deny
                | Self::Release
                | Self::Idle
                | Self::QueuePositionInfo
                | Self::MediaFlowControl
                | Self::QueuedRequests
        )
    }

    /// The fields that an on-network message cannot do without (8.2.4 to 8.2.17).
    pub(super) fn mandatory_fields(self) -> &'static [u8] {
        match self {
            Self::Granted => &[id::DURATION, id::PRIORITY],
            Self::Taken | Self::Idle => &[id::SEQUENCE],
            Self::Deny | Self::Revoke => &[id::REJECT_CAUSE],
            Self::QueuePositionInfo => &[id::QUEUE_INFO],
            Self::Ack => &[id::SOURCE, id::MESSAGE_TYPE],
            Self::MediaFlowControl => &[id::MEDIA_FLOW],
            Self::QueuedRequests => &[id::QUEUE_PURPOSE],
            Self::Request
            | Self::Release
            | Self::RevokeRequest
            | Self::QueuePositionRequest
            | Self::ReleaseMultiTalker => &[],
        }
    }
}

impl fmt::Display for MessageType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Request => "Floor Request",
            Self::Granted => "Floor Granted",
            Self::Taken => "Floor Taken",
            Self::Deny => "Floor Deny",
            Self::Release => "Floor Release",
            Self::Idle => "Floor Idle",
            Self::Revoke => "Floor Revoke",
            Self::RevokeRequest => "Floor Revoke Request",
            Self::QueuePositionRequest => "Floor Queue Position Request",
            Self::QueuePositionInfo => "Floor Queue Position Info",
            Self::Ack => "Floor Ack",
            Self::MediaFlowControl => "Unicast Media Flow Control",
            Self::QueuedRequests => "Queued Floor Requests",
            Self::ReleaseMultiTalker => "Floor Release Multi Talker",
        })
    }
}
