//! Carries the transmission control server's messages and events to the legs.

use slab::Slab;

use super::Release;
use crate::{
    floor::{
        frame::Encoded,
        mcpt::{DenyCause, RevokeCause},
        mcvideo,
        server::{MemberId, ReleaseReason},
        transmission::{Event, ReceptionEvent, Sink},
    },
    media::{
        self, CallEvent, bridge::Bridge, broadcast::Broadcast, call::leg::Leg, context::Context,
    },
};

/// Protects and sends what the server decides.
pub(crate) struct Outlet<'a, 'b> {
    pub legs: &'a mut Slab<Leg>,
    pub broadcast: Option<&'a mut Broadcast>,
    pub bridge: Option<&'a mut Bridge>,
    /// How many transmissions the call has.
    pub senders: usize,
    pub(super) last_release: &'a mut Option<Release>,
    pub context: &'a mut Context<'b>,
}

impl Sink for Outlet<'_, '_> {
    fn send(&mut self, to: MemberId, message: &[u8]) {
        if let Some(leg) = self.legs.get_mut(to.0 as usize)
            && !leg.passive
        {
            leg.peer.originate(message, self.context);
        }
    }

    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>) {
        let decoded = mcvideo::messages(message).next();
        let on_bearer = match (&mut self.broadcast, decoded) {
            (Some(broadcast), Some(decoded)) => {
                broadcast.carry_transmission_control(decoded.kind, message, self.context)
            }
            _ => false,
        };
        for id in to {
            let leg = self.legs.get(id.0 as usize);
            if !(on_bearer && leg.is_some_and(|leg| leg.listening)) {
                self.send(id, message);
            }
        }
    }

    fn send_feedback(&mut self, to: MemberId, packet: &[u8]) {
        let Some(leg) = self.legs.get_mut(to.0 as usize) else {
            return;
        };
        let mut packet = Encoded::try_from(packet).unwrap_or_default();
        let Some(sender) = packet.get_mut(4..8) else {
            return;
        };
        sender.copy_from_slice(&leg.peer.ssrc.0.to_be_bytes());
        if let Err(reason) = leg.peer.send_video_report([&packet[..]], self.context) {
            self.context.stats.unsent(reason).add(1);
        }
    }

    fn event(&mut self, event: Event) {
        let stats = self.context.stats;
        // The metrics of floor control count these too, under the cause that has the same code.
        match event {
            Event::Granted { .. } => {
                stats.granted.add(1);
                self.senders += 1;
                if let (Some(bridge), 1) = (&mut self.bridge, self.senders) {
                    bridge.hand_over();
                }
            }
            Event::Ended { member, why } => {
                self.senders = self.senders.saturating_sub(1);
                if let Some(broadcast) = &mut self.broadcast {
                    broadcast.end_transmission();
                }
                *self.last_release = match (why, self.context.arrived) {
                    (ReleaseReason::Released, Some(arrived)) => Some(Release {
                        sender: member,
                        arrived,
                    }),
                    _ => None,
                };
            }
            Event::Rejected { cause, .. } => {
                let cause = DenyCause::from_code(cause.code());
                stats.denied(cause.unwrap_or(DenyCause::Other)).add(1);
            }
            Event::Revoked { cause, .. } => {
                let cause = RevokeCause::from_code(cause.code());
                stats.revoked(cause.unwrap_or(RevokeCause::Other)).add(1);
            }
            _ => {}
        }
        let leg = event.member().and_then(|id| self.legs.get(id.0 as usize));
        self.context
            .event(leg.map(|leg| &leg.name), CallEvent::Transmission(event));
    }

    fn reception(&mut self, receiver: MemberId, sender: Option<MemberId>, event: ReceptionEvent) {
        let name = |id: MemberId| Some(self.legs.get(id.0 as usize)?.name.clone());
        if let Some(receiver) = name(receiver) {
            self.context.out.event(media::Event::Reception {
                call: self.context.call.clone(),
                receiver,
                sender: sender.and_then(name),
                event,
            });
        }
    }
}
