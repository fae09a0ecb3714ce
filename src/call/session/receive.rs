//! Admits a packet on one of a call's hops, and hands it to the call's role.

use super::Session;
use crate::{
    call::{
        Datagram, DropReason, Lane, Side,
        bridge::{HOME, user_or_nobody},
        context::Context,
        verify::{Arrival, ROSTER_SEARCH, Verified},
    },
    srtp::{Freshness, PacketBuffer, rtp::Header},
};

impl Session {
    pub fn receive(
        &mut self,
        leg: usize,
        side: Side,
        lane: Lane,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if lane == Lane::Media {
            let (header, has_payload) = self.admit_media(leg, side, datagram, context)?;
            self.active = true;
            if let Some(hop) = self.legs[leg].hop_mut(side) {
                hop.diagnosis.accept_voice(header, datagram, self.service);
            }
            return if self.controlling {
                self.distribute_media(leg, header, has_payload, datagram.bytes, context)
            } else {
                self.relay_media(leg, side, header, datagram.bytes, context)
            };
        }
        if let (Some(bridge), Some(leg)) = (&mut self.bridge, self.legs.get_mut(leg))
            && leg.peer.interworks
        {
            bridge.receive_report(leg.realm, datagram, lane, &mut leg.peer, context)?;
            leg.peer.counters.floor_received += 1;
            leg.peer
                .diagnosis
                .accept(datagram.bytes.len(), datagram.arrived);
            return Ok(());
        }
        let hop = self
            .legs
            .get_mut(leg)
            .and_then(|leg| leg.hop_mut(side))
            .ok_or(DropReason::WrongSource)?;
        let mut plain = PacketBuffer::new();
        let compound = hop.open_control(datagram, lane, &mut plain, context)?;
        hop.counters.floor_received += 1;
        hop.diagnosis.accept(datagram.bytes.len(), datagram.arrived);
        self.active = true;
        if self.controlling {
            self.arbitrate(leg, lane, compound, context)
        } else {
            self.relay_control(leg, side, lane, compound, context)
        }
    }

    pub fn count_drop(&mut self, leg: usize, side: Side, reason: DropReason, datagram: &Datagram) {
        if let Some(hop) = self.legs.get_mut(leg).and_then(|leg| leg.hop_mut(side)) {
            hop.count_drop(reason, datagram, || {
                self.verifier.as_ref()?.mki_in(datagram.bytes)
            });
        }
    }

    fn admit_interworking(
        &mut self,
        index: usize,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(Header, bool), DropReason> {
        let (leg, bridge) = (
            &mut self.legs[index],
            self.bridge.as_mut().ok_or(DropReason::Unexpected)?,
        );
        let has_payload = bridge.open(
            index,
            leg.realm,
            leg.user.as_deref(),
            datagram,
            &mut leg.peer,
            context,
        )?;
        leg.peer.counters.media_received += 1;
        Ok((Header::parse(datagram.bytes)?, has_payload))
    }

    /// Kept out of line, so that other calls do not pay for its buffers.
    #[inline(never)]
    fn hold_for_bridge(
        &mut self,
        leg: usize,
        realm: usize,
        verified: &Verified,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let bridge = self.bridge.as_mut().ok_or(DropReason::Unexpected)?;
        let mut copy = PacketBuffer::try_from(packet).map_err(|_| DropReason::TooLarge)?;
        let verifier = if realm == HOME {
            self.verifier.as_deref()
        } else {
            bridge.verifier_ref(realm)
        };
        let announced = bridge.announced().filter(|_| realm == HOME);
        let users = announced.chain(self.legs[leg].user.as_deref());
        let revealed = verifier.and_then(|verifier| verifier.reveal(verified, &mut copy, users));
        let (rtp, user) = revealed.ok_or(DropReason::Unexpected)?;
        let (len, user) = (rtp.len(), user_or_nobody(user));
        bridge.hold(
            leg,
            realm,
            Some(verified.talker.csb),
            Some(&user),
            &copy[..len],
        );
        Ok(())
    }

    /// Returns the RTP header, and whether a payload follows it.
    fn admit_media(
        &mut self,
        leg: usize,
        side: Side,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(Header, bool), DropReason> {
        let (source, now) = (datagram.source, context.moment);
        let hop = self
            .legs
            .get(leg)
            .and_then(|leg| leg.hop(side))
            .ok_or(DropReason::WrongSource)?;
        let realm = if side == Side::Peer {
            self.legs[leg].realm
        } else {
            HOME
        };
        if let Some(bridge) = &self.bridge {
            bridge.refuse_reflection(leg, side, realm, Header::parse(datagram.bytes)?)?;
        }
        if hop.interworks && source == hop.addresses.media() {
            return self.admit_interworking(leg, datagram, context);
        }
        let may_move = || match self.verifier {
            Some(_) => hop.addresses.admits_proof_from(source),
            None => hop.addresses.admits_unproved_from(source, now),
        };
        if source != hop.addresses.media() && !(may_move() && context.limits.allows(source.ip())) {
            return Err(DropReason::WrongSource);
        }

        let mut waste = hop.waste;
        let mut verifier = match &mut self.bridge {
            Some(bridge) if realm != HOME => bridge.verifier(realm),
            _ => self.verifier.as_deref_mut(),
        };
        let verified = verifier.as_mut().map(|verifier| {
            let mut roster = self
                .legs
                .iter()
                .take(ROSTER_SEARCH)
                .map(|(_, leg)| &leg.peer.sender);
            let mut arrival = Arrival {
                sender: &hop.sender,
                streams: &hop.streams,
                roster: &mut roster,
                waste: &mut waste,
            };
            verifier.verify(datagram.bytes, &mut arrival, context)
        });
        let crosses = self.controlling || self.legs[leg].realm != HOME;
        if let (Some(Ok(verified)), true) = (&verified, crosses && self.bridge.is_some()) {
            self.hold_for_bridge(leg, realm, verified, datagram.bytes)?;
        }
        let hop = self.legs[leg]
            .hop_mut(side)
            .ok_or(DropReason::WrongSource)?;
        hop.waste = waste;
        let (header, has_payload, proves_address) = match verified.transpose()? {
            Some(verified) => {
                let header = verified.sealed.header;
                hop.streams.commit(
                    verified.talker,
                    header.ssrc,
                    verified.index,
                    now,
                    context.spare_streams,
                )?;
                hop.dirty = true;
                // Anyone can echo another member's voice, and it would be fresh on this hop.
                let is_echo = !hop.sender.is_server
                    && hop
                        .sender
                        .guk_id(verified.talker.key)
                        .is_some_and(|own| own != verified.talker.csb);
                (
                    header,
                    verified.sealed.payload_len() > 0,
                    verified.freshness == Freshness::Newest && !is_echo,
                )
            }
            None => {
                let header = Header::parse(datagram.bytes)?;
                (header, datagram.bytes.len() > header.len, true)
            }
        };
        hop.counters.media_received += 1;
        if proves_address {
            hop.follow(Lane::Media, source, context);
        }
        Ok((header, has_payload))
    }
}
