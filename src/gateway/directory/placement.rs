//! Seats a call's hops on ports, and tells its worker.

use std::sync::Arc;

use super::{
    Directory,
    call_entry::{CallRow, Head, LegEntry, LegRow, Placement},
    hop_keys::HopKey,
    journal::Effect,
    key_entry::Material,
    plans::CallFacts,
    ports::{Claim, Class, Seat, Traffic, Wish},
};
use crate::{
    call::{
        CallChange, CallCheckpoint, HopPlan, Lane, LegCheckpoint, LegPlan, Name, Path, Selector,
        Side,
    },
    gateway::{
        Error,
        spec::{Address, HopSpec, LegSpec, MbmsLocal},
    },
    net::Command,
    srtp::Ssrc,
    store::{Table, Write},
};

/// A call as it is to be, with only the legs that need planning.
pub(super) struct Draft {
    pub name: Name,
    pub row: CallRow,
    /// What the store holds.
    pub earlier: Option<CallRow>,
    pub has_floor_control: bool,
    pub replans_head: bool,
    pub legs: Vec<LegDraft>,
    pub removed: Vec<Name>,
    pub resume: Option<CallCheckpoint>,
}

pub(super) struct LegDraft {
    pub name: Name,
    pub spec: LegSpec,
    pub earlier: Option<LegRow>,
    pub resume: Option<LegCheckpoint>,
}

impl Draft {
    pub fn of(name: Name, row: CallRow, has_floor_control: bool) -> Self {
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

impl LegDraft {
    pub fn unchanged(name: Name, row: LegRow) -> Self {
        Self {
            name,
            spec: row.spec.clone(),
            earlier: Some(row),
            resume: None,
        }
    }
}

impl Directory {
    pub(super) fn place(&mut self, mut draft: Draft) -> Result<(), Error> {
        let (name, worker) = (draft.name.clone(), draft.row.worker);
        draft
            .removed
            .iter()
            .for_each(|leg| self.remove_leg(&name, leg));
        let facts = self.call_facts(&draft.row, draft.has_floor_control)?;
        let mut plan = None;
        if draft.replans_head {
            let head = self.place_head(&draft)?;
            plan = Some(self.call_plan(&head.row, &facts)?);
            self.set_head(&name, Some(Arc::new(head)));
        }
        // The hops that stay choose first, and find their own claims gone.
        draft.legs.sort_by_key(|leg| leg.earlier.is_none());
        draft
            .legs
            .iter()
            .filter(|leg| leg.earlier.is_some())
            .for_each(|leg| self.set_leg(&name, &leg.name, None));
        let place = |leg: LegDraft| {
            let leg_name = leg.name.clone();
            self.place_leg(&name, &facts, leg)
                .map_err(|error| error.under(["legs", &leg_name]))
        };
        let legs = draft
            .legs
            .into_iter()
            .map(place)
            .collect::<Result<_, _>>()?;
        let change = CallChange {
            name,
            plan,
            legs,
            removed_legs: draft.removed,
            resume: draft.resume,
        };
        self.journal.effects.push(Effect::Command(
            worker,
            Command::run(|pipeline, now, out| pipeline.apply(change, now, out)),
        ));
        Ok(())
    }

    /// The classes of a hop's media port and, if it has one, of its floor control port.
    pub(super) fn classes(
        &self,
        worker: usize,
        hop: &HopSpec,
    ) -> Result<(Class, Option<Class>), Error> {
        let class = |field, address: Address, traffic| {
            Ok::<_, Error>(Class {
                worker,
                ip: self.bind_for(field, address.get().ip())?,
                traffic,
            })
        };
        let floor =
            (!hop.is_multiplexed()).then(|| class("floor", hop.floor_address(), Traffic::Floor));
        Ok((
            class("media", hop.media, Traffic::Media)?,
            floor.transpose()?,
        ))
    }

    pub(super) fn broadcast_class(&self, row: &CallRow) -> Result<Option<Class>, Error> {
        let Some(mbms) = &row.spec.mbms else {
            return Ok(None);
        };
        let ip = self.bind_for("mbms", self.bearer_entry(&mbms.bearer)?.destination())?;
        Ok(Some(Class {
            worker: row.worker,
            ip,
            traffic: Traffic::Broadcast,
        }))
    }

    fn place_head(&mut self, draft: &Draft) -> Result<Head, Error> {
        let mut row = draft.row.clone();
        let earlier = row.mbms.map(|local| crate::call::Port(local.port));
        let class = self.broadcast_class(&row)?;
        let seat = class
            .map(|class| {
                self.ports.choose(Wish {
                    class,
                    claims: Vec::new(),
                    alone: false,
                    earlier,
                    beside: &[],
                })
            })
            .transpose()?;
        row.mbms = seat.as_ref().map(|seat| MbmsLocal {
            port: seat.port.0,
            ssrc: row.mbms.map_or_else(random_ssrc, |local| local.ssrc),
        });
        if draft.earlier.as_ref() != Some(&row) {
            self.journal
                .writes
                .push(Write::new(Table::Calls, &*draft.name, Some(&row)));
        }
        Ok(Head {
            row,
            has_floor_control: draft.has_floor_control,
            seat,
        })
    }

    fn place_leg(
        &mut self,
        call: &Name,
        facts: &CallFacts,
        leg: LegDraft,
    ) -> Result<LegPlan, Error> {
        let (mut seats, mut placements, mut plans) = (Vec::new(), Vec::new(), Vec::new());
        let (seen_by_peer, bridge) = self.bridge_plan(facts, &leg.spec)?.unzip();
        for (side, hop) in leg.spec.hops() {
            let facts = seen_by_peer
                .as_ref()
                .filter(|_| side == Side::Peer)
                .unwrap_or(facts);
            let earlier = leg.earlier.as_ref().and_then(|row| row.hop(side));
            let placed = self.place_hop(facts, &leg.spec, side, hop, earlier, &mut seats);
            let (placement, plan) = placed.map_err(|error| error.under([side.label()]))?;
            if earlier.is_some_and(|(_, earlier)| {
                (earlier.media, earlier.floor) != (placement.media, placement.floor)
            }) {
                self.announce(
                    self.notice("hop.moved")
                        .with("call", call)
                        .with("leg", &leg.name)
                        .with("hop", side),
                );
            }
            placements.push(placement);
            plans.push(plan);
        }
        let addresses = leg
            .spec
            .hops()
            .flat_map(|(_, hop)| [hop.media, hop.floor_address()]);
        let targets = addresses
            .filter_map(|address| self.ports.would_be_ours(address.get()))
            .collect();
        let (member, listening) = (leg.spec.member(), leg.spec.listening);
        let row = LegRow {
            spec: leg.spec,
            placements: placements.into(),
        };
        if leg.earlier.as_ref() != Some(&row) {
            self.journal.writes.push(Write::new(
                Table::Legs,
                LegRow::name(call, &leg.name),
                Some(&row),
            ));
        }
        self.set_leg(
            call,
            &leg.name,
            Some(Arc::new(LegEntry {
                row,
                seats: seats.into(),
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
        facts: &CallFacts,
        leg: &LegSpec,
        side: Side,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
        seats: &mut Vec<Seat>,
    ) -> Result<(Placement, HopPlan), Error> {
        let former_keys = self.former_keys(hop, earlier);
        let keys = self.hop_keys(facts, hop, &former_keys)?;
        let [mut media_claims, mut floor_claims, report_claims] =
            [Lane::Media, Lane::Floor, Lane::Report].map(|lane| claims(lane, facts, hop, &keys));
        let (media_class, floor_class) = self.classes(facts.worker, hop)?;
        if floor_class.is_none() {
            media_claims.append(&mut floor_claims);
        }
        let first_seat = seats.len();
        let mut choose = |class, claims, earlier| {
            let seat = self.ports.choose(Wish {
                class,
                claims,
                alone: hop.exclusive,
                earlier,
                beside: seats,
            })?;
            let port = seat.port;
            seats.push(seat);
            Ok::<_, Error>(port)
        };
        let earlier = earlier.map(|(_, placement)| placement);
        let media = choose(
            media_class,
            media_claims,
            earlier.map(|earlier| earlier.media),
        )?;
        let floor = floor_class.map_or(Ok(media), |class| {
            choose(class, floor_claims, earlier.map(|earlier| earlier.floor))
        })?;

        let claimed = seats[first_seat..]
            .iter()
            .flat_map(|seat| seat.claims.iter().map(|claim| (seat.port, claim.selector)));
        let reports = report_claims
            .iter()
            .filter(|_| floor_class.is_some())
            .map(|claim| (media, claim.selector));
        let mut selectors = Vec::new();
        for selector in claimed.chain(reports) {
            if !selectors.contains(&selector) {
                selectors.push(selector);
            }
        }

        let ssrc = Ssrc(earlier.map_or_else(
            || self.unused_ssrc(facts.service, &keys),
            |earlier| earlier.ssrc,
        ));
        let sender = self.sender(facts, leg, side, hop);
        let plan = HopPlan {
            ssrc,
            media: Path {
                port: media,
                remote: hop.media.get(),
            },
            floor: Path {
                port: floor,
                remote: hop.floor_address().get(),
            },
            nat: hop.nat,
            has_floor_control: facts.has_floor_control,
            keys: keys
                .iter()
                .map(|key| self.control_key(facts, key, leg.user(), sender.is_initiator, ssrc))
                .collect(),
            allow_unencrypted: hop.allow_unencrypted,
            sender,
            selectors: selectors[..].into(),
        };
        Ok((
            Placement {
                media,
                floor,
                ssrc: ssrc.0,
                former_keys,
            },
            plan,
        ))
    }
}

/// Handsets take 0 for "none".
pub(super) fn random_ssrc() -> u32 {
    rand::random_range(1..=u32::MAX)
}

/// The packets that a hop takes in one lane. A source counts only where it cannot move.
fn claims(lane: Lane, facts: &CallFacts, hop: &HopSpec, keys: &[HopKey]) -> Vec<Claim> {
    let materials: Vec<&Material> = match lane {
        Lane::Media => facts.verified_keys().map(|key| &key.material).collect(),
        Lane::Floor | Lane::Report => keys.iter().map(|key| &key.material).collect(),
    };
    let can_move = hop.nat && !(materials.is_empty() && keys.is_empty());
    let address = if lane == Lane::Floor {
        hop.floor_address()
    } else {
        hop.media
    };
    let source = (!can_move).then(|| address.get());
    let ssrc = hop.ssrc.filter(|_| lane == Lane::Floor).map(Ssrc);
    let selector = |key| Selector::new(lane, source, key, ssrc);
    if materials.is_empty() {
        return vec![Claim {
            selector: selector(None),
            material: 0,
        }];
    }
    let claim = |material: &&Material| {
        let [a, b, c, d, ..] = material.fingerprint.0;
        Claim {
            selector: selector(Some(material.key().id)),
            material: u32::from_be_bytes([a, b, c, d]),
        }
    };
    materials.iter().map(claim).collect()
}
