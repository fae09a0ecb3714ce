//! A bearer as it is stored.

use std::net::IpAddr;

use crate::control::{
    spec::{Address, BearerSpec, Hex, SubchannelSpec, TmgiText},
    stored::record,
};

record! {
    /// A row of the table `bearers`.
    struct BearerRecord for BearerSpec {
        tmgi: Hex<TmgiText>,
        #[serde(default)]
        mscck: String,
        control: Address,
        subchannels: Vec<SubchannelSpec>,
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
    omit { name }
}
