//! The MBMS bearers by name.

mod stored;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

pub(super) use stored::BearerRecord;

use super::{Error, settings::Network, spec::BearerSpec, undo::UndoMap};
use crate::{
    keys::Service,
    mbms::{Pool, Profile},
    media::{BearerPlan, Name},
    sdp::{self, Origin},
};

/// Every bearer, with the pool of subchannels that its calls share.
#[derive(Default)]
pub(super) struct BearerTable {
    entries: UndoMap<BearerEntry>,
}

/// A bearer as it was given, and as the workers have it.
pub(super) struct BearerEntry {
    pub spec: BearerSpec,
    pub plan: Arc<BearerPlan>,
    voice: Profile,
    video: Profile,
}

impl BearerTable {
    pub(super) fn entries(&self) -> &BTreeMap<Name, Arc<BearerEntry>> {
        self.entries.entries()
    }

    pub(super) fn get(&self, name: &str) -> Option<&Arc<BearerEntry>> {
        self.entries().get(name)
    }

    pub(super) fn require(&self, name: &str) -> Result<&Arc<BearerEntry>, Error> {
        self.get(name)
            .ok_or_else(|| Error::not_found("bearer", name))
    }

    /// The bearers that have a key as their MSCCK.
    pub(super) fn users_of(&self, key: &str) -> impl Iterator<Item = &Name> {
        let users = self
            .entries()
            .iter()
            .filter(move |(_, bearer)| bearer.spec.mscck == key);
        users.map(|(name, _)| name)
    }

    /// Puts a bearer under a name. Subchannels that it had before stay with the calls on them.
    pub(super) fn install(
        &mut self,
        name: &Name,
        spec: BearerSpec,
        network: &Network,
    ) -> Result<(), Error> {
        let control = spec.control.get();
        let source = spec.source.or_else(|| network.advertise_to(control.ip()));
        let source = match source.filter(|source| source.is_ipv4() == control.is_ipv4()) {
            Some(source) => source,
            None if spec.mb2u.is_none() => control.ip(),
            None => {
                return Err(Error::invalid(
                    "source",
                    "MB2-U needs an inner source address of the same family as control",
                ));
            }
        };
        let no_pool = Pool::default();
        let pool = self
            .get(name)
            .map_or(&no_pool, |earlier| &earlier.plan.pool)
            .revised(spec.subchannels()?);
        let plan = BearerPlan {
            tmgi: spec.tmgi.0.0.clone(),
            control,
            pool,
            mb2u: spec.mb2u.map(|address| address.get()),
            source,
        };
        self.entries.set(
            name,
            Some(Arc::new(BearerEntry {
                voice: spec.profile(Service::Mcptt)?,
                video: spec.profile(Service::Mcvideo)?,
                spec,
                plan: Arc::new(plan),
            })),
        );
        Ok(())
    }

    pub(super) fn remove(&mut self, name: &Name) {
        self.entries.set(name, None);
    }

    pub(super) fn savepoint(&self) -> usize {
        self.entries.savepoint()
    }

    pub(super) fn roll_back(&mut self, savepoint: usize) {
        self.entries.roll_back(savepoint);
    }

    /// The changes so far are durable.
    pub(super) fn confirm(&mut self) {
        self.entries.confirm();
    }
}

impl BearerEntry {
    pub(super) fn profile(&self, service: Service) -> Profile {
        match service {
            Service::Mcptt => self.voice,
            Service::Mcvideo => self.video,
        }
    }

    /// An address that the bearer's packets are sent to.
    pub(super) fn destination(&self) -> IpAddr {
        self.plan.mb2u.unwrap_or(self.plan.control).ip()
    }

    pub(super) fn view(&self, name: &str, network: &Network) -> BearerSpec {
        let plan = &self.plan;
        let service_id = plan.tmgi.octets().iter().take(3);
        let origin = Origin {
            session_id: service_id.fold(0, |id, &octet| id << 8 | u32::from(octet)),
            // An announcement replaces the one before, and is no offer.
            version: 1,
            address: network.advertise_to(plan.source).unwrap_or(plan.source),
        };
        let ttl = network.multicast_ttl.into();
        let announcement = |service| {
            let lines = self.profile(service).lines;
            sdp::announcement(origin, service, lines, plan.control, ttl)
        };
        BearerSpec {
            name: Some(name.to_owned()),
            sdp: Some(announcement(Service::Mcptt)),
            video_sdp: Some(announcement(Service::Mcvideo)),
            ..self.spec.clone()
        }
    }
}
