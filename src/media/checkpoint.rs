//! What packets have taught a call, in the form in which it is stored across a restart.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{
    Assignment, Name, Port,
    call::{session::SessionCheckpoint, transmission::TransmissionsCheckpoint},
    hop::{ice::IceCheckpoint, latching::Latch, streams::MediaMark},
};
use crate::{
    floor::server::{Route, Urgency},
    keys::KeySerial,
};

/// What has changed in a call since the last report.
#[derive(Debug)]
pub struct CallReport {
    pub name: Name,
    /// A packet has been accepted.
    pub active: bool,
    pub call: Option<CallCheckpoint>,
    pub legs: Vec<(Name, LegCheckpoint)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CallCheckpoint {
    pub(super) sequence: u16,
    pub(super) talkers: Vec<Claimant>,
    pub(super) queue: Vec<Claimant>,
    /// The legs that are known to be partners.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) partners: Vec<Name>,
    pub(super) subchannel: Option<SocketAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) transmissions: Option<Box<TransmissionsCheckpoint>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Claimant {
    pub leg: Name,
    /// The leg may have been put for another user since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assignment: Option<Assignment>,
    /// The member behind a partner. Checkpoints are not sealed, so its identity is left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<Route>,
    pub priority: u8,
    pub urgency: Urgency,
    pub revoking: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LegCheckpoint {
    pub(super) peer: HopCheckpoint,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) upstream: Option<HopCheckpoint>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) session: Option<Box<SessionCheckpoint>>,
}

impl LegCheckpoint {
    /// Of a leg that has learnt nothing, and whose peer must not use `key`.
    pub fn with_retired_key(key: Option<KeySerial>) -> Self {
        Self {
            peer: HopCheckpoint {
                retired_keys: key.into_iter().collect(),
                ..HopCheckpoint::default()
            },
            upstream: None,
            session: None,
        }
    }

    /// The addresses that ICE has nominated, each with the gateway's port.
    pub(crate) fn nominations(&self) -> impl Iterator<Item = (Port, SocketAddr)> {
        let hops = std::iter::once(&self.peer).chain(&self.upstream);
        let nominations = hops.flat_map(|hop| &hop.ice).flat_map(|it| &it.nominations);
        nominations.map(|nomination| (nomination.port, nomination.address))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct HopCheckpoint {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latch: Option<Latch>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_latch: Option<Box<Latch>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ice: Option<Box<IceCheckpoint>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub retired_keys: Vec<KeySerial>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub streams: Vec<MediaMark>,
}
