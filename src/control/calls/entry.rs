//! A call and its legs, as the control plane holds them.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use super::record::{CallRecord, LegRecord};
use crate::{
    control::{
        ports::PortBinding,
        settings::Network,
        spec::{CallSpec, RoleSpec},
    },
    media::{Name, Port},
};

/// A call with its legs.
pub(crate) struct CallEntry {
    pub settings: Arc<CallSettings>,
    pub legs: BTreeMap<Name, Arc<LegEntry>>,
    /// How many of them are pre-established sessions.
    pub sessions: usize,
    /// When it last had a packet, a change or a keep-alive.
    pub active_at: Instant,
}

/// A call without its legs.
pub(crate) struct CallSettings {
    pub record: CallRecord,
    pub has_floor_control: bool,
    /// Where it broadcasts from.
    pub binding: Option<PortBinding>,
}

/// A leg with the ports that it holds.
pub(crate) struct LegEntry {
    pub record: LegRecord,
    pub bindings: Box<[PortBinding]>,
    /// Ports of the gateway's range that its hops point at.
    pub targets: Box<[Port]>,
    /// That of its call when it was placed.
    pub role: RoleSpec,
}

impl CallEntry {
    pub(crate) fn new(settings: Arc<CallSettings>, now: Instant) -> Self {
        Self {
            settings,
            legs: BTreeMap::new(),
            sessions: 0,
            active_at: now,
        }
    }

    pub(crate) fn view(&self, name: &str, network: &Network) -> CallSpec {
        let mut spec = self.settings.record.spec.clone();
        spec.name = Some(name.to_owned());
        spec.decryptable = !spec.media.keys.is_empty();
        if let Some(mbms) = &mut spec.mbms {
            mbms.local = self.settings.record.mbms;
        }
        spec.legs = self
            .legs
            .iter()
            .map(|(name, leg)| (name.to_string(), leg.record.view(network)))
            .collect();
        spec
    }
}

impl CallSettings {
    pub(crate) fn key_names(&self) -> impl Iterator<Item = &str> {
        let spec = &self.record.spec;
        spec.media
            .keys
            .iter()
            .chain(spec.mbms.iter().map(|mbms| &mbms.floor_key))
            .map(String::as_str)
    }
}
