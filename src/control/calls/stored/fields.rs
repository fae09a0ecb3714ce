//! The fields of calls, legs and hops that the first release stored. No field may be added here.

use std::{collections::BTreeMap, num::NonZeroU16};

use serde::{Deserialize, Serialize};

use crate::{
    control::{
        spec::{
            CallSpec, FarAddress, FloorSpec, Hex, HopSpec, InlineKey, LegSpec, MbmsSpec, MediaMode,
            MediaSpec, RoleSpec, SdesSpec, Uri,
        },
        stored::{boxed, is_default, optional, record},
    },
    floor::server::Urgency,
    keys::Service,
    media::{Name, Suite},
};

record! {
    struct CallFields for CallSpec {
        role: RoleSpec,
        #[serde(skip_serializing_if = "Option::is_none")]
        group: Option<Uri>,
        #[serde(default, skip_serializing_if = "is_default")]
        service: Service,
        media: MediaFields,
        #[serde(skip_serializing_if = "Option::is_none")]
        mbms: Option<MbmsFields> as optional,
        #[serde(skip_serializing_if = "Option::is_none")]
        floor_control: Option<bool>,
        #[serde(skip_serializing_if = "Option::is_none")]
        floor: Option<FloorFields> as optional,
        #[serde(default, skip_serializing_if = "is_default")]
        urgency: Urgency,
        #[serde(skip_serializing_if = "Option::is_none")]
        idle_timeout_s: Option<u32>,
        #[serde(default)]
        decryptable: bool,
        #[serde(default)]
        legs: NoLegs,
    }
    omit { name, node, transmission, ends_with_last_leg }
}

record! {
    struct MediaFields for MediaSpec {
        mode: MediaMode,
        keys: Vec<String>,
        #[serde(default, skip_serializing_if = "is_default")]
        short_mki: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        carry_roc: Option<bool>,
        #[serde(skip_serializing_if = "Option::is_none")]
        roc_rate: Option<NonZeroU16>,
    }
}

record! {
    struct MbmsFields for MbmsSpec {
        bearer: String,
        floor_key: String,
    }
    omit { local }
}

record! {
    struct FloorFields for FloorSpec {
        max_talkers: u8,
        dual: bool,
        broadcast: bool,
        audio_cut_in: bool,
        queue_limit: u8,
        preemptive_priority: u8,
        default_priority: u8,
        request_acks: bool,
        list_of_ssrcs: bool,
        revoke_repeats: u8,
        t1_ms: u32,
        t2_ms: u32,
        t3_ms: u32,
        t4_ms: u32,
        t7_ms: u32,
        t8_ms: u32,
        t20_ms: u32,
        c7: u8,
        c20: u8,
    }
    omit { temporary_group, initialising, compat }
}

record! {
    struct LegFields for LegSpec {
        #[serde(skip_serializing_if = "Option::is_none")]
        user: Option<Uri>,
        initiator: bool,
        listening: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        priority: Option<u8>,
        queueing: Flag,
        receive_only: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        privacy: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        dispatcher: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        emergency_allowed: Option<bool>,
        #[serde(default, skip_serializing_if = "is_default")]
        implicit_request: Flag,
        #[serde(default, skip_serializing_if = "is_default")]
        granted_in_answer: Flag,
        #[serde(skip_serializing_if = "Option::is_none")]
        audio_ssrc: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        roc: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        media_key: Option<Name>,
        #[serde(skip_serializing_if = "Option::is_none")]
        sdes: Option<Box<SdesFields>> as boxed,
        #[serde(default, skip_serializing_if = "is_default")]
        clear: bool,
        peer: HopFields,
        #[serde(skip_serializing_if = "Option::is_none")]
        upstream: Option<Box<HopFields>> as boxed,
    }
    omit { name, partner, compat, dialog, pre_established, video_ssrc, reception_priority }
}

record! {
    struct SdesFields for SdesSpec {
        suite: Suite,
        #[serde(skip_serializing_if = "Option::is_none")]
        receive: Option<Hex<InlineKey>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        send: Option<Hex<InlineKey>>,
    }
}

record! {
    struct HopFields for HopSpec {
        #[serde(skip_serializing_if = "Option::is_none")]
        media: Option<FarAddress>,
        #[serde(skip_serializing_if = "Option::is_none")]
        floor: Option<FarAddress>,
        #[serde(skip_serializing_if = "Option::is_none")]
        floor_key: Option<Name>,
        clear: bool,
        nat: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        ssrc: Option<u32>,
        #[serde(default, skip_serializing_if = "is_default")]
        exclusive: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        allow_unencrypted: bool,
    }
    omit {
        sdp, rtcp, direction, interface, trust_first_packet, send_ssrc, local, video, video_rtcp,
        video_direction, ice
    }
}

/// An empty object. Each leg has a row of its own.
#[derive(Default, Serialize, Deserialize)]
struct NoLegs {}

impl From<BTreeMap<String, LegSpec>> for NoLegs {
    fn from(_: BTreeMap<String, LegSpec>) -> Self {
        Self {}
    }
}

impl From<NoLegs> for BTreeMap<String, LegSpec> {
    fn from(_: NoLegs) -> Self {
        Self::new()
    }
}

/// A flag that is false unless given.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
struct Flag(bool);

impl From<Option<bool>> for Flag {
    fn from(given: Option<bool>) -> Self {
        Self(given == Some(true))
    }
}

impl From<Flag> for Option<bool> {
    fn from(flag: Flag) -> Self {
        flag.0.then_some(true)
    }
}
