//! What can be configured for a call.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Compat;
use crate::floor::mcpt::QueuePosition;

/// The most talkers that a multi-talker call can have.
pub(crate) const MAX_TALKERS: u8 = 8;
/// The most requests that can wait: Queue Info has no number for a later place.
pub(crate) const MAX_QUEUE: u8 = QueuePosition::LAST.0;

/// A timer that restarts itself would spin at zero.
const MIN_REPEAT: Duration = Duration::from_millis(1);

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

/// How many may talk at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Talkers {
    #[default]
    Single,
    /// A pre-emptive request is granted beside the first talker (TS 24.380 6.3.6).
    Dual,
    /// Up to this many, from 2 to [`MAX_TALKERS`] (6.3.4.4.7a).
    Multi(u8),
}

impl Talkers {
    pub fn limit(self) -> usize {
        match self {
            Self::Single => 1,
            Self::Dual => 2,
            Self::Multi(limit) => limit.clamp(2, MAX_TALKERS).into(),
        }
    }
}

/// The server's timers and counters (11.1.3, 11.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Silence that ends a talk burst. Also T11, for an overriding talker.
    pub t1: Duration,
    /// The longest talk burst, counted from its first packet. Also T12.
    pub t2: Duration,
    /// Grace after a revocation.
    pub t3: Duration,
    /// Idle time after which the call is reported inactive.
    pub t4: Duration,
    /// Between repeats of Floor Idle.
    pub t7: Duration,
    /// Between repeats of Floor Revoke.
    pub t8: Duration,
    /// Between repeats of Floor Granted, and of any message that awaits a Floor Ack.
    pub t20: Duration,
    /// Transmissions of Floor Idle, the first included.
    pub c7: u8,
    /// Transmissions of such a message, the first included.
    pub c20: u8,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1: Duration::from_secs(4),
            t2: Duration::from_secs(30),
            t3: Duration::from_secs(3),
            t4: Duration::from_secs(30),
            t7: Duration::from_secs(1),
            t8: Duration::from_secs(1),
            t20: Duration::from_secs(1),
            c7: 10,
            c20: 3,
        }
    }
}

/// A value out of range is taken as the nearest one in range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub timers: Timers,
    pub talkers: Talkers,
    /// Shown in the Floor Indicator. By itself it raises nobody's rank.
    pub urgency: Urgency,
    /// Only the originator may talk.
    pub broadcast: bool,
    /// Every request takes the floor at once; there are no priorities and no queue (14.1).
    pub audio_cut_in: bool,
    /// At most [`MAX_QUEUE`]. A pre-emptive request gets in even when the queue is full.
    pub queue_limit: u8,
    /// Priorities from here up are pre-emptive.
    pub preemptive_priority: u8,
    /// For a request that names no priority, or whose sender negotiated none.
    pub default_priority: u8,
    /// Ask for a Floor Ack to every message that goes to one member and can ask for one, but never
    /// to an announcement. Each is then repeated on T20 until it is acknowledged or out of date.
    pub request_acks: bool,
    /// How often Floor Revoke is repeated to a member that sends media without permission.
    pub revoke_repeats: u8,
    /// Send the List of SSRCs, whose layout is disputed, in a multi-talker Floor Taken.
    pub list_of_ssrcs: bool,
    /// For the members that have no setting of their own.
    pub compat: Compat,
    /// The call merges several groups, which the Floor Indicator shows.
    pub temporary_group: bool,
    /// Some invited group has yet to answer, so nobody is granted the floor (6.3.4.8). It counts
    /// only from the start of a call until it is first false.
    pub initialising: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            timers: Timers::default(),
            talkers: Talkers::Single,
            urgency: Urgency::Normal,
            broadcast: false,
            audio_cut_in: false,
            queue_limit: MAX_QUEUE,
            preemptive_priority: 200,
            default_priority: 0,
            request_acks: false,
            revoke_repeats: 10,
            list_of_ssrcs: true,
            compat: Compat::Current,
            temporary_group: false,
            initialising: false,
        }
    }
}

impl Policy {
    pub(super) fn clamped(mut self) -> Self {
        let Timers {
            t4, t7, t8, t20, ..
        } = &mut self.timers;
        for interval in [t4, t7, t8, t20] {
            *interval = MIN_REPEAT.max(*interval);
        }
        if self.audio_cut_in {
            self.timers.t3 = Duration::ZERO;
        }
        self.queue_limit = self.queue_limit.min(MAX_QUEUE);
        self
    }

    pub(super) fn has_queue(&self) -> bool {
        !self.audio_cut_in
    }

    pub(super) fn is_multi_talker(&self) -> bool {
        matches!(self.talkers, Talkers::Multi(_))
    }
}
