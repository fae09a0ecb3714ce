//! The controlling function: feeds the floor control server and fans media out (TS 24.380 6.3).

use std::time::Duration;

use slab::Slab;

use super::{
    CallEvent, DropReason, Lane, Name,
    bridge::{Bridge, HOME},
    broadcast::Broadcast,
    budget::Rate,
    context::Context,
    leg::Leg,
    session::Session,
};
use crate::{
    floor::{
        frame::{self, App, AppName, Compound, Encoded},
        mcpt::Message,
        server::{self, MemberId, Server, Sink},
    },
    keys::Service,
    srtp::rtp::Header,
};

/// Video takes about ten times the packets of voice.
const VIDEO_ALLOWANCE: u32 = 10;
/// A floor message counts once more for each this many members, since all may get an answer.
const MEMBERS_PER_COST: usize = 250;

/// An order from a dispatcher.
#[derive(Clone, Debug)]
pub enum Order {
    Grant(Name),
    Revoke(Name),
    /// The leg's user has raised the call's urgency.
    Upgrade(Name),
    Page,
}

#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    #[error("there is no such call")]
    NoCall,
    #[error("the call has no leg named {0:?}")]
    NoLeg(Name),
    #[error("the gateway is not this call's floor control server")]
    NoFloorControl,
    #[error("the call has no MBMS bearer")]
    NoBearer,
    #[error("the bearer's MSCCK cannot be used now")]
    NotSent,
    #[error(transparent)]
    Floor(#[from] server::OrderError),
}

/// When a leg last asked for, got and lost the floor, on the clock of packet arrivals.
///
/// Floor control is served before media, so a message can overtake voice that reached the host
/// first. These times let such voice be judged by the floor as it stood on arrival.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Turn {
    queued: Option<Duration>,
    granted: Duration,
    ended: Duration,
}

impl Turn {
    /// `None` if the floor has not changed for this leg since the packet arrived.
    fn held_at(self, arrived: Duration, now: Duration) -> Option<bool> {
        // A change that lies in the future means that the clock was set back.
        let overtook = |change: Duration| arrived < change && change <= now;
        match (overtook(self.granted), overtook(self.ended)) {
            (false, false) => None,
            (true, true) => Some(self.ended < self.granted),
            (_, ended) => Some(ended),
        }
    }
}

pub(super) fn member(leg: usize) -> MemberId {
    MemberId(leg as u32)
}

impl Session {
    /// Runs `action` on the floor control server, if the call has one.
    pub(super) fn with_floor<T>(
        &mut self,
        context: &mut Context,
        action: impl FnOnce(&mut Server, &mut Fanout) -> T,
    ) -> Option<T> {
        let server = self.floor.as_mut()?;
        Some(action(
            server,
            &mut Fanout {
                legs: &mut self.legs,
                broadcast: self.broadcast.as_deref_mut(),
                bridge: self.bridge.as_deref_mut(),
                context,
            },
        ))
    }

    pub(super) fn distribute_media(
        &mut self,
        from: usize,
        header: Header,
        has_payload: bool,
        packet: &[u8],
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let now = context.now;
        let talker = &mut self.legs[from];
        let factor = if self.service == Service::Mcvideo {
            VIDEO_ALLOWANCE
        } else {
            1
        };
        let rate = Rate::per_second(context.limits.talker_packets_per_s.saturating_mul(factor));
        if !talker.peer.media_allowance.take(rate, 1, context.moment) {
            return Err(DropReason::RateLimited);
        }
        let held = context
            .arrived
            .and_then(|arrived| talker.turn.held_at(arrived, now.wall));
        // A console may stream all the time, and could not read a Floor Revoke.
        let may_intrude = has_payload && !talker.peer.interworks;
        let permitted = self.with_floor(context, |server, fanout| match held {
            Some(held) => held,
            // An empty packet keeps a NAT binding open (RFC 6263) and is no attempt to talk.
            None if !has_payload => server.is_talker(member(from)),
            None if !may_intrude && !server.is_talker(member(from)) => false,
            None => server.media(
                member(from),
                frame::Ssrc(header.ssrc.0),
                now.instant,
                fanout,
            ),
        });
        if permitted == Some(false) {
            return Err(DropReason::NoFloor);
        }

        let on_bearer = self.broadcast.as_mut().is_some_and(|broadcast| {
            let own = self
                .bridge
                .as_mut()
                .map_or(Ok(packet), |bridge| bridge.copy_for(HOME, packet, context));
            own.is_ok_and(|own| {
                broadcast.carry_voice(Header::parse(own).unwrap_or(header), own, context)
            })
        });
        for (index, leg) in &mut self.legs {
            let wanted = self
                .floor
                .as_ref()
                .is_none_or(|server| server.wants_media(member(index)));
            if index != from && wanted && !(on_bearer && leg.listening) {
                match self.bridge.as_mut().map_or(Ok(packet), |bridge| {
                    bridge.copy_for(leg.realm, packet, context)
                }) {
                    Ok(copy) => leg.peer.send_media(copy, context),
                    Err(reason) => context.stats.unsent(reason).add(1),
                }
            }
        }
        Ok(())
    }

    pub(super) fn arbitrate(
        &mut self,
        from: usize,
        lane: Lane,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let (now, moment) = (context.now.instant, context.moment);
        let cost = (1 + self.legs.len() / MEMBERS_PER_COST) as u32;
        let rate = Rate::per_second(context.limits.floor_messages_per_s);
        let within_rate = |session: &mut Self| {
            session.legs[from]
                .peer
                .control_allowance
                .take(rate, cost, moment)
        };
        if !compound.starts_with_control() {
            return if within_rate(self) {
                self.pass_report(from, lane, compound, context)
            } else {
                Err(DropReason::RateLimited)
            };
        }

        // The datagram counts as refused only if none of its messages had any effect.
        let mut outcome = Err(DropReason::Unexpected);
        for app in compound
            .packets()
            .filter_map(App::parse)
            .filter(|app| app.name == AppName::FLOOR)
        {
            if !within_rate(self) {
                return outcome.or(Err(DropReason::RateLimited));
            }
            let Ok(message) = Message::decode(app) else {
                outcome = outcome.or(Err(DropReason::Malformed));
                continue;
            };
            if self.with_floor(context, |server, fanout| {
                server.receive(member(from), &message, now, fanout)
            }) == Some(true)
            {
                outcome = Ok(());
            }
        }
        outcome
    }

    /// A talker's reports go to everyone and a listener's to the talkers. All to all would grow
    /// with the square of the group.
    fn pass_report(
        &mut self,
        from: usize,
        lane: Lane,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        // Floor messages behind a report must not reach a handset as if the server had sent them.
        let is_report =
            |packet: &&[u8]| App::parse(packet).is_none_or(|app| !app.name.is_mission_critical());
        let talks = |leg| {
            self.floor
                .as_ref()
                .is_none_or(|server| server.is_talker(member(leg)))
        };
        for (_, leg) in self
            .legs
            .iter_mut()
            .filter(|&(to, _)| to != from && (talks(from) || talks(to)))
        {
            if let Err(reason) =
                leg.peer
                    .send_control(compound.packets().filter(is_report), lane, context)
            {
                context.stats.unsent(reason).add(1);
            }
        }
        Ok(())
    }

    pub(super) fn obey(&mut self, order: &Order, context: &mut Context) -> Result<(), OrderError> {
        let leg = match order {
            Order::Grant(leg) | Order::Revoke(leg) | Order::Upgrade(leg) => leg,
            Order::Page => {
                let sent = self
                    .broadcast
                    .as_ref()
                    .ok_or(OrderError::NoBearer)?
                    .page(context);
                return if sent {
                    Ok(())
                } else {
                    Err(OrderError::NotSent)
                };
            }
        };
        let id = member(
            *self
                .leg_names
                .get(leg)
                .ok_or_else(|| OrderError::NoLeg(leg.clone()))?,
        );
        let now = context.now.instant;
        let obeyed = self.with_floor(context, |server, fanout| match order {
            Order::Grant(_) => server.grant(id, now, fanout),
            Order::Revoke(_) => server.revoke(id, now, fanout),
            _ => server.upgrade(id, now, fanout),
        });
        Ok(obeyed.ok_or(OrderError::NoFloorControl)??)
    }
}

/// Protects and sends what the floor control server decides.
pub(super) struct Fanout<'a, 'b> {
    legs: &'a mut Slab<Leg>,
    broadcast: Option<&'a mut Broadcast>,
    bridge: Option<&'a mut Bridge>,
    context: &'a mut Context<'b>,
}

impl Fanout<'_, '_> {
    /// `None` if listeners in `realm` take the message as it is.
    fn retell(&mut self, realm: usize, message: &[u8]) -> Option<Encoded> {
        self.bridge.as_mut()?.retell(realm, message, self.context)
    }
}

impl Sink for Fanout<'_, '_> {
    fn send(&mut self, to: MemberId, message: &[u8]) {
        let Some(leg) = self.legs.get_mut(to.0 as usize) else {
            return;
        };
        if let Some(bridge) = &mut self.bridge
            && let Some(retold) = bridge.retell(leg.realm, message, self.context)
        {
            return leg.peer.originate(&retold, self.context);
        }
        leg.peer.originate(message, self.context);
    }

    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>) {
        let retold = self
            .broadcast
            .is_some()
            .then(|| self.retell(HOME, message))
            .flatten();
        let on_bearer = self.broadcast.as_mut().is_some_and(|broadcast| {
            let message = retold.as_deref().unwrap_or(message);
            let decoded = App::parse(message).and_then(|app| Message::decode(app).ok());
            decoded.is_some_and(|decoded| broadcast.carry_floor(&decoded, message, self.context))
        });
        for id in to {
            if !(on_bearer
                && self
                    .legs
                    .get(id.0 as usize)
                    .is_some_and(|leg| leg.listening))
            {
                self.send(id, message);
            }
        }
    }

    fn name_talkers(&mut self, talkers: impl Iterator<Item = MemberId>) {
        if let Some(bridge) = &mut self.bridge {
            let legs = talkers.filter_map(|id| self.legs.get(id.0 as usize));
            bridge.name_talkers(legs.map(|leg| (leg.realm, leg.user.as_deref())));
        }
    }

    fn sole_talker(&mut self) {
        if let Some(bridge) = &mut self.bridge {
            bridge.hand_over();
        }
    }

    fn event(&mut self, event: server::Event) {
        use server::Event::*;
        let (stats, arrived, now) = (
            self.context.stats,
            self.context.arrived,
            self.context.now.wall,
        );
        let mut leg = match event {
            Granted { member, .. }
            | Released { member, .. }
            | Denied { member, .. }
            | Revoked { member, .. }
            | Queued { member, .. }
            | Dequeued { member }
            | Unresponsive { member } => self.legs.get_mut(member.0 as usize),
            Idle | Inactive => None,
        };
        let mut waited = None;
        if let Some(Leg { turn, .. }) = leg.as_deref_mut() {
            let at = arrived.unwrap_or(now);
            match event {
                Granted { from_queue, .. } => {
                    stats.granted.add(1);
                    let queued = turn.queued.take();
                    waited = (if from_queue { queued } else { arrived })
                        .map(|asked| now.saturating_sub(asked));
                    turn.granted = at;
                }
                Released { .. } => turn.ended = at,
                Queued { .. } => turn.queued = turn.queued.or(Some(at)),
                Dequeued { .. } => turn.queued = None,
                Denied { cause, .. } => stats.denied(cause).add(1),
                Revoked { cause, .. } => stats.revoked(cause).add(1),
                Unresponsive { .. } | Idle | Inactive => {}
            }
        }
        self.context
            .event(leg.map(|leg| &leg.name), CallEvent::Floor { event, waited });
    }
}
