//! A call's floor control settings.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::within;
use crate::{
    control::{Error, stored::is_default},
    floor::server::{Compat, MAX_QUEUE, MAX_TALKERS, Policy, Talkers, Timers, Urgency},
};

const MAX_TIMER_MS: u32 = 43_200_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, expecting = "floor control settings")]
pub struct FloorSpec {
    /// More than 1 makes a multi-talker call.
    pub max_talkers: u8,
    /// A pre-emptive request is granted beside the talker instead of revoking it.
    pub dual: bool,
    /// Only the initiator may talk.
    pub broadcast: bool,
    /// Every request takes the floor at once.
    pub audio_cut_in: bool,
    pub queue_limit: u8,
    /// Priorities from here up pre-empt a talker below it.
    pub preemptive_priority: u8,
    pub default_priority: u8,
    /// Ask for a Floor Ack to messages that go to one participant, and repeat them until it comes.
    pub request_acks: bool,
    /// Send the List of SSRCs in a multi-talker Floor Taken.
    pub list_of_ssrcs: bool,
    /// How often Floor Revoke is repeated to someone who talks without permission.
    pub revoke_repeats: u8,
    pub t1_ms: u32,
    pub t2_ms: u32,
    pub t3_ms: u32,
    pub t4_ms: u32,
    pub t7_ms: u32,
    pub t8_ms: u32,
    pub t20_ms: u32,
    pub c7: u8,
    pub c20: u8,
    /// `current` or `release13`: the default for the call's legs.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub compat: Option<Compat>,
    /// The call merges several groups. Its Floor Indicator says so, and no answer has `mc_granted`.
    #[serde(skip_serializing_if = "is_default")]
    pub temporary_group: bool,
    /// A new temporary group waits for its groups to answer. The floor starts once this is false.
    #[serde(skip_serializing_if = "is_default")]
    pub initialising: bool,
}

impl Default for FloorSpec {
    fn default() -> Self {
        let policy = Policy::default();
        let Timers {
            t1,
            t2,
            t3,
            t4,
            t7,
            t8,
            t20,
            c7,
            c20,
        } = policy.timers;
        let [t1_ms, t2_ms, t3_ms, t4_ms, t7_ms, t8_ms, t20_ms] =
            [t1, t2, t3, t4, t7, t8, t20].map(|timer| timer.as_millis() as u32);
        Self {
            max_talkers: 1,
            dual: false,
            broadcast: policy.broadcast,
            audio_cut_in: policy.audio_cut_in,
            queue_limit: policy.queue_limit,
            preemptive_priority: policy.preemptive_priority,
            default_priority: policy.default_priority,
            request_acks: policy.request_acks,
            list_of_ssrcs: policy.list_of_ssrcs,
            revoke_repeats: policy.revoke_repeats,
            t1_ms,
            t2_ms,
            t3_ms,
            t4_ms,
            t7_ms,
            t8_ms,
            t20_ms,
            c7,
            c20,
            compat: None,
            temporary_group: policy.temporary_group,
            initialising: policy.initialising,
        }
    }
}

impl FloorSpec {
    pub fn policy(&self, urgency: Urgency) -> Result<Policy, Error> {
        within("max_talkers", self.max_talkers, 1..=MAX_TALKERS)?;
        within("queue_limit", self.queue_limit, 0..=MAX_QUEUE)?;
        within("t3_ms", self.t3_ms, 0..=MAX_TIMER_MS)?;
        within("c7", self.c7, 1..=255)?;
        within("c20", self.c20, 1..=255)?;
        if self.initialising && !self.temporary_group {
            return Err(Error::invalid("initialising", "needs temporary_group"));
        }
        let talkers = match (self.max_talkers, self.dual) {
            (1, false) => Talkers::Single,
            (1, true) => Talkers::Dual,
            (limit, false) => Talkers::Multi(limit),
            (_, true) => {
                return Err(Error::invalid(
                    "dual",
                    "a multi-talker call cannot have dual floor too",
                ));
            }
        };
        let timer = |field, millis| timer(field, Some(millis), Duration::ZERO);
        Ok(Policy {
            timers: Timers {
                t1: timer("t1_ms", self.t1_ms)?,
                t2: timer("t2_ms", self.t2_ms)?,
                t3: Duration::from_millis(self.t3_ms.into()),
                t4: timer("t4_ms", self.t4_ms)?,
                t7: timer("t7_ms", self.t7_ms)?,
                t8: timer("t8_ms", self.t8_ms)?,
                t20: timer("t20_ms", self.t20_ms)?,
                c7: self.c7,
                c20: self.c20,
            },
            talkers,
            urgency,
            broadcast: self.broadcast,
            audio_cut_in: self.audio_cut_in,
            queue_limit: self.queue_limit,
            preemptive_priority: self.preemptive_priority,
            default_priority: self.default_priority,
            request_acks: self.request_acks,
            revoke_repeats: self.revoke_repeats,
            list_of_ssrcs: self.list_of_ssrcs,
            compat: self.compat.unwrap_or_default(),
            temporary_group: self.temporary_group,
            initialising: self.initialising,
        })
    }
}

/// The lower bound keeps a repeating timer from becoming a flood.
pub(super) fn timer(
    field: &str,
    millis: Option<u32>,
    default: Duration,
) -> Result<Duration, Error> {
    let Some(millis) = millis else {
        return Ok(default);
    };
    within(field, millis, 10..=MAX_TIMER_MS).map(|()| Duration::from_millis(millis.into()))
}
