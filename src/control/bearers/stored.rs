//! A bearer as it is stored.
//!
//! A node of the first release reads the whole row as a document, and does not start if that has a
//! field which it does not know. It passes over the document's `name`, so later fields are stored
//! there, as JSON text. A bearer that uses none of them has no `name`.

use std::{collections::BTreeMap, net::IpAddr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::control::{
    spec::{Address, BearerSpec, Hex, SplitSubchannel, SubchannelSpec, TmgiText},
    stored::{each, is_default, record},
};

/// A row of the table `bearers`.
#[derive(Serialize, Deserialize)]
pub(crate) struct BearerRecord {
    #[serde(flatten)]
    fields: BearerFields,
    #[serde(
        default,
        rename = "name",
        skip_serializing_if = "is_default",
        serialize_with = "Additions::write",
        deserialize_with = "Additions::read"
    )]
    additions: Additions,
}

impl From<BearerSpec> for BearerRecord {
    fn from(spec: BearerSpec) -> Self {
        let video_port = |(position, subchannel): (usize, &SubchannelSpec)| match subchannel {
            SubchannelSpec::Shared(_) => None,
            SubchannelSpec::Split(split) => Some((position, split.video_port?)),
        };
        let subchannels = spec.subchannels.iter().enumerate();
        Self {
            additions: Additions {
                mbs: spec.mbs,
                omit_shared_ssrc: spec.omit_shared_ssrc,
                video_m_line: spec.video_m_line,
                t300_ms: spec.t300_ms,
                t301_ms: spec.t301_ms,
                t302_ms: spec.t302_ms,
                video_ports: subchannels.filter_map(video_port).collect(),
            },
            fields: spec.into(),
        }
    }
}

impl From<BearerRecord> for BearerSpec {
    fn from(BearerRecord { fields, additions }: BearerRecord) -> Self {
        let mut spec = Self {
            mbs: additions.mbs,
            omit_shared_ssrc: additions.omit_shared_ssrc,
            video_m_line: additions.video_m_line,
            t300_ms: additions.t300_ms,
            t301_ms: additions.t301_ms,
            t302_ms: additions.t302_ms,
            ..fields.into()
        };
        for (position, port) in additions.video_ports {
            if let Some(SubchannelSpec::Split(split)) = spec.subchannels.get_mut(position) {
                split.video_port = Some(port);
            }
        }
        spec
    }
}

/// What the first release does not know of a bearer.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Additions {
    mbs: bool,
    omit_shared_ssrc: bool,
    video_m_line: Option<u8>,
    t300_ms: Option<u32>,
    t301_ms: Option<u32>,
    t302_ms: Option<u32>,
    /// By the subchannel's position.
    video_ports: BTreeMap<usize, u16>,
}

impl Additions {
    fn write<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&serde_json::to_string(self).map_err(ser::Error::custom)?)
    }

    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        serde_json::from_str(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

record! {
    struct BearerFields for BearerSpec {
        tmgi: Hex<TmgiText>,
        #[serde(default)]
        mscck: String,
        control: Address,
        subchannels: Vec<SubchannelRecord> as each,
        #[serde(skip_serializing_if = "Option::is_none")]
        mb2u: Option<Address>,
        #[serde(skip_serializing_if = "Option::is_none")]
        source: Option<IpAddr>,
        #[serde(skip_serializing_if = "Option::is_none")]
        audio_m_line: Option<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        floor_m_line: Option<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        t15_ms: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        t16_ms: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        t17_ms: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        c17: Option<u8>,
    }
    omit { name, sdp, video_sdp, mbs, omit_shared_ssrc, video_m_line, t300_ms, t301_ms, t302_ms }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum SubchannelRecord {
    Shared(Address),
    Split(SplitRecord),
}

record! {
    struct SplitRecord for SplitSubchannel {
        media: Address,
        floor_port: u16,
    }
    omit { video_port }
}

impl From<SubchannelSpec> for SubchannelRecord {
    fn from(spec: SubchannelSpec) -> Self {
        match spec {
            SubchannelSpec::Shared(address) => Self::Shared(address),
            SubchannelSpec::Split(split) => Self::Split(split.into()),
        }
    }
}

impl From<SubchannelRecord> for SubchannelSpec {
    fn from(record: SubchannelRecord) -> Self {
        match record {
            SubchannelRecord::Shared(address) => Self::Shared(address),
            SubchannelRecord::Split(split) => Self::Split(split.into()),
        }
    }
}
