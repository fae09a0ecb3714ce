//! What the server tells its caller.

use super::{DenyCause, Details, MemberId, References, RevokeCause, Urgency};

/// Takes the server's output, in the order in which it should leave.
///
/// Messages have header SSRC 0: the caller stamps and protects them for each hop. What is for a
/// member behind a partner goes to its [`MemberId::leg`].
pub(crate) trait Sink {
    fn send(&mut self, to: MemberId, message: &[u8]);

    /// One call-wide Floor Taken, Idle or Release Multi Talker, which may go on an MBMS bearer.
    /// In a call with Release 13 members it comes a second time, in their form and for them.
    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>);

    fn event(&mut self, event: Event);

    /// Room for the first alias or Track Info of a member, which keeps it.
    fn spare_details(&mut self) -> Box<Details>;

    /// Takes the place of [`Sink::event`] for a member behind a partner.
    fn partner_event(&mut self, event: Event, _member: References) {
        self.event(event);
    }

    /// Goes before each announcement, and names the members that read only Release 13.
    fn release13_members(&mut self, _members: impl Iterator<Item = MemberId>) {}

    /// Whose SSRCs the next message has: first its SSRC field, then its list.
    fn name_talkers(&mut self, _talkers: impl Iterator<Item = MemberId>) {}

    /// A burst begins, and nobody else is talking.
    fn sole_talker(&mut self) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Granted {
        member: MemberId,
        priority: u8,
        from_queue: bool,
    },
    Released {
        member: MemberId,
        why: ReleaseReason,
    },
    /// The last talker has ended and nobody waits.
    Idle,
    Denied {
        member: MemberId,
        cause: DenyCause,
    },
    /// The first Floor Revoke, not its repeats.
    Revoked {
        member: MemberId,
        cause: RevokeCause,
    },
    /// A request entered the queue, or changed its rank there. 1 is the head.
    Queued {
        member: MemberId,
        position: u8,
    },
    /// A request left the queue other than by a grant.
    Dequeued {
        member: MemberId,
    },
    /// T4 expired. Signalling may end the call.
    Inactive,
    /// A member sent media without permission and answered no Floor Revoke. Disconnecting it is
    /// recommended (TS 24.380 6.3.5.7.3).
    Unresponsive {
        member: MemberId,
    },
}

impl Event {
    /// Whom the event is about, unless it is about the whole call.
    pub fn member(self) -> Option<MemberId> {
        match self {
            Self::Granted { member, .. }
            | Self::Released { member, .. }
            | Self::Denied { member, .. }
            | Self::Revoked { member, .. }
            | Self::Queued { member, .. }
            | Self::Dequeued { member }
            | Self::Unresponsive { member } => Some(member),
            Self::Idle | Self::Inactive => None,
        }
    }
}

/// What ended a talk burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReleaseReason {
    /// The talker's Floor Release.
    Released,
    /// T1.
    Silence,
    /// The grace after a revocation ran out, or there was none.
    Revoked,
    Left,
    /// A talker restored after a restart gave no sign of life.
    NotResumed,
}

impl ReleaseReason {
    /// A stable name for metrics and events.
    pub fn label(self) -> &'static str {
        match self {
            Self::Released => "released",
            Self::Silence => "silence",
            Self::Revoked => "revoked",
            Self::Left => "left",
            Self::NotResumed => "not_resumed",
        }
    }
}

/// A talker, or a queued request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Standing {
    pub member: MemberId,
    pub priority: u8,
    pub urgency: Urgency,
    /// The talker has been sent Floor Revoke.
    pub revoking: bool,
}
