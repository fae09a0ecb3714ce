//! Admits a packet on one of a call's hops, and hands it to the call's role.

use super::Call;
use crate::{
    keys::Service,
    media::{
        Channel, Datagram, DropReason, MediaKind, Side,
        bridge::{NATIVE, user_or_nobody},
        context::Context,
        hop::{Hop, keepalive, latching::Evidence},
        verify::{Arrival, ROSTER_SEARCH, Verified},
    },
    srtp::{PacketBuffer, rtp::Header},
};

impl Call {
    #[inline]
    pub(crate) fn receive(
        &mut self,
        leg: usize,
        side: Side,
        channel: Channel,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if self.service == Service::Mcvideo && self.is_video_port(leg, side, datagram.port) {
            self.receive_on_video_port(leg, side, channel, datagram, context)
        } else if channel == Channel::Media {
            self.receive_media(leg, side, datagram, context)
        } else {
            self.receive_rtcp(leg, side, channel, datagram, context)
        }
    }

    // Its buffers would otherwise be in the stack frame of every voice packet.
    #[inline(never)]
    fn receive_rtcp(
        &mut self,
        leg: usize,
        side: Side,
        channel: Channel,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if let (Some(bridge), Some(leg)) = (&mut self.bridge, self.legs.get_mut(leg))
            && leg.peer.interworks
        {
            bridge.receive_report(leg.domain, datagram, &mut leg.peer, context)?;
            leg.peer.audio.count_rtcp(datagram);
            return Ok(());
        }
        let hop = self.hop_mut(leg, side)?;
        let mut plain = PacketBuffer::new();
        let compound = hop.open_control(datagram, channel, &mut plain, context)?;
        hop.audio.count_rtcp(datagram);
        self.active = true;
        if self.transmissions.is_some() {
            self.handle_transmission_rtcp(leg, compound, context)
        } else if self.controlling {
            self.handle_rtcp(leg, compound, context)
        } else {
            self.relay_control(leg, side, datagram.port, compound, context)
        }
    }

    /// Takes an empty datagram, a STUN message, or bare RTP where only SRTP is voice.
    pub(crate) fn receive_keepalive(
        &mut self,
        leg: usize,
        side: Side,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let verifies = self.verifier.is_some();
        let hop = self.hop_mut(leg, side)?;
        hop.receive_keepalive(datagram, verifies, context)
    }

    pub(crate) fn count_drop(
        &mut self,
        leg: usize,
        side: Side,
        reason: DropReason,
        datagram: &Datagram,
    ) {
        if let Some(hop) = self.legs.get_mut(leg).and_then(|leg| leg.hop_mut(side)) {
            hop.count_drop(reason, datagram, || {
                self.verifier.as_ref()?.mki_in(datagram.bytes)
            });
        }
    }

    pub(super) fn hop_mut(&mut self, leg: usize, side: Side) -> Result<&mut Hop, DropReason> {
        let hop = self.legs.get_mut(leg).and_then(|leg| leg.hop_mut(side));
        hop.ok_or(DropReason::WrongSource)
    }

    /// Whether the leg's RTP is not encrypted, so that its padding can be read.
    fn is_plain(&self, leg: usize) -> bool {
        let domain = self.legs[leg].domain;
        self.bridge.as_ref().is_some_and(|it| it.is_plain(domain))
    }

    #[inline]
    fn receive_media(
        &mut self,
        leg: usize,
        side: Side,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let packet = datagram.bytes;
        let header = Header::parse(packet)?;
        let is_bare = keepalive::is_empty_rtp(header, packet);
        let hop = self.hop_mut(leg, side)?;
        if hop.is_cut_off() {
            return Err(DropReason::KeyInactive);
        }
        let is_voice = if self.verifier.is_none() {
            self.admit_opaque(leg, side, MediaKind::Audio, datagram, context)?;
            !is_bare && !keepalive::looks_like_empty_srtp(header, packet)
        } else if is_bare && (packet.len() == Header::FIXED_LEN || self.is_plain(leg)) {
            return self.receive_keepalive(leg, side, datagram, context);
        } else {
            self.admit_keyed(leg, side, header, datagram, context)?
        };
        self.active = true;
        let service = self.service;
        let hop = self.hop_mut(leg, side)?;
        if is_voice {
            // Without a second stream, an MCVideo hop has its video on the media port.
            let kind = if service == Service::Mcvideo && hop.video.is_none() {
                MediaKind::Video
            } else {
                MediaKind::Audio
            };
            hop.audio.count_media(header, datagram, kind);
        } else {
            hop.audio.count_keepalive(datagram, context);
        }
        match (hop.audio.takes_media(), is_voice) {
            (false, true) => Err(DropReason::WrongDirection),
            (false, false) => Ok(()),
            _ if self.transmissions.is_some() => {
                self.distribute_transmission(leg, MediaKind::Audio, is_voice, packet, context)
            }
            _ if self.controlling => self.distribute_media(leg, header, is_voice, packet, context),
            _ => self.relay_media(leg, side, header, is_voice, packet, context),
        }
    }

    #[inline]
    pub(super) fn admit_opaque(
        &mut self,
        leg: usize,
        side: Side,
        kind: MediaKind,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let is_forbidden = self.opaque_keys.forbid(datagram.bytes, context.now);
        let hop = self.hop_mut(leg, side)?;
        if !hop
            .rtp_session(kind)?
            .admits_media(datagram.source, Evidence::None, context)
        {
            return Err(DropReason::WrongSource);
        }
        if is_forbidden {
            return Err(DropReason::KeyInactive);
        }
        hop.hear_media(kind, datagram.source, context);
        Ok(())
    }

    /// Admits media in a call that holds its keys. Returns whether the packet has a payload.
    fn admit_keyed(
        &mut self,
        leg: usize,
        side: Side,
        header: Header,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let domain = match side {
            Side::Peer => self.legs[leg].domain,
            Side::Upstream => NATIVE,
        };
        if let Some(bridge) = &self.bridge {
            bridge.refuse_reflection(leg, side, domain, header)?;
        }
        let hop = self.hop_mut(leg, side)?;
        if !hop
            .audio
            .admits_media(datagram.source, Evidence::OwnVoice, context)
        {
            return Err(DropReason::WrongSource);
        }
        if hop.interworks {
            return self.admit_interworking(leg, datagram, context);
        }
        let verified = self.verify(leg, side, domain, datagram.bytes, context)?;
        let hop = self.hop_mut(leg, side)?;
        hop.commit_media(
            MediaKind::Audio,
            header.ssrc,
            &verified,
            datagram.source,
            context,
        )?;
        if self.bridge.is_some() && (self.controlling || self.legs[leg].domain != NATIVE) {
            self.hold_for_bridge(leg, domain, &verified, datagram.bytes)?;
        }
        Ok(verified.sealed.payload_len() > 0)
    }

    fn admit_interworking(
        &mut self,
        index: usize,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let leg = &mut self.legs[index];
        let bridge = self.bridge.as_mut().ok_or(DropReason::Unexpected)?;
        let user = leg.user.as_deref();
        let has_payload = bridge.open(index, leg.domain, user, datagram, &mut leg.peer, context)?;
        leg.peer
            .hear_media(MediaKind::Audio, datagram.source, context);
        Ok(has_payload)
    }

    pub(super) fn verify(
        &mut self,
        leg: usize,
        side: Side,
        domain: usize,
        packet: &[u8],
        context: &mut Context,
    ) -> Result<Verified, DropReason> {
        let verifier = match &mut self.bridge {
            Some(bridge) if domain != NATIVE => bridge.verifier(domain),
            _ => self.verifier.as_deref_mut(),
        };
        let verifier = verifier.ok_or(DropReason::Unexpected)?;
        let hop = self.legs[leg].hop(side).ok_or(DropReason::WrongSource)?;
        let mut failure_budget = hop.failure_budget;
        let members = self.legs.iter().take(ROSTER_SEARCH);
        let mut arrival = Arrival {
            sender: &hop.sender,
            streams: &hop.streams,
            roster: &mut members.map(|(_, leg)| &leg.peer.sender),
            failure_budget: &mut failure_budget,
        };
        let verified = verifier.verify(packet, &mut arrival, context);
        self.hop_mut(leg, side)?.failure_budget = failure_budget;
        verified
    }

    /// Kept out of line, so that other calls do not pay for its buffers.
    #[inline(never)]
    fn hold_for_bridge(
        &mut self,
        leg: usize,
        domain: usize,
        verified: &Verified,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let bridge = self.bridge.as_mut().ok_or(DropReason::Unexpected)?;
        let mut copy = PacketBuffer::try_from(packet).map_err(|_| DropReason::TooLarge)?;
        let verifier = if domain == NATIVE {
            self.verifier.as_deref()
        } else {
            bridge.verifier_ref(domain)
        };
        let announced = bridge.announced().filter(|_| domain == NATIVE);
        let users = announced.chain(self.legs[leg].user.as_deref());
        let revealed = verifier.and_then(|verifier| verifier.reveal(verified, &mut copy, users));
        let (rtp, user) = revealed.ok_or(DropReason::Unexpected)?;
        let (len, user) = (rtp.len(), user_or_nobody(user));
        bridge.hold(
            leg,
            domain,
            Some(verified.talker.csb),
            Some(&user),
            &copy[..len],
        );
        Ok(())
    }
}
