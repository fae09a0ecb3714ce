//! The fixed-size values that fields carry (TS 24.380 8.2.3).

use std::ops::{BitOr, BitOrAssign};

/// The counter that Floor Taken and Floor Idle share (8.2.3.10).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SequenceNumber(pub u16);

impl SequenceNumber {
    /// The number that comes `steps` later, allowing for the wrap.
    #[must_use]
    pub fn advanced(self, steps: u16) -> Self {
        Self(self.0.wrapping_add(steps))
    }

    /// Whether this number comes later than `other`, allowing for the wrap (RFC 1982).
    pub fn is_after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }
}

/// Who sends a Floor Ack (8.2.3.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The floor participant.
    Client = 0,
    /// The participating MCPTT function.
    Participating = 1,
    /// The controlling MCPTT function.
    Controlling = 2,
    /// A non-controlling MCPTT function.
    NonControlling = 3,
}

impl Source {
    pub(super) fn from_code(code: u16) -> Option<Self> {
        match code {
            0 => Some(Self::Client),
            1 => Some(Self::Participating),
            2 => Some(Self::Controlling),
            3 => Some(Self::NonControlling),
            _ => None,
        }
    }
}

/// The flags of the Floor Indicator field (8.2.3.15).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorIndicator(pub u16);

impl FloorIndicator {
    /// A normal call.
    pub const NORMAL: Self = Self(0x8000);
    /// A broadcast group call.
    pub const BROADCAST: Self = Self(0x4000);
    /// A system call.
    pub const SYSTEM: Self = Self(0x2000);
    /// An emergency call.
    pub const EMERGENCY: Self = Self(0x1000);
    /// An imminent peril call.
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    /// Requests may be queued.
    pub const QUEUEING: Self = Self(0x0400);
    /// A second talker overrides the first, and both are heard.
    pub const DUAL_FLOOR: Self = Self(0x0200);
    /// A temporary group call.
    pub const TEMPORARY_GROUP: Self = Self(0x0100);
    /// Several may talk at once.
    pub const MULTI_TALKER: Self = Self(0x0080);

    /// Whether all of `flags` are set.
    pub fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }
}

impl BitOr for FloorIndicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for FloorIndicator {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// A request's place in the queue, and the priority it waits at (8.2.3.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueInfo {
    /// The place in the queue.
    pub position: QueuePosition,
    /// The priority at which the request waits.
    pub priority: u8,
}

/// A place in the queue; 1 is next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueuePosition(pub u8);

impl QueuePosition {
    /// The last place that can be reported.
    pub const LAST: Self = Self(253);
    /// The client has no request in the queue.
    pub const NOT_QUEUED: Self = Self(254);
    /// Queued, at a place that the server does not tell.
    pub const UNDISCLOSED: Self = Self(255);
}

/// What a Queued Floor Requests message is for (8.2.3.23).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum QueuePurpose {
    /// Asks the server to cancel queued requests.
    CancelRequest = 0,
    /// Answers such a request.
    CancelResult = 1,
    /// Tells a client that its request has been cancelled.
    CancelNotification = 2,
}

impl QueuePurpose {
    pub(super) fn from_code(code: u16) -> Option<Self> {
        match code {
            0 => Some(Self::CancelRequest),
            1 => Some(Self::CancelResult),
            2 => Some(Self::CancelNotification),
            _ => None,
        }
    }
}

/// The Response State field (8.2.3.25). More codes exist than are named here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CancelResult(pub u16);

impl CancelResult {
    /// All the requests were removed.
    pub const DONE: Self = Self(0);
    /// The sender may not cancel requests. The meaning of this code is unconfirmed.
    pub const NOT_AUTHORISED: Self = Self(1);
    /// The queue was empty already.
    pub const QUEUE_EMPTY: Self = Self(2);
    /// None of the users had a request in the queue.
    pub const NOT_QUEUED: Self = Self(3);
    /// Some of the users had no request in the queue.
    pub const PARTLY_DONE: Self = Self(5);
}

/// Whether a client wants unicast media (8.2.3.26).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaFlow {
    /// The server is to stop sending media.
    Stop = 0,
    /// The server is to send media again.
    Resume = 0x8000,
}

impl MediaFlow {
    pub(super) fn from_bits(bits: u16) -> Self {
        if bits & Self::Resume as u16 == 0 {
            Self::Stop
        } else {
            Self::Resume
        }
    }
}
