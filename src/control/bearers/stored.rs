//! A bearer as it is stored.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::control::{
    spec::{Address, BearerSpec, Hex, SplitSubchannel, SubchannelSpec, TmgiText},
    stored::{each, record},
};

record! {
    /// A row of the table `bearers`.
    struct BearerRecord for BearerSpec {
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
    omit { name, sdp }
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
