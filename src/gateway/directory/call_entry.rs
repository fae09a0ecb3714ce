//! A call and its legs, as they are held and stored.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Instant};

use serde::{Deserialize, Serialize};

use super::ports::Seat;
use crate::{
    call::{Name, Port, Side},
    gateway::{
        settings::Network,
        spec::{Address, CallSpec, HopSpec, LegSpec, Local, MbmsLocal},
    },
    keys::KeySerial,
};

pub(super) struct Call {
    pub head: Arc<Head>,
    pub legs: BTreeMap<Name, Arc<LegEntry>>,
    pub active_at: Instant,
}

/// A call without its legs.
pub(super) struct Head {
    pub row: CallRow,
    pub has_floor_control: bool,
    /// Where it broadcasts from.
    pub seat: Option<Seat>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct CallRow {
    pub spec: CallSpec,
    pub worker: usize,
    pub mbms: Option<MbmsLocal>,
}

pub(super) struct LegEntry {
    pub row: LegRow,
    pub seats: Box<[Seat]>,
    /// Ports of the gateway's range that its hops point at.
    pub targets: Box<[Port]>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct LegRow {
    pub spec: LegSpec,
    /// In the order of [`LegSpec::hops`].
    pub placements: Box<[Placement]>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Placement {
    pub media: Port,
    pub floor: Port,
    pub ssrc: u32,
    /// The keys that the hop had before its present one, newest first.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub former_keys: Box<[(Name, KeySerial)]>,
}

impl Call {
    pub fn new(head: Arc<Head>, now: Instant) -> Self {
        Self {
            head,
            legs: BTreeMap::new(),
            active_at: now,
        }
    }

    pub fn view(&self, name: &str, network: &Network) -> CallSpec {
        let mut spec = self.head.row.spec.clone();
        spec.name = Some(name.to_owned());
        spec.decryptable = !spec.media.keys.is_empty();
        if let Some(mbms) = &mut spec.mbms {
            mbms.local = self.head.row.mbms;
        }
        spec.legs = self
            .legs
            .iter()
            .map(|(name, leg)| (name.to_string(), leg.row.view(network)))
            .collect();
        spec
    }
}

impl Head {
    pub fn key_names(&self) -> impl Iterator<Item = &str> {
        let spec = &self.row.spec;
        spec.media
            .keys
            .iter()
            .chain(spec.mbms.iter().map(|mbms| &mbms.floor_key))
            .map(String::as_str)
    }
}

impl LegRow {
    /// Names have no slash, so no two legs share a row.
    pub fn name(call: &str, leg: &str) -> String {
        format!("{call}/{leg}")
    }

    pub fn hop(&self, side: Side) -> Option<(&HopSpec, &Placement)> {
        self.spec
            .hops()
            .zip(&self.placements)
            .find(|((found, _), _)| *found == side)
            .map(|((_, hop), placement)| (hop, placement))
    }

    /// Present and former.
    pub fn key_names(&self) -> impl Iterator<Item = &str> {
        let former = self
            .placements
            .iter()
            .flat_map(|placement| &placement.former_keys)
            .map(|(name, _)| &**name);
        self.spec
            .hops()
            .filter_map(|(_, hop)| hop.floor_key.as_deref())
            .chain(self.spec.media_key.as_deref())
            .chain(former)
    }

    pub fn view(&self, network: &Network) -> LegSpec {
        let mut spec = self.spec.clone();
        spec.sdes
            .iter_mut()
            .for_each(|sdes| (sdes.receive, sdes.send) = (None, None));
        let advertised = |remote: Address, port: Port| {
            Some(SocketAddr::new(network.advertise_to(remote.get().ip())?, port.0).into())
        };
        for (hop, placement) in spec.hops_mut().zip(&self.placements) {
            let addresses = advertised(hop.media, placement.media)
                .zip(advertised(hop.floor_address(), placement.floor));
            hop.local = addresses.map(|(media, floor)| Local {
                media,
                floor,
                ssrc: placement.ssrc,
            });
        }
        spec
    }
}
