//! Carries the floor control server's messages and events to the legs and the bearer.

use slab::Slab;

use super::{controlling::leg_of, leg::Leg};
use crate::{
    floor::{
        frame::{App, Encoded},
        mcpt::Message,
        server::{self, Compat, Details, MemberId, References, Sink},
    },
    media::{
        CallEvent,
        bridge::{Bridge, NATIVE},
        broadcast::Broadcast,
        context::Context,
    },
};

/// Protects and sends what the floor control server decides.
pub(crate) struct Fanout<'a, 'b> {
    pub legs: &'a mut Slab<Leg>,
    pub broadcast: Option<&'a mut Broadcast>,
    pub bridge: Option<&'a mut Bridge>,
    pub context: &'a mut Context<'b>,
}

impl Fanout<'_, '_> {
    /// `None` if listeners in `domain` take the message as it is.
    fn rewrite_ssrcs(&mut self, domain: usize, message: &[u8]) -> Option<Encoded> {
        self.bridge
            .as_mut()?
            .rewrite_ssrcs(domain, message, self.context)
    }

    /// Counts an event, and passes it on. `member` says whom it is about behind a partner.
    fn report(&mut self, event: server::Event, member: Option<References>) {
        use server::Event::*;
        let stats = self.context.stats;
        let arrived = self.context.arrived;
        let now = self.context.now.wall;
        let mut leg = event.member().and_then(|id| self.legs.get_mut(leg_of(id)));
        let mut waited = None;
        if let Some(Leg { floor_times, .. }) = leg.as_deref_mut() {
            let at = arrived.unwrap_or(now);
            match event {
                Granted { from_queue, .. } => {
                    stats.granted.add(1);
                    let queued = floor_times.queued.take();
                    waited = (if from_queue { queued } else { arrived })
                        .map(|asked| now.saturating_sub(asked));
                    floor_times.start_burst(at);
                }
                Released { .. } => floor_times.end_burst(at),
                // A leg has one such time, and a partner's members would share it.
                Queued { .. } if member.is_some() => {}
                Queued { .. } => floor_times.queued = floor_times.queued.or(Some(at)),
                Dequeued { .. } => floor_times.queued = None,
                Denied { cause, .. } => stats.denied(cause).add(1),
                Revoked { cause, .. } => stats.revoked(cause).add(1),
                Unresponsive { .. } | Idle | Inactive => {}
            }
        }
        let event = CallEvent::Floor {
            event,
            member,
            waited,
        };
        self.context.event(leg.map(|leg| &leg.name), event);
    }
}

impl Sink for Fanout<'_, '_> {
    fn send(&mut self, to: MemberId, message: &[u8]) {
        let Some(leg) = self.legs.get_mut(leg_of(to)).filter(|leg| !leg.passive) else {
            return;
        };
        if let Some(bridge) = &mut self.bridge
            && let Some(rewritten) = bridge.rewrite_ssrcs(leg.domain, message, self.context)
        {
            return leg.peer.originate(&rewritten, self.context);
        }
        leg.peer.originate(message, self.context);
    }

    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>) {
        let rewritten = self
            .broadcast
            .is_some()
            .then(|| self.rewrite_ssrcs(NATIVE, message))
            .flatten();
        let on_bearer = self.broadcast.as_mut().is_some_and(|broadcast| {
            let message = rewritten.as_deref().unwrap_or(message);
            let decoded = App::parse(message).and_then(|app| Message::decode(app).ok());
            decoded.is_some_and(|decoded| broadcast.carry_floor(&decoded, message, self.context))
        });
        for id in to {
            if !(on_bearer && self.legs.get(leg_of(id)).is_some_and(|leg| leg.listening)) {
                self.send(id, message);
            }
        }
    }

    fn release13_members(&mut self, members: impl Iterator<Item = MemberId>) {
        let Some(broadcast) = &mut self.broadcast else {
            return;
        };
        let mut legs = members.filter_map(|id| self.legs.get(leg_of(id)));
        broadcast.set_compat(if legs.any(|leg| leg.listening) {
            Compat::Release13
        } else {
            Compat::Current
        });
    }

    fn name_talkers(&mut self, talkers: impl Iterator<Item = MemberId>) {
        if let Some(bridge) = &mut self.bridge {
            let legs = talkers.filter_map(|id| self.legs.get(leg_of(id)));
            bridge.name_talkers(legs.map(|leg| (leg.domain, leg.user.as_deref())));
        }
    }

    fn spare_details(&mut self) -> Box<Details> {
        self.context.spare_details.take()
    }

    fn sole_talker(&mut self) {
        if let Some(bridge) = &mut self.bridge {
            bridge.hand_over();
        }
    }

    fn event(&mut self, event: server::Event) {
        self.report(event, None);
    }

    fn partner_event(&mut self, event: server::Event, member: References) {
        self.report(event, Some(member));
    }
}
