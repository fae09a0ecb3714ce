//! An MCVideo call's settings for transmission and reception control.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{floor::timer, within};
use crate::{
    control::Error,
    floor::{
        mcvideo::{Coding, ResultCoding, VideoSsrcId},
        server::{self, MAX_TALKERS},
        transmission::{KeyFrameRequest, Policy, Timers},
    },
};

/// The timers and counters have the numbers of TS 24.581. It is stored, so no field may be renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "transmission control settings"
)]
pub struct TransmissionSpec {
    /// Time without a transmission until the call is reported inactive. Default 30000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t1_ms: Option<u32>,
    /// Between repeats of Transmission Idle. Default 1000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t2_ms: Option<u32>,
    /// How often Transmission Idle is sent. Default 10.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c2: Option<u8>,
    /// Between repeats of a revocation. Default 1000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t3_ms: Option<u32>,
    /// How often a revocation is sent before the server gives up. Default 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c3: Option<u8>,
    /// Between repeats of Transmission Granted. Default 1000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t4_ms: Option<u32>,
    /// How often Transmission Granted is sent. Default 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c4: Option<u8>,
    /// Time without a reception until the call is reported inactive. Default 30000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t5_ms: Option<u32>,
    /// Between repeats of Receive Media Response. Default 1000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t6_ms: Option<u32>,
    /// How often Receive Media Response is sent. Default 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c6: Option<u8>,
    /// How long a transmission may have no receiver. Default 10000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t11_ms: Option<u32>,
    /// Silence that ends a transmission. Default 20000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_of_media_ms: Option<u32>,
    /// The most receptions in the call. By default there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c7: Option<u32>,
    /// The most streams to one receiver. Default 4.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c9: Option<u8>,
    /// The most receivers of one stream. By default there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c11: Option<u32>,
    /// Everyone receives without asking, even in a normal call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub automatic_reception: Option<bool>,
    /// `pli`, the default, `fir` or `none`: what a sender gets when a receiver joins.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub key_frame_request: Option<KeyFrameRequest>,
    /// The ID under which the Video SSRC field is sent: 23, the default, or 24.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u8>)]
    pub video_ssrc_id: Option<VideoSsrcId>,
    /// Which octet of the Result field is 1 in a grant: `second_octet`, the default, or
    /// `first_octet`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub result_coding: Option<ResultCoding>,
}

impl TransmissionSpec {
    /// `floor` has the settings that MCVideo shares with MCPTT: limits, priorities and urgency.
    pub fn policy(&self, floor: &server::Policy) -> Result<Policy, Error> {
        let default = Policy::default();
        let max_streams = self.c9.unwrap_or(default.max_streams_per_receiver);
        within("c9", max_streams, 1..=MAX_TALKERS)?;
        for (field, limit) in [("c7", self.c7), ("c11", self.c11)] {
            within(field, limit.unwrap_or(1), 1..=u32::MAX)?;
        }
        Ok(Policy {
            timers: self.timers(default.timers)?,
            max_transmissions: floor.talkers.limit() as u8,
            max_receptions: self.c7,
            max_streams_per_receiver: max_streams,
            max_receivers_per_stream: self.c11,
            automatic_reception: self.automatic_reception.unwrap_or_default(),
            urgency: floor.urgency,
            broadcast: floor.broadcast,
            queue_limit: floor.queue_limit,
            preemptive_priority: floor.preemptive_priority,
            default_priority: floor.default_priority,
            key_frame_request: self.key_frame_request.unwrap_or_default(),
            coding: Coding {
                video_ssrc_id: self.video_ssrc_id.unwrap_or_default(),
                result: self.result_coding.unwrap_or_default(),
            },
        })
    }

    fn timers(&self, default: Timers) -> Result<Timers, Error> {
        let count = |field, given: Option<u8>, default| {
            let count = given.unwrap_or(default);
            within(field, count, 1..=u8::MAX).map(|()| count)
        };
        Ok(Timers {
            t1: timer("t1_ms", self.t1_ms, default.t1)?,
            t2: timer("t2_ms", self.t2_ms, default.t2)?,
            t3: timer("t3_ms", self.t3_ms, default.t3)?,
            t4: timer("t4_ms", self.t4_ms, default.t4)?,
            t5: timer("t5_ms", self.t5_ms, default.t5)?,
            t6: timer("t6_ms", self.t6_ms, default.t6)?,
            t11: timer("t11_ms", self.t11_ms, default.t11)?,
            end_of_media: timer(
                "end_of_media_ms",
                self.end_of_media_ms,
                default.end_of_media,
            )?,
            c2: count("c2", self.c2, default.c2)?,
            c3: count("c3", self.c3, default.c3)?,
            c4: count("c4", self.c4, default.c4)?,
            c6: count("c6", self.c6, default.c6)?,
        })
    }
}
