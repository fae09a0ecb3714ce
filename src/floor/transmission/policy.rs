//! What can be configured for a call.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::floor::{
    mcvideo::Coding,
    server::{MAX_QUEUE, Urgency},
};

/// The server's timers, and how often it sends what they repeat (TS 24.581 11.1.3, 11.2.3). A count
/// includes the first time. No duration may be zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Time without a transmission after which the call is reported inactive.
    pub t1: Duration,
    /// Between repeats of Transmission Idle.
    pub t2: Duration,
    /// Between repeats of Transmission Revoked, or of the server's Transmission End Request.
    pub t3: Duration,
    /// Between repeats of Transmission Granted.
    pub t4: Duration,
    /// Time without a reception after which the call is reported inactive.
    pub t5: Duration,
    /// Between repeats of Receive Media Response.
    pub t6: Duration,
    /// How long a transmission may have no receiver.
    pub t11: Duration,
    /// Silence that ends a transmission. The standard has no such timer, and without it a sender
    /// that has lost its coverage would keep its place.
    pub end_of_media: Duration,
    pub c2: u8,
    /// The standard leaves it open when to give up.
    pub c3: u8,
    pub c4: u8,
    pub c6: u8,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1: Duration::from_secs(30),
            t2: Duration::from_secs(1),
            t3: Duration::from_secs(1),
            t4: Duration::from_secs(1),
            t5: Duration::from_secs(30),
            t6: Duration::from_secs(1),
            t11: Duration::from_secs(10),
            end_of_media: Duration::from_secs(20),
            c2: 10,
            c3: 3,
            c4: 3,
            c6: 3,
        }
    }
}

/// How a sender is asked for a key frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyFrameRequest {
    /// Picture Loss Indication (RFC 4585 6.3.1).
    #[default]
    Pli,
    /// Full Intra Request (RFC 5104 4.3.1).
    Fir,
    /// It is not asked.
    None,
}

/// The settings of one call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub timers: Timers,
    /// The limit of Cx: how many may transmit at once.
    pub max_transmissions: u8,
    /// The limit of C7: receptions in the whole call.
    pub max_receptions: Option<u32>,
    /// The limit of C9: streams to one receiver.
    pub max_streams_per_receiver: u8,
    /// The limit of C11: receivers of one stream.
    pub max_receivers_per_stream: Option<u32>,
    /// Everyone receives without asking, as in an emergency call.
    pub automatic_reception: bool,
    pub urgency: Urgency,
    /// Only the originator may transmit.
    pub broadcast: bool,
    /// A pre-emptive request gets in even when the queue is full.
    pub queue_limit: u8,
    /// Priorities from here up are pre-emptive.
    pub preemptive_priority: u8,
    /// For a request that names no priority, or whose sender negotiated none.
    pub default_priority: u8,
    pub key_frame_request: KeyFrameRequest,
    pub coding: Coding,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            timers: Timers::default(),
            max_transmissions: 1,
            max_receptions: None,
            max_streams_per_receiver: 4,
            max_receivers_per_stream: None,
            automatic_reception: false,
            urgency: Urgency::Normal,
            broadcast: false,
            queue_limit: MAX_QUEUE,
            preemptive_priority: 200,
            default_priority: 0,
            key_frame_request: KeyFrameRequest::default(),
            coding: Coding::default(),
        }
    }
}

impl Policy {
    /// Whether a transmission of this urgency reaches everyone unasked (6.3.6.3.3).
    pub(super) fn is_automatic(&self, urgency: Urgency) -> bool {
        self.automatic_reception || self.broadcast || self.urgency.max(urgency) != Urgency::Normal
    }
}
