//! What the server tells its caller.

use super::Ssrcs;
use crate::floor::{
    mcvideo::{RefusalCause, RejectionCause, RevocationCause},
    server::{MemberId, ReleaseReason},
};

/// Takes the server's output, in the order in which it should leave.
///
/// Messages have header SSRC 0: the caller stamps and protects them for each hop.
pub(crate) trait Sink {
    fn send(&mut self, to: MemberId, message: &[u8]);

    /// One call-wide Transmission Idle or Media Transmission Notification, which may go on an MBMS
    /// bearer (TS 24.581 6.4.2).
    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>);

    /// An RTCP feedback packet for a sender's video stream. The caller fills in the first SSRC.
    fn send_feedback(&mut self, to: MemberId, packet: &[u8]);

    fn event(&mut self, event: Event);

    /// What has become of a reception that `receiver` asked for. `sender` is `None` if the request
    /// named no live transmission.
    fn reception(&mut self, receiver: MemberId, sender: Option<MemberId>, event: ReceptionEvent);
}

/// A change to who transmits or waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Granted {
        member: MemberId,
        priority: u8,
        from_queue: bool,
        ssrcs: Ssrcs,
    },
    /// The transmission's receptions end with it, and have no events of their own.
    Ended {
        member: MemberId,
        why: ReleaseReason,
    },
    /// The last transmission has ended and nobody waits.
    Idle,
    Rejected {
        member: MemberId,
        cause: RejectionCause,
    },
    /// The first Transmission Revoked or Transmission End Request, not its repeats.
    Revoked {
        member: MemberId,
        cause: RevocationCause,
    },
    /// A request entered the queue, or changed its rank there. 1 is the head.
    Queued { member: MemberId, position: u8 },
    /// A request left the queue other than by a grant.
    Dequeued { member: MemberId },
    /// T1 or T5 expired. Signalling may end the call.
    Inactive { timer: &'static str },
    /// A member sent media without permission and answered no Transmission Revoked.
    Unresponsive { member: MemberId },
}

impl Event {
    /// The member that the event is about.
    pub(crate) fn member(self) -> Option<MemberId> {
        match self {
            Self::Granted { member, .. }
            | Self::Ended { member, .. }
            | Self::Rejected { member, .. }
            | Self::Revoked { member, .. }
            | Self::Queued { member, .. }
            | Self::Dequeued { member }
            | Self::Unresponsive { member } => Some(member),
            Self::Idle | Self::Inactive { .. } => None,
        }
    }
}

/// A change to one member's active list. An automatic reception starts without one, since a large
/// group would have thousands at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReceptionEvent {
    Started,
    Refused(RefusalCause),
    /// The receiver has ended it.
    Released,
    /// The server has ended it, because a setting no longer allows it.
    Withdrawn,
    /// A transmission of higher rank has taken its place.
    Overridden,
}
