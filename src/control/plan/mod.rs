//! Places calls on ports, stores what has changed, and tells the workers.

mod audio_ssrcs;
mod bridge;
mod call;
pub(super) mod contexts;
mod descriptions;
mod hop;
mod hop_keys;
mod hop_layout;
mod ice;
mod resolved;
mod resume;
#[cfg(test)]
mod tests;
mod video;

use std::sync::Arc;

use contexts::CryptoContexts;
use hop::HopPlanner;
use resolved::ResolvedCall;
pub(super) use resume::{renew_ssrcs, reopen_ports, stored_calls};

use super::{
    Error, Event,
    bearers::BearerTable,
    calls::{
        CallTable,
        edit::{CallEdit, LegEdit},
        entry::{CallSettings, LegEntry},
        record::{CallRecord, LegRecord, Placement},
    },
    keys::KeyTable,
    negotiation::CallCodec,
    ports::{PortAllocator, PortClass, PortRequest, Traffic, destinations::bind_for},
    settings::Network,
    spec::{LegSpec, MbmsLocal, RoleSpec},
    transaction::Transaction,
};
use crate::{
    keys::Purpose,
    media::{Assignment, CallChange, LegCheckpoint, LegPlan, Name, Port, SessionPlan, Side},
    store::{Table, Write, row_name},
};

/// What one change to a call may read and alter. It cannot alter a key or a bearer.
pub(super) struct Planner<'a> {
    pub network: &'a Network,
    pub keys: &'a KeyTable,
    pub bearers: &'a BearerTable,
    pub calls: &'a mut CallTable,
    pub ports: &'a mut PortAllocator,
    pub contexts: CryptoContexts<'a>,
    pub transaction: &'a mut Transaction,
    /// Other nodes write to the store, which then takes replay marks only with its checkpoints.
    pub is_shared: bool,
}

impl Planner<'_> {
    /// Carries out an edit that has been checked. After an error, the caller rolls back.
    pub(super) fn place(&mut self, edit: CallEdit) -> Result<(), Error> {
        // A hop that needs a new port must not take a neighbour's, or one that would make a loop.
        let targets = edit.legs.iter().flat_map(|leg| self.targets(&leg.spec));
        let earlier = edit.legs.iter().filter_map(|leg| leg.earlier.as_ref());
        let held = earlier
            .flat_map(|record| &record.placements)
            .flat_map(Placement::ports);
        let reserved = targets.chain(held).collect();
        self.ports.reserve(reserved);
        let placed = self.place_edit(edit);
        self.ports.reserve(Default::default());
        placed
    }

    /// The ports of the gateway's range that a leg's hops point at.
    fn targets(&self, leg: &LegSpec) -> Box<[Port]> {
        let addresses = leg.hops().flat_map(|(_, hop)| hop.far_ends());
        addresses
            .filter_map(|(_, address)| self.ports.would_be_ours(address))
            .collect()
    }

    fn place_edit(&mut self, mut edit: CallEdit) -> Result<(), Error> {
        let name = edit.name.clone();
        let worker = edit.record.worker;
        for leg in &edit.removed {
            self.remove_leg(&name, leg);
        }
        let call = ResolvedCall::new(
            self.keys,
            edit.record.spec.clone(),
            worker,
            edit.has_floor_control,
        )?;
        let mut plan = None;
        if edit.replans_settings {
            let settings = self.place_settings(&edit)?;
            let mbms = call::mbms_plan(
                self.keys,
                self.bearers,
                &mut self.contexts,
                &settings.record,
            )?;
            plan = Some(call::call_plan(self.keys, &call, mbms)?);
            self.set_settings(&name, Some(Arc::new(settings)));
        }
        // The hops that stay choose first, and find their own claims gone.
        edit.legs.sort_by_key(|leg| leg.earlier.is_none());
        for leg in edit.legs.iter().filter(|leg| leg.earlier.is_some()) {
            self.calls.set_leg(&name, &leg.name, None, self.ports);
        }
        let mut reassigned_legs = Vec::new();
        for leg in edit.legs.iter_mut().filter(|leg| leg.is_reassigned()) {
            self.forget_former_user(&name, leg);
            reassigned_legs.push(leg.name.clone());
        }
        let mut audio_ssrcs = match edit.record.spec.role {
            RoleSpec::Controlling => {
                let others = self.calls.get(&name).into_iter().flat_map(|it| &it.legs);
                audio_ssrcs::allot(&edit.legs, others.map(|(name, leg)| (name, &leg.record)))?
            }
            RoleSpec::Participating => Vec::new(),
        }
        .into_iter();
        let codec = edit.record.codec.as_deref();
        let place = |leg: LegEdit| {
            let leg_name = leg.name.clone();
            self.place_leg(&name, &call, codec, leg, audio_ssrcs.next())
                .map_err(|error| error.under(["legs", &leg_name]))
        };
        let legs = edit.legs.into_iter().map(place).collect::<Result<_, _>>()?;
        let change = CallChange {
            name,
            plan,
            legs,
            removed_legs: edit.removed,
            reassigned_legs,
            resume: edit.resume,
        };
        self.transaction.run_on(worker, |pipeline, now, out| {
            pipeline.apply(change, now, out)
        });
        Ok(())
    }

    /// Ends a call and deletes its rows. `event` says why.
    pub(super) fn remove_call(&mut self, name: &Name, event: Event) {
        let Some((worker, legs)) = self.worker_and_legs(name) else {
            return;
        };
        for leg in &legs {
            self.remove_leg(name, leg);
        }
        self.set_settings(name, None);
        for table in [Table::Calls, Table::CallCheckpoints] {
            self.transaction
                .rows
                .push(Write::delete(table, row_name::of_call(name)));
        }
        self.transaction.emit_about(name, None, event);
        let name = name.clone();
        self.transaction.run_on(worker, move |pipeline, now, out| {
            pipeline.remove(&name, now, out)
        });
    }

    /// Stops running a call, without a word to the store or to its peers.
    pub(super) fn give_up_call(&mut self, name: &Name) {
        let Some((worker, legs)) = self.worker_and_legs(name) else {
            return;
        };
        for leg in &legs {
            self.calls.set_leg(name, leg, None, self.ports);
            self.ports.nominations.set(name, leg, None);
        }
        self.set_settings(name, None);
        let name = name.clone();
        self.transaction
            .run_on(worker, move |pipeline, now, _| pipeline.abandon(&name, now));
    }

    /// Releases a leg's ports and deletes its rows. The caller tells the worker.
    pub(super) fn remove_leg(&mut self, call: &Name, leg: &Name) {
        self.calls.set_leg(call, leg, None, self.ports);
        self.ports.nominations.set(call, leg, None);
        self.save_new_ssrcs();
        for table in [Table::Legs, Table::LegCheckpoints] {
            self.transaction
                .rows
                .push(Write::delete(table, row_name::of_leg(call, leg)));
        }
    }

    fn worker_and_legs(&self, name: &str) -> Option<(usize, Vec<Name>)> {
        let call = self.calls.get(name)?;
        Some((
            call.settings.record.worker,
            call.legs.keys().cloned().collect(),
        ))
    }

    fn set_settings(&mut self, name: &Name, settings: Option<Arc<CallSettings>>) {
        self.calls
            .set_settings(name, settings, self.ports, self.transaction.now.instant);
    }

    fn save_new_ssrcs(&mut self) {
        if !self.is_shared {
            let CryptoContexts { replay, now, .. } = &mut self.contexts;
            replay.save_new_ssrcs(*now, &mut self.transaction.rows);
        }
    }

    /// Leaves the leg its ports and SSRCs, and neither the keys nor the addresses that it had.
    fn forget_former_user(&mut self, call: &str, leg: &mut LegEdit) {
        if let Some(earlier) = &mut leg.earlier {
            earlier.assignment = Some(Assignment::random());
            let hop = &mut earlier.spec.peer;
            if hop.floor_key == leg.spec.peer.floor_key
                && let Some(name) = &hop.floor_key
                && self
                    .keys
                    .get(name)
                    .is_some_and(|key| key.purpose() == Purpose::Csk && key.policy.user.is_none())
            {
                tracing::warn!(?call, leg = ?leg.name, key = ?name, "the leg has another user but the same CSK; whoever holds that key acts as the new user");
            }
            hop.floor_key = None;
            hop.clear_addresses();
            if let Some(peer) = earlier.placements.first_mut() {
                peer.former_keys = Box::default();
                peer.forget_held();
                peer.ice = None;
            }
        }
        // What the key's name stood for until just now may be the former user's too.
        let key = leg.spec.peer.floor_key.as_deref();
        let replaced = key.and_then(|name| self.keys.get(name)?.previous.as_ref());
        let retired = replaced.map(|previous| previous.version.live.serial);
        let checkpoint = LegCheckpoint::with_retired_key(retired);
        let row = row_name::of_leg(call, &leg.name);
        let write = Write::new(Table::LegCheckpoints, row, Some(&checkpoint));
        self.transaction.rows.push(write);
        leg.resume = Some(checkpoint);
    }

    fn place_settings(&mut self, edit: &CallEdit) -> Result<CallSettings, Error> {
        let mut record = edit.record.clone();
        let earlier = record.mbms.map(|local| Port(local.port));
        let class = broadcast_class(self.network, self.bearers, &record)?;
        let binding = class
            .map(|class| {
                self.ports.choose(PortRequest {
                    class,
                    claims: Vec::new(),
                    alone: false,
                    earlier,
                    beside: &[],
                })
            })
            .transpose()?;
        record.mbms = binding.as_ref().map(|binding| MbmsLocal {
            port: binding.port.0,
            ssrc: record.mbms.map_or_else(random_ssrc, |local| local.ssrc),
        });
        if edit.earlier.as_ref() != Some(&record) {
            self.transaction.rows.push(Write::new(
                Table::Calls,
                row_name::of_call(&edit.name),
                Some(&record),
            ));
        }
        Ok(CallSettings {
            record,
            has_floor_control: edit.has_floor_control,
            binding,
        })
    }

    fn place_leg(
        &mut self,
        name: &Name,
        call: &ResolvedCall,
        codec: Option<&CallCodec>,
        mut leg: LegEdit,
        audio_ssrc: Option<u32>,
    ) -> Result<LegPlan, Error> {
        let floor_keys = leg.spec.hops_mut().flat_map(|hop| &mut hop.floor_key);
        floor_keys.for_each(|key| self.keys.intern(key));
        let (seen_by_peer, bridge) =
            bridge::bridge_plan(self.keys, &mut self.contexts, call, codec, &leg.spec)?.unzip();
        let mut hops = HopPlanner {
            network: self.network,
            keys: self.keys,
            ports: self.ports,
            contexts: &mut self.contexts,
            // Most hops have two. Spare room would leave a hole in the heap for every leg.
            bindings: Vec::with_capacity(2 * leg.spec.hops().count()),
        };
        let mut placements = Vec::new();
        let mut plans = Vec::new();
        let mut has_new_ssrc = false;
        for (side, hop) in leg.spec.hops() {
            let seen = match (&seen_by_peer, side) {
                (Some(seen), Side::Peer) => seen,
                _ => call,
            };
            let earlier = leg.earlier.as_ref().and_then(|record| record.hop(side));
            let placed = hops.place(seen, &leg.spec, side, hop, earlier);
            let (placement, plan) = placed.map_err(|error| error.under([side.label()]))?;
            if let Some((_, earlier)) = earlier {
                has_new_ssrc |= earlier.ssrc != placement.ssrc;
                if placement.has_moved_from(earlier) {
                    self.transaction.emit_about(
                        name,
                        Some(&leg.name),
                        Event::HopMoved { hop: side },
                    );
                }
            }
            if let Some(warning) = plan.warning
                && earlier.is_none_or(|(earlier, _)| earlier != hop)
            {
                tracing::warn!(call = ?name, leg = ?leg.name, hop = side.label(), "{}", warning.view().detail);
            }
            placements.push(placement);
            plans.push(plan);
        }
        let bindings = hops.bindings.into();
        if has_new_ssrc {
            self.save_new_ssrcs();
        }
        let targets = self.targets(&leg.spec);
        let mut member = leg.spec.member(call.spec.service, audio_ssrc);
        member.may_be_partner |= plans.first().is_some_and(|peer| peer.sender.is_server);
        member.compat = member.compat.or(call.spec.relay_compat());
        let listening = leg.spec.listening;
        let session = leg.spec.pre_established.then(|| SessionPlan {
            upstream: placements.get(1).and_then(|it| it.receive_ssrc),
            upstream_media: plans.get(1).and_then(|it| it.media.remote),
        });
        if let Some(checkpoint) = &leg.resume {
            self.ports
                .nominations
                .set(name, &leg.name, Some(checkpoint));
        }
        let assignment = match &leg.earlier {
            Some(earlier) => earlier.assignment,
            None => Some(Assignment::random()),
        };
        let negotiation = codec.map(|codec| {
            descriptions::describe(self.network, call, codec, &leg, &placements, audio_ssrc)
        });
        let record = LegRecord {
            assignment,
            negotiation: negotiation.map(Box::new),
            spec: leg.spec,
            placements: placements.into(),
            audio_ssrc,
        };
        if leg.earlier.as_ref() != Some(&record) {
            let row = row_name::of_leg(name, &leg.name);
            self.transaction
                .rows
                .push(Write::new(Table::Legs, row, Some(&record)));
        }
        let entry = LegEntry {
            record,
            bindings,
            targets,
            role: call.spec.role,
        };
        self.calls
            .set_leg(name, &leg.name, Some(Arc::new(entry)), self.ports);
        let peer = plans.remove(0);
        Ok(LegPlan {
            assignment,
            name: leg.name,
            member,
            listening,
            peer,
            upstream: plans.pop(),
            bridge: bridge.map(Box::new),
            session,
            resume: leg.resume,
        })
    }
}

/// The class of the port that a call broadcasts from. `None` if it has no bearer.
fn broadcast_class(
    network: &Network,
    bearers: &BearerTable,
    record: &CallRecord,
) -> Result<Option<PortClass>, Error> {
    let Some(mbms) = &record.spec.mbms else {
        return Ok(None);
    };
    let interface = network.default_interface();
    let destination = bearers.require(&mbms.bearer)?.destination();
    Ok(Some(PortClass {
        worker: record.worker,
        interface: interface.id,
        ip: bind_for(interface, "mbms", destination)?,
        traffic: Traffic::Broadcast,
    }))
}

/// A random SSRC other than 0, which handsets take for "none".
fn random_ssrc() -> u32 {
    rand::random_range(1..=u32::MAX)
}
