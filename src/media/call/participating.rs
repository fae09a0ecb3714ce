//! The participating function: relays each leg between its two hops (TS 24.380 6.4), and runs
//! the legs' pre-established sessions (9.3).

use super::{Call, session::is_call_control};
use crate::{
    floor::{
        frame::{App, AppName, Compound, Encoded, FrameError, Ssrc},
        mcpt::{self, Message, MessageType, Source},
        mcvideo,
        server::Compat,
    },
    media::{
        Channel, DropReason, Port, SessionError, SessionStatus, Side, bridge::NATIVE,
        context::Context, hop::header_ssrc::starts_with_app, rate_limit::Rate,
    },
    session,
    srtp::{PacketBuffer, rtp::Header},
};

impl Call {
    pub(crate) fn relay_media(
        &mut self,
        leg: usize,
        from: Side,
        header: Header,
        is_voice: bool,
        packet: &[u8],
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[leg];
        if leg.is_idle {
            return if is_voice {
                Err(DropReason::Unexpected)
            } else {
                Ok(())
            };
        }
        let hop = leg.hop_mut(from).ok_or(DropReason::Unexpected)?;
        if !hop.audio.allowance.take(
            Rate::per_second(context.limits.relay_packets_per_s),
            1,
            context.moment,
        ) {
            return Err(DropReason::RateLimited);
        }
        let on_bearer = match &mut self.broadcast {
            Some(broadcast) if from == Side::Upstream && is_voice => {
                broadcast.carry_voice(header, packet, context)
            }
            _ => false,
        };
        if !(on_bearer && leg.listening) {
            let packet = match self.bridge.as_mut().filter(|_| leg.domain != NATIVE) {
                Some(bridge) => bridge.copy_for(
                    if from == Side::Peer {
                        NATIVE
                    } else {
                        leg.domain
                    },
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

    /// Takes RTCP from one of a leg's hops. `port` is where the datagram came in.
    pub(crate) fn relay_control(
        &mut self,
        index: usize,
        from: Side,
        port: Port,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[index];
        if !leg.is_session() || !compound.packets().any(is_call_control) {
            return self.forward_control(index, from, port, compound, context);
        }
        let mut outcome = None;
        if from == Side::Peer {
            outcome = leg.with_session(|session, peer| session.receive(compound, peer, context));
            self.watch_session(index);
        }
        let outcome = outcome.unwrap_or(Err(DropReason::Unexpected));
        let others = compound.packets().filter(|it| !is_call_control(it));
        let others: PacketBuffer = others.flatten().copied().collect();
        match Compound::parse(&others) {
            Ok(others) => outcome.or(self.forward_control(index, from, port, others, context)),
            Err(_) => outcome,
        }
    }

    pub(crate) fn command_session(
        &mut self,
        leg: &str,
        command: session::Command,
        context: &mut Context,
    ) -> Result<SessionStatus, SessionError> {
        let index = self.leg_names.get(leg);
        let index = *index.ok_or_else(|| SessionError::NoLeg(leg.into()))?;
        let outcome =
            self.legs[index].with_session(|session, peer| session.execute(command, peer, context));
        self.watch_session(index);
        outcome.ok_or(SessionError::NoSession)?
    }

    pub(super) fn tick_sessions(&mut self, context: &mut Context) {
        for (_, leg) in &mut self.legs {
            leg.with_session(|session, peer| session.tick(peer, context));
        }
        let legs = self.legs.iter();
        self.session_deadline = legs.filter_map(|(_, leg)| leg.session_deadline()).min();
    }

    /// To be called when a leg's session may have started a timer.
    pub(super) fn watch_session(&mut self, leg: usize) {
        let deadlines = [self.session_deadline, self.legs[leg].session_deadline()];
        self.session_deadline = deadlines.into_iter().flatten().min();
    }

    /// Control messages go on to the other hop's floor control address, and the rest of the
    /// datagram to its RTCP address.
    fn forward_control(
        &mut self,
        index: usize,
        from: Side,
        port: Port,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[index];
        let has_control = compound.has_control();
        if leg.is_idle && has_control {
            return Err(DropReason::Unexpected);
        }
        if leg.is_idle {
            // Between calls, a client's reports hold its NAT bindings open.
            context.stats.keepalives.add(1);
            return Ok(());
        }
        let hop = leg.hop_mut(from).ok_or(DropReason::Unexpected)?;
        let first_report = compound.reports().next();
        // Each datagram spends an index of the next hop's key, which all handsets may share.
        let rate = Rate::per_second(if hop.sender.is_server {
            context.limits.relay_packets_per_s
        } else {
            context.limits.floor_messages_per_s
        });
        let datagrams = u32::from(has_control) + u32::from(first_report.is_some());
        if !hop.control_allowance.take(rate, datagrams, context.moment) {
            return Err(DropReason::RateLimited);
        }
        // An APP packet of a vendor's own stays on the control channel.
        let is_control_port = port == hop.port(Channel::Floor) && port != hop.port(Channel::Media);
        let channel = if is_control_port && first_report.is_some_and(starts_with_app) {
            Channel::Floor
        } else {
            Channel::Report
        };

        let to = leg.hop_mut(from.opposite()).ok_or(DropReason::Unexpected)?;
        if !has_control {
            return to.send_rtcp(compound.reports(), channel, context);
        }
        if first_report.is_some()
            && let Err(reason) = to.send_rtcp(compound.reports(), channel, context)
        {
            context.stats.unsent(reason).add(1);
        }
        match from {
            Side::Peer => to.send_rtcp(compound.control_messages(), Channel::Floor, context),
            Side::Upstream => self.relay_downlink_messages(index, compound, context),
        }
    }

    fn relay_downlink_messages(
        &mut self,
        leg: usize,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let leg = &mut self.legs[leg];
        let mut unicast = PacketBuffer::new();
        for packet in compound.control_messages() {
            let mut rewritten = None;
            if let Some(verifier) = &mut self.verifier
                && let Some(message) = mcvideo::messages(packet).next()
                && message.kind == mcvideo::MessageType::Notification
                && let Some(user) = message.transmitting_user()
            {
                verifier.announce(user);
            }
            if let Some(broadcast) = &mut self.broadcast
                && let Some(message) = mcvideo::messages(packet).next()
                && broadcast.carry_transmission_control(message.kind, packet, context)
                && leg.listening
            {
                if message.ack_required
                    && let Some(upstream) = &mut leg.upstream
                    && let Ok(ack) = transmission_ack(message.kind)
                {
                    upstream.originate(&ack, context);
                }
                continue;
            }
            let floor = App::parse(packet).filter(|app| app.name == AppName::FLOOR);
            if let Some(message) = floor.and_then(|app| Message::decode(app).ok()) {
                if let (MessageType::Taken, Some(verifier), Some(user)) =
                    (message.kind, &mut self.verifier, message.granted_party())
                {
                    verifier.announce(user);
                }
                if let Some(bridge) = &mut self.bridge {
                    bridge.learn_talkers(&message);
                    rewritten = bridge.rewrite_ssrcs(leg.domain, packet, context);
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
                if leg.compat == Compat::Release13 {
                    let current = App::parse(rewritten.as_deref().unwrap_or(packet));
                    let current = current.and_then(|app| Message::decode(app).ok());
                    let Some(readable) = current.and_then(|it| it.for_release13()) else {
                        continue;
                    };
                    rewritten = Some(readable);
                }
            }
            unicast
                .try_extend_from_slice(rewritten.as_deref().unwrap_or(packet))
                .map_err(|_| DropReason::TooLarge)?;
        }
        match Compound::parse(&unicast) {
            Ok(rest) => leg.peer.send_rtcp(rest.packets(), Channel::Floor, context),
            // Nothing is left for this handset.
            Err(_) => Ok(()),
        }
    }
}

/// Acknowledges an MCVideo message for a listener that has had it from the bearer.
fn transmission_ack(of: mcvideo::MessageType) -> Result<Encoded, FrameError> {
    let fields = [
        mcpt::Field::Source(Source::Participating).into(),
        mcvideo::Field::MessageName(of.name()),
        mcvideo::Field::MessageType(of.code()),
    ];
    mcvideo::encode(
        mcvideo::MessageType::Ack,
        false,
        Ssrc::default(),
        mcvideo::Coding::default(),
        &fields,
    )
}
