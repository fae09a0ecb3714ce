//! Applies a change of plan to a running call.

use std::time::Instant;

use super::{
    Call,
    controlling::member,
    key_review::{KeyReview, OpaqueKeys},
    leg::Leg,
};
use crate::{
    floor::{
        mcpt::SequenceNumber,
        server::{Compat, Server, Standing},
    },
    media::{
        CallChange, CallCheckpoint, CallPlan, LegPlan, Name, Role, Side,
        bridge::NATIVE,
        broadcast::Broadcast,
        checkpoint::Claimant,
        context::Context,
        demux::{Demux, hop_index::HopRef},
        hop::Hop,
        verify::Verifier,
    },
};

impl Call {
    /// `call` is the call's place in the pipeline, which the demultiplexer points at.
    pub(crate) fn change(
        &mut self,
        call: usize,
        change: CallChange,
        demux: &mut Demux,
        context: &mut Context,
    ) {
        for name in &change.reassigned_legs {
            if let Some(&leg) = self.leg_names.get(name) {
                self.legs[leg].release_upstream(self.service, context);
            }
        }
        for name in change.removed_legs.iter().chain(&change.reassigned_legs) {
            self.remove_leg(call, name, demux, context);
        }
        if let Some(plan) = change.plan {
            self.replan(plan, context);
        }
        if self.legs.is_empty() {
            self.legs.reserve_exact(change.legs.len());
            if let Some(server) = &mut self.floor {
                server.reserve(change.legs.len());
            }
        }
        for plan in change.legs {
            let leg = self.set_leg(call, plan, demux, context.now.instant);
            self.watch_session(leg);
            self.review_leg(leg, context);
        }
        self.bridge
            .take_if(|bridge| !bridge.prune(self.legs.iter().map(|(_, leg)| leg.domain)));
        if let (Some(broadcast), false) = (&mut self.broadcast, self.controlling) {
            let mut listeners = self.legs.iter().filter(|(_, leg)| leg.listening);
            let oldest = listeners.find(|(_, leg)| leg.compat == Compat::Release13);
            broadcast.set_compat(oldest.map_or(Compat::Current, |(_, leg)| leg.compat));
        }
        if let Some(verifier) = &mut self.verifier {
            verifier.reserve(self.legs.len());
        }
        let now = context.now.instant;
        match change.resume {
            Some(checkpoint) => self.resume(&checkpoint, context),
            None => _ = self.with_floor(context, |server, fanout| server.apply_joins(now, fanout)),
        }
        self.settle_transmissions(context);
    }

    /// Cuts off the hops that have no usable key, and restores those that have one again.
    pub(crate) fn review_keys(&mut self, context: &mut Context) {
        self.key_review = None;
        for leg in 0..self.legs.capacity() {
            if self.legs.contains(leg) {
                self.review_leg(leg, context);
            }
        }
        let now = context.now.instant;
        self.with_floor(context, |server, fanout| server.apply_joins(now, fanout));
        self.settle_transmissions(context);
    }

    fn review_leg(&mut self, index: usize, context: &mut Context) {
        let leg = &mut self.legs[index];
        let was_cut_off = leg.peer.is_cut_off();
        let changes = leg.hops_mut().filter_map(|hop| hop.review_keys(context));
        if let Some(change) = changes.min() {
            let review = KeyReview::at(change, context.now);
            self.key_review = Some(self.key_review.map_or(review, |it| it.earliest(review)));
        }
        if leg.peer.is_cut_off() && !was_cut_off {
            leg.release_upstream(self.service, context);
        }
        let Some(server) = &mut self.floor else {
            return self.review_transmitter(index, context);
        };
        if !leg.peer.is_cut_off() {
            if let Some(suspended) = leg.suspended.take() {
                server.rejoin(member(index), *suspended);
            }
        } else if let Some(participant) = server.member(member(index)) {
            leg.suspended = Some(Box::new(participant.clone()));
            let now = context.now.instant;
            self.with_floor(context, |server, fanout| {
                server.leave(member(index), now, fanout)
            });
        }
    }

    pub(crate) fn end(&mut self, call: usize, demux: &mut Demux, context: &mut Context) {
        self.transmissions = None;
        if let Some(mut server) = self.floor.take() {
            server.release();
        }
        if let Some(broadcast) = &mut self.broadcast {
            broadcast.end(context);
        }
        for (index, leg) in &self.legs {
            for_each_hop(call, index, leg, |hop, at| demux.remove(hop, at));
        }
    }

    fn replan(&mut self, plan: CallPlan, context: &mut Context) {
        self.service = plan.service;
        self.opaque_keys = OpaqueKeys {
            listed: plan.opaque_keys,
            withdrawn: plan.withdrawn_key_ids,
        };
        let earlier = self.verifier.take().map(|verifier| *verifier);
        self.verifier = plan
            .media
            .map(|media| Box::new(Verifier::new(media, plan.service, earlier)));
        match (&mut self.broadcast, plan.mbms) {
            (Some(broadcast), Some(mbms)) => broadcast.replan(mbms, context),
            (None, mbms) => self.broadcast = mbms.map(|mbms| Box::new(Broadcast::new(mbms))),
            (Some(broadcast), None) => {
                broadcast.end(context);
                self.broadcast = None;
            }
        }
        self.controlling = !matches!(plan.role, Role::Participating);
        let transmission_policy = match &plan.role {
            Role::ControllingVideo(policy) => Some(policy.clone()),
            _ => None,
        };
        self.replan_transmissions(transmission_policy, context);
        let now = context.now.instant;
        match plan.role {
            Role::Controlling(Some(policy)) if self.floor.is_some() => {
                self.with_floor(context, |server, fanout| {
                    server.configure(policy, now, fanout)
                });
            }
            Role::Controlling(Some(policy)) => self.floor = Some(Box::new(Server::new(policy))),
            Role::Controlling(None) | Role::ControllingVideo(_) | Role::Participating => {
                self.floor = None
            }
        }
    }

    /// Returns the leg's place.
    fn set_leg(
        &mut self,
        call: usize,
        mut plan: LegPlan,
        demux: &mut Demux,
        now: Instant,
    ) -> usize {
        let (participant, bridged) = (plan.member.clone(), plan.bridge.take());
        let index = match self.leg_names.get(&plan.name) {
            Some(&index) => {
                let leg = &mut self.legs[index];
                for_each_hop(call, index, leg, |hop, at| demux.remove(hop, at));
                self.listeners -= usize::from(leg.listening);
                leg.replan(plan);
                index
            }
            None => {
                self.leg_names
                    .insert(plan.name.clone(), self.legs.vacant_key());
                self.legs.insert(Leg::new(plan, now))
            }
        };
        let leg = &mut self.legs[index];
        self.listeners += usize::from(leg.listening);
        leg.domain = bridged.map_or(NATIVE, |plan| {
            self.bridge
                .get_or_insert_default()
                .admit(*plan, self.service, leg.domain)
        });
        leg.peer.interworks = self
            .bridge
            .as_ref()
            .is_some_and(|bridge| bridge.is_interworking(leg.domain));
        for side in [Side::Peer, Side::Upstream] {
            if let Some(hop) = leg.hop_mut(side) {
                hop.place = HopRef::new(call, index, side);
                demux.insert(hop, hop.place);
            }
        }
        if self.verifier.is_some() {
            leg.hops_mut()
                .for_each(|hop| hop.streams.reserve(hop.sender.is_server));
        }
        if let Some(control) = &mut self.transmissions {
            control.join(index, leg, &participant);
        }
        if let Some(server) = &mut self.floor {
            // An update is never an implicit request (6.2.1), though the server has lost the member.
            if leg.suspended.take().is_some() {
                server.rejoin(member(index), participant);
            } else {
                server.join(member(index), participant);
            }
        }
        index
    }

    fn remove_leg(&mut self, call: usize, name: &Name, demux: &mut Demux, context: &mut Context) {
        let Some(index) = self.leg_names.remove(name) else {
            return;
        };
        let now = context.now.instant;
        self.with_floor(context, |server, fanout| {
            server.leave(member(index), now, fanout)
        });
        self.leave_transmissions(index, context);
        let leg = self.legs.remove(index);
        self.listeners -= usize::from(leg.listening);
        for_each_hop(call, index, &leg, |hop, at| demux.remove(hop, at));
    }

    fn resume(&mut self, checkpoint: &CallCheckpoint, context: &mut Context) {
        if let (Some(broadcast), Some(subchannel)) = (&mut self.broadcast, checkpoint.subchannel) {
            broadcast.resume(subchannel, context);
        }
        for name in &checkpoint.partners {
            if let (Some(server), Some(&leg)) = (&mut self.floor, self.leg_names.get(name)) {
                server.mark_partner(member(leg));
            }
        }
        let mut standings = |claimants: &[Claimant]| -> Vec<Standing> {
            let standing = |claimant: &Claimant| {
                let leg = *self.leg_names.get(&claimant.leg)?;
                if claimant.assignment != self.legs[leg].assignment {
                    return None;
                }
                Some(Standing {
                    member: match claimant.member {
                        Some(route) => self.floor.as_mut()?.admit(member(leg), route)?,
                        None => member(leg),
                    },
                    priority: claimant.priority,
                    urgency: claimant.urgency,
                    revoking: claimant.revoking,
                })
            };
            claimants.iter().filter_map(standing).collect()
        };
        let (talkers, queue, now) = (
            standings(&checkpoint.talkers),
            standings(&checkpoint.queue),
            context.now.instant,
        );
        let sequence = SequenceNumber(checkpoint.sequence);
        self.with_floor(context, |server, fanout| {
            server.resume(sequence, &talkers, &queue, now, fanout)
        });
        let transmissions = checkpoint.transmissions.clone().unwrap_or_default();
        self.resume_transmissions(&transmissions, context);
        self.reported = Some(Box::new(checkpoint.clone()));
    }
}

fn for_each_hop(call: usize, index: usize, leg: &Leg, mut action: impl FnMut(&Hop, HopRef)) {
    for side in [Side::Peer, Side::Upstream] {
        if let Some(hop) = leg.hop(side) {
            action(hop, HopRef::new(call, index, side));
        }
    }
}
