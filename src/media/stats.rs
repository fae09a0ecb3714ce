//! One worker's counters. Only that worker writes them; anyone may read them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{
    floor::server::{DenyCause, RevokeCause},
    srtp,
};

/// Declares an enum whose variants are the values of a metric label.
macro_rules! label_enum {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub const ALL: [Self; [$($label),*].len()] = [$(Self::$variant),*];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}

label_enum! {
    /// A kind of traffic. `Rtcp` is all unicast RTCP, floor control included; `Other` is neither RTP nor RTCP.
    PacketKind {
        Media = "media",
        Rtcp = "floor",
        MbmsMedia = "mbms_media",
        MbmsFloor = "mbms_floor",
        MbmsControl = "mbms_control",
        Other = "other",
    }
}

label_enum! {
    /// Why a packet was refused, or could not be sent.
    DropReason {
        Malformed = "malformed",
        TooLarge = "too_large",
        UnknownKey = "unknown_key",
        KeyInactive = "key_inactive",
        AuthFailed = "auth_failed",
        Replayed = "replayed",
        TooOld = "too_old",
        Reflected = "reflected",
        Unencrypted = "unencrypted",
        WrongSource = "wrong_source",
        WrongTalker = "wrong_talker",
        NoFloor = "no_floor",
        Unexpected = "unexpected",
        TooManyStreams = "too_many_streams",
        RateLimited = "rate_limited",
        OverBudget = "over_budget",
        NoIndex = "no_index",
        SendFailed = "send_failed",
        WrongSsrc = "wrong_ssrc",
        WrongDirection = "wrong_direction",
        NoAddress = "no_address",
        SsrcConflict = "ssrc_conflict",
    }
}

label_enum! {
    /// Why the kernel refused a packet that was to be sent.
    SendFailure {
        NoRoute = "no_route",
        Prohibited = "prohibited",
        QueueFull = "queue_full",
        BufferFull = "buffer_full",
        Other = "other",
    }
}

impl DropReason {
    /// Of the verdicts of two keys or hops on one packet, the one that says more.
    pub(super) fn or(self, later: Self) -> Self {
        let weight = |reason| match reason {
            Self::UnknownKey => 0,
            Self::AuthFailed => 1,
            _ => 2,
        };
        if weight(later) > weight(self) {
            later
        } else {
            self
        }
    }
}

impl From<srtp::Error> for DropReason {
    fn from(error: srtp::Error) -> Self {
        match error {
            srtp::Error::Malformed => Self::Malformed,
            srtp::Error::NoRoom => Self::TooLarge,
            srtp::Error::AuthFailed => Self::AuthFailed,
            srtp::Error::Replayed => Self::Replayed,
            srtp::Error::TooOld => Self::TooOld,
            srtp::Error::Reflected => Self::Reflected,
            srtp::Error::TooManyStreams => Self::TooManyStreams,
        }
    }
}

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// With one writer, a load and a store do without the cost of a locked instruction.
    pub fn add(&self, amount: i64) {
        self.0
            .store(self.get().wrapping_add_signed(amount), Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Stats {
    received: [Counter; PacketKind::ALL.len()],
    sent: [Counter; PacketKind::ALL.len()],
    dropped: [Counter; DropReason::ALL.len()],
    unsent: [Counter; DropReason::ALL.len()],
    denied: [Counter; DenyCause::ALL.len()],
    revoked: [Counter; RevokeCause::ALL.len()],
    pub granted: Counter,
    /// Packets that only hold a NAT binding open. They are neither voice nor errors.
    pub keepalives: Counter,
    pub queue_depth: Counter,
    pub events_lost: Counter,
    /// Overflow sockets that have been opened, each because a send buffer was full.
    pub overflows: Counter,
    pub xdp: XdpStats,
}

/// A worker's counters for AF_XDP.
#[derive(Debug, Default)]
pub struct XdpStats {
    /// The queues of devices that the worker has.
    pub queues: Counter,
    pub received: Counter,
    pub sent: Counter,
    /// Frames with a wrong length or checksum, which the kernel would not have delivered either.
    pub damaged: Counter,
    /// Frames that found a receive ring full.
    pub kernel_drops: Counter,
}

impl Stats {
    pub fn received(&self, stream: PacketKind) -> &Counter {
        &self.received[stream as usize]
    }

    pub fn sent(&self, stream: PacketKind) -> &Counter {
        &self.sent[stream as usize]
    }

    /// Packets that came in and were refused.
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped[reason as usize]
    }

    /// Packets that were due to go out and did not.
    pub fn unsent(&self, reason: DropReason) -> &Counter {
        &self.unsent[reason as usize]
    }

    pub fn denied(&self, cause: DenyCause) -> &Counter {
        &self.denied[DenyCause::ALL
            .iter()
            .position(|&known| known == cause)
            .unwrap_or_default()]
    }

    pub fn revoked(&self, cause: RevokeCause) -> &Counter {
        &self.revoked[RevokeCause::ALL
            .iter()
            .position(|&known| known == cause)
            .unwrap_or_default()]
    }
}
