//! Seats a call's hops on ports, and tells its worker.

mod audio_ssrcs;
mod hop_layout;

use std::sync::Arc;

pub(super) use hop_layout::HopLayout;
use hop_layout::Identifiers;

use super::{
    State,
    call_entry::{CallRecord, CallSettings, LegEntry, LegRecord, Placement},
    destinations::bind_for,
    hop_keys::{HopKey, HopSsrcs},
    journal::Effect,
    plans::ResolvedCall,
    ports::{PortBinding, PortClass, PortRequest, Traffic},
};
use crate::{
    control::Event,
    control::{
        Error,
        spec::{HopSpec, LegSpec, MbmsLocal, RoleSpec},
    },
    keys::Purpose,
    media::{
        CallChange, CallCheckpoint, Channel, HopPlan, HopWarning, Latching, LegCheckpoint, LegPlan,
        Name, Side,
    },
    net::Command,
    srtp::{Ssrc, SsrcUse},
    store::{Table, Write, row_name},
};

/// A call as it is to be, with only the legs that need planning.
pub(super) struct CallEdit {
    pub name: Name,
    pub row: CallRecord,
    /// What the store holds.
    pub earlier: Option<CallRecord>,
    pub has_floor_control: bool,
    pub replans_head: bool,
    pub legs: Vec<LegEdit>,
    pub removed: Vec<Name>,
    pub resume: Option<CallCheckpoint>,
}

pub(super) struct LegEdit {
    pub name: Name,
    pub spec: LegSpec,
    pub earlier: Option<LegRecord>,
    pub resume: Option<LegCheckpoint>,
}

impl CallEdit {
    pub fn of(name: Name, row: CallRecord, has_floor_control: bool) -> Self {
        Self {
            name,
            earlier: Some(row.clone()),
            row,
            has_floor_control,
            replans_head: true,
            legs: Vec::new(),
            removed: Vec::new(),
            resume: None,
        }
    }
}

impl LegEdit {
    /// Whether the leg is now another user's. Naming the user of a leg that keeps its key is not that.
    fn is_reassigned(&self) -> bool {
        self.earlier
            .as_ref()
            .is_some_and(|earlier| match (&earlier.spec.user, &self.spec.user) {
                (Some(former), Some(present)) => former != present,
                (None, None) => false,
                _ => earlier.spec.peer.floor_key != self.spec.peer.floor_key,
            })
    }

    pub fn unchanged(name: Name, row: LegRecord) -> Self {
        Self {
            name,
            spec: row.spec.clone(),
            earlier: Some(row),
            resume: None,
        }
    }
}

impl State {
    pub(super) fn place(&mut self, mut edit: CallEdit) -> Result<(), Error> {
        let (name, worker) = (edit.name.clone(), edit.row.worker);
        edit.removed
            .iter()
            .for_each(|leg| self.remove_leg(&name, leg));
        let facts = self.call_facts(&edit.row, edit.has_floor_control)?;
        let mut plan = None;
        if edit.replans_head {
            let head = self.place_head(&edit)?;
            plan = Some(self.call_plan(&head.row, &facts)?);
            self.set_head(&name, Some(Arc::new(head)));
        }
        // The hops that stay choose first, and find their own claims gone.
        edit.legs.sort_by_key(|leg| leg.earlier.is_none());
        edit.legs
            .iter()
            .filter(|leg| leg.earlier.is_some())
            .for_each(|leg| self.set_leg(&name, &leg.name, None));
        let mut reassigned_legs = Vec::new();
        for leg in edit.legs.iter_mut().filter(|leg| leg.is_reassigned()) {
            self.forget_former_user(&name, leg);
            reassigned_legs.push(leg.name.clone());
        }
        let mut audio_ssrcs = match edit.row.spec.role {
            RoleSpec::Controlling => {
                let others = self.calls.get(&name).into_iter().flat_map(|it| &it.legs);
                audio_ssrcs::allot(&edit.legs, others.map(|(name, leg)| (name, &leg.row)))?
            }
            RoleSpec::Participating => Vec::new(),
        }
        .into_iter();
        let place = |leg: LegEdit| {
            let leg_name = leg.name.clone();
            self.place_leg(&name, &facts, leg, audio_ssrcs.next())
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
        self.journal.effects.push(Effect::Command(
            worker,
            Command::run(|pipeline, now, out| pipeline.apply(change, now, out)),
        ));
        Ok(())
    }

    /// Leaves the leg its ports and SSRCs, and neither the keys nor the addresses that it had.
    fn forget_former_user(&mut self, call: &str, leg: &mut LegEdit) {
        if let Some(earlier) = &mut leg.earlier {
            let hop = &mut earlier.spec.peer;
            if hop.floor_key == leg.spec.peer.floor_key
                && let Some(name) = &hop.floor_key
                && self
                    .keys
                    .get(name.as_str())
                    .is_some_and(|key| key.purpose() == Purpose::Csk && key.terms.user.is_none())
            {
                tracing::warn!(?call, leg = ?leg.name, key = ?name, "the leg has another user but the same CSK; whoever holds that key acts as the new user");
            }
            hop.floor_key = None;
            hop.media = None;
            hop.floor = None;
            hop.rtcp = None;
            if let Some(peer) = earlier.placements.first_mut() {
                peer.former_keys = Box::default();
                peer.held = None;
            }
        }
        // What the key's name stood for until just now may be the former user's too.
        let key = leg.spec.peer.floor_key.as_deref();
        let replaced = key.and_then(|name| self.keys.get(name)?.previous.as_ref());
        let retired = replaced.map(|previous| previous.material.live.serial);
        let checkpoint = LegCheckpoint::with_retired_key(retired);
        let row = row_name::of_leg(call, &leg.name);
        let write = Write::new(Table::LegCheckpoints, row, Some(&checkpoint));
        self.journal.writes.push(write);
        leg.resume = Some(checkpoint);
    }

    pub(super) fn broadcast_class(&self, row: &CallRecord) -> Result<Option<PortClass>, Error> {
        let Some(mbms) = &row.spec.mbms else {
            return Ok(None);
        };
        let interface = self.settings.network.default_interface();
        let destination = self.bearer_entry(&mbms.bearer)?.destination();
        Ok(Some(PortClass {
            worker: row.worker,
            interface: interface.id,
            ip: bind_for(interface, "mbms", destination)?,
            traffic: Traffic::Broadcast,
        }))
    }

    fn place_head(&mut self, edit: &CallEdit) -> Result<CallSettings, Error> {
        let mut row = edit.row.clone();
        let earlier = row.mbms.map(|local| crate::media::Port(local.port));
        let class = self.broadcast_class(&row)?;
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
        row.mbms = binding.as_ref().map(|binding| MbmsLocal {
            port: binding.port.0,
            ssrc: row.mbms.map_or_else(random_ssrc, |local| local.ssrc),
        });
        if edit.earlier.as_ref() != Some(&row) {
            self.journal.writes.push(Write::new(
                Table::Calls,
                row_name::of_call(&edit.name),
                Some(&row),
            ));
        }
        Ok(CallSettings {
            row,
            has_floor_control: edit.has_floor_control,
            binding,
        })
    }

    fn place_leg(
        &mut self,
        call: &Name,
        facts: &ResolvedCall,
        leg: LegEdit,
        audio_ssrc: Option<u32>,
    ) -> Result<LegPlan, Error> {
        let (mut bindings, mut placements, mut plans) = (Vec::new(), Vec::new(), Vec::new());
        let (seen_by_peer, bridge) = self.bridge_plan(facts, &leg.spec)?.unzip();
        for (side, hop) in leg.spec.hops() {
            let facts = seen_by_peer
                .as_ref()
                .filter(|_| side == Side::Peer)
                .unwrap_or(facts);
            let earlier = leg.earlier.as_ref().and_then(|row| row.hop(side));
            let placed = self.place_hop(facts, &leg.spec, side, hop, earlier, &mut bindings);
            let (placement, plan) = placed.map_err(|error| error.under([side.label()]))?;
            if earlier.is_some_and(|(_, earlier)| placement.has_moved_from(earlier)) {
                self.emit_about(call, Some(&leg.name), Event::HopMoved { hop: side });
            }
            if earlier.is_some_and(|(_, earlier)| earlier.ssrc != placement.ssrc) {
                self.save_new_ssrcs();
            }
            if let Some(warning) = plan.warning
                && earlier.is_none_or(|(earlier, _)| earlier != hop)
            {
                tracing::warn!(?call, leg = ?leg.name, hop = side.label(), "{}", warning.view().detail);
            }
            placements.push(placement);
            plans.push(plan);
        }
        let addresses = leg.spec.hops().flat_map(|(_, hop)| hop.far_ends());
        let targets = addresses
            .filter_map(|(_, address)| self.ports.would_be_ours(address))
            .collect();
        let mut member = leg.spec.member(audio_ssrc);
        member.compat = member.compat.or(facts.spec.relay_compat());
        let listening = leg.spec.listening;
        let row = LegRecord {
            spec: leg.spec,
            placements: placements.into(),
            audio_ssrc,
        };
        if leg.earlier.as_ref() != Some(&row) {
            self.journal.writes.push(Write::new(
                Table::Legs,
                row_name::of_leg(call, &leg.name),
                Some(&row),
            ));
        }
        self.set_leg(
            call,
            &leg.name,
            Some(Arc::new(LegEntry {
                row,
                bindings: bindings.into(),
                targets,
            })),
        );
        let peer = plans.remove(0);
        Ok(LegPlan {
            name: leg.name,
            member,
            listening,
            peer,
            upstream: plans.pop(),
            bridge: bridge.map(Box::new),
            resume: leg.resume,
        })
    }

    fn place_hop(
        &mut self,
        facts: &ResolvedCall,
        leg: &LegSpec,
        side: Side,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
        bindings: &mut Vec<PortBinding>,
    ) -> Result<(Placement, HopPlan), Error> {
        let former_keys = self.former_keys(leg.user.as_ref(), hop, earlier);
        let keys = self.hop_keys(facts, hop, &former_keys)?;
        let (ssrc, receive_ssrc) = self.hop_ssrcs(facts, hop, earlier, &keys);
        let known = Identifiers {
            media_keys: facts.verified_keys().map(|key| &key.material).collect(),
            floor_keys: keys.iter().map(|key| &key.material).collect(),
            receive_ssrc,
        };
        let settings = self.settings.clone();
        let layout = HopLayout::new(hop, earlier, &settings.network);
        let ports = layout.choose_ports(facts.worker, &known, &mut self.ports, bindings)?;

        let sender = self.sender(facts, leg, side, hop);
        let latching = layout.latching(&known);
        let warning = if hop.nat && latching == Latching::Off {
            Some(HopWarning::NatWithoutProof)
        } else if !hop.nat && layout.is_confined_to_loopback(&self.ports) {
            Some(HopWarning::LoopbackOnly)
        } else if side == Side::Peer
            && !sender.guk_id_enforced
            && self.verifies_one_talker(&facts.spec, leg)
        {
            Some(HopWarning::TalkerUnchecked)
        } else {
            None
        };
        let usage = match hop.send_ssrc {
            Some(_) => SsrcUse::Shared,
            None => SsrcUse::Own,
        };
        let ssrcs = HopSsrcs {
            send: ssrc,
            usage,
            receive: receive_ssrc,
        };
        let control_key =
            |key| self.control_key(facts, key, leg.user(), sender.is_initiator, ssrcs);
        let plan = HopPlan {
            ssrc,
            shares_ssrc: usage == SsrcUse::Shared,
            media: layout.path(Channel::Media, &ports),
            rtcp: layout.path(Channel::Report, &ports),
            floor: layout.path(Channel::Floor, &ports),
            direction: hop.direction,
            on_hold: layout.is_on_hold(),
            latching,
            warning,
            has_floor_control: facts.has_floor_control,
            keys: keys.iter().map(control_key).collect(),
            allow_unencrypted: hop.allow_unencrypted,
            sender,
            selectors: ports.selectors[..].into(),
        };
        let placement = Placement {
            media: ports.media,
            floor: ports.floor,
            rtcp: ports.rtcp,
            ssrc: ssrc.0,
            receive_ssrc: Some(receive_ssrc.0),
            by_receive_ssrc: layout.is_by_receive_ssrc(&known),
            awaits_far_end: layout.awaits_far_end,
            held: layout.held(),
            ipv6: layout.ipv6,
            former_keys,
        };
        Ok((placement, plan))
    }

    /// The SSRC that the gateway sends with on a hop, and the one that it asks to receive. They
    /// always differ, because one key serves both directions.
    fn hop_ssrcs(
        &mut self,
        facts: &ResolvedCall,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
        keys: &[HopKey],
    ) -> (Ssrc, Ssrc) {
        let own = match earlier {
            Some((earlier, placement)) if earlier.send_ssrc.is_none() => Some(placement.ssrc),
            _ => None,
        };
        let ssrc = hop.send_ssrc.or(own);
        let ssrc = ssrc.unwrap_or_else(|| self.unused_ssrc(facts.service, keys));
        let mut asked = earlier.and_then(|(_, placement)| placement.receive_ssrc);
        loop {
            match asked {
                Some(asked) if asked != ssrc => return (Ssrc(ssrc), Ssrc(asked)),
                _ => asked = Some(self.unused_ssrc(facts.service, keys)),
            }
        }
    }
}

/// Handsets take 0 for "none".
pub(super) fn random_ssrc() -> u32 {
    rand::random_range(1..=u32::MAX)
}
