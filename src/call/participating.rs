//! The participating function: relays each leg between its two hops (TS 24.380 6.4).

use super::{
    DropReason, Lane, Side, bridge::HOME, budget::Rate, context::Context, session::Session,
};
use crate::{
    floor::{
        frame::{App, AppName, Compound},
        mcpt::{self, Message, MessageType, Source},
    },
    srtp::{PacketBuffer, rtp::Header},
};

impl Session {
    pub(super) fn relay_media(
        &mut self,
        leg: usize,
        from: Side,
        header: Header,
        packet: &[u8],
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[leg];
        let hop = leg.hop_mut(from).ok_or(DropReason::Unexpected)?;
        if !hop.media_allowance.take(
            Rate::per_second(context.limits.relay_packets_per_s),
            1,
            context.moment,
        ) {
            return Err(DropReason::RateLimited);
        }
        let downlink = self.broadcast.as_mut().filter(|_| from == Side::Upstream);
        let on_bearer =
            downlink.is_some_and(|broadcast| broadcast.carry_voice(header, packet, context));
        if !(on_bearer && leg.listening) {
            let packet = match self.bridge.as_mut().filter(|_| leg.realm != HOME) {
                Some(bridge) => bridge.copy_for(
                    if from == Side::Peer { HOME } else { leg.realm },
                    packet,
                    context,
                )?,
                None => packet,
            };
            leg.hop_mut(from.opposite())
                .ok_or(DropReason::Unexpected)?
                .send_media(packet, context);
        }
        Ok(())
    }

    pub(super) fn relay_control(
        &mut self,
        leg: usize,
        from: Side,
        lane: Lane,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[leg];
        let hop = leg.hop_mut(from).ok_or(DropReason::Unexpected)?;
        if !hop.control_allowance.take(
            Rate::per_second(context.limits.relay_packets_per_s),
            1,
            context.moment,
        ) {
            return Err(DropReason::RateLimited);
        }
        let lane = if compound.starts_with_control() {
            Lane::Floor
        } else {
            lane
        };
        if from == Side::Peer {
            let upstream = leg.upstream.as_mut().ok_or(DropReason::Unexpected)?;
            return upstream.send_control(compound.packets(), lane, context);
        }

        let mut unicast = PacketBuffer::new();
        for packet in compound.packets() {
            let mut retold = None;
            let floor = App::parse(packet).filter(|app| app.name == AppName::FLOOR);
            if let Some(message) = floor.and_then(|app| Message::decode(app).ok()) {
                if let (MessageType::Taken, Some(verifier), Some(user)) =
                    (message.kind, &mut self.verifier, message.granted_party())
                {
                    verifier.announce(user);
                }
                if let Some(bridge) = &mut self.bridge {
                    bridge.learn_talkers(&message);
                    retold = bridge.retell(leg.realm, packet, context);
                }
                let on_bearer = self
                    .broadcast
                    .as_mut()
                    .is_some_and(|broadcast| broadcast.carry_floor(&message, packet, context));
                if on_bearer && leg.listening {
                    if let Some(upstream) = leg.upstream.as_mut().filter(|_| message.ack_required) {
                        upstream
                            .originate(&mcpt::ack(Source::Participating, message.kind), context);
                    }
                    continue;
                }
            }
            unicast
                .try_extend_from_slice(retold.as_deref().unwrap_or(packet))
                .map_err(|_| DropReason::TooLarge)?;
        }
        match Compound::parse(&unicast) {
            Ok(rest) => leg.peer.send_control(rest.packets(), lane, context),
            // The bearer has taken everything.
            Err(_) => Ok(()),
        }
    }
}
