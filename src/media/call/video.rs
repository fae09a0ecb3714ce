//! Admits a packet on the video stream of a hop, and relays it or hands it to the call's server.

use super::Call;
use crate::{
    floor::frame::Compound,
    media::{
        Channel, Datagram, DropReason, MediaKind, Port, Side,
        bridge::NATIVE,
        context::Context,
        hop::{Video, keepalive, latching::Evidence},
        rate_limit::Rate,
    },
    srtp::{PacketBuffer, rtp::Header},
};

impl Call {
    pub(super) fn is_video_port(&mut self, leg: usize, side: Side, port: Port) -> bool {
        let hop = self.hop_mut(leg, side);
        hop.is_ok_and(|hop| hop.kind_at(port) == MediaKind::Video)
    }

    // Kept out of line, so that voice does not pay for it.
    #[inline(never)]
    pub(super) fn receive_on_video_port(
        &mut self,
        leg: usize,
        side: Side,
        channel: Channel,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if channel == Channel::Media {
            return self.receive_video(leg, side, datagram, context);
        }
        let mut plain = PacketBuffer::new();
        let hop = self.hop_mut(leg, side)?;
        let compound = hop.open_video_report(datagram, &mut plain, context)?;
        let rate = Rate::per_second(if hop.sender.is_server && side == Side::Upstream {
            context.limits.relay_packets_per_s
        } else {
            context.limits.floor_messages_per_s
        });
        let allowance = &mut self.video_mut(leg, side)?.report_allowance;
        if !allowance.take(rate, 1, context.moment) {
            return Err(DropReason::RateLimited);
        }
        self.active = true;
        self.pass_video_report(leg, side, compound, context)
    }

    fn video_mut(&mut self, leg: usize, side: Side) -> Result<&mut Video, DropReason> {
        let video = self.hop_mut(leg, side)?.video.as_deref_mut();
        video.ok_or(DropReason::Unexpected)
    }

    fn receive_video(
        &mut self,
        leg: usize,
        side: Side,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let packet = datagram.bytes;
        let header = Header::parse(packet)?;
        if self.hop_mut(leg, side)?.is_cut_off() {
            return Err(DropReason::KeyInactive);
        }
        let has_payload = if self.verifier.is_none() {
            self.admit_opaque(leg, side, MediaKind::Video, datagram, context)?;
            !keepalive::is_empty_rtp(header, packet)
                && !keepalive::looks_like_empty_srtp(header, packet)
        } else if packet.len() == Header::FIXED_LEN {
            return self.receive_keepalive(leg, side, datagram, context);
        } else {
            self.admit_verified_video(leg, side, header, datagram, context)?
        };
        self.active = true;
        let rate = Rate::per_second(if self.controlling {
            context.limits.video_packets_per_s()
        } else {
            context.limits.relay_packets_per_s
        });
        let video = &mut self.video_mut(leg, side)?.session;
        if has_payload {
            video.count_media(header, datagram, MediaKind::Video);
        } else {
            video.count_keepalive(datagram, context);
        }
        if !video.takes_media() {
            return if has_payload {
                Err(DropReason::WrongDirection)
            } else {
                Ok(())
            };
        }
        if !video.allowance.take(rate, 1, context.moment) {
            return Err(DropReason::RateLimited);
        }
        if self.transmissions.is_some() {
            let kind = MediaKind::Video;
            return self.distribute_transmission(leg, kind, has_payload, packet, context);
        }
        if self.controlling {
            let broadcast = self.broadcast.as_mut();
            let on_bearer =
                has_payload && broadcast.is_some_and(|it| it.carry_video(header, packet, context));
            for (to, listener) in &mut self.legs {
                if to != leg && !(on_bearer && listener.listening) {
                    listener.peer.send_video(packet, context);
                }
            }
            return Ok(());
        }
        if self.legs[leg].is_idle {
            return if has_payload {
                Err(DropReason::Unexpected)
            } else {
                Ok(())
            };
        }
        if let Some(broadcast) = &mut self.broadcast
            && side == Side::Upstream
            && has_payload
            && broadcast.carry_video(header, packet, context)
            && self.legs[leg].listening
        {
            return Ok(());
        }
        let next = self.hop_mut(leg, side.opposite())?;
        if next.video.is_none() {
            return Err(DropReason::NoAddress);
        }
        next.send_video(packet, context);
        Ok(())
    }

    /// Returns whether the packet has a payload.
    fn admit_verified_video(
        &mut self,
        leg: usize,
        side: Side,
        header: Header,
        datagram: &Datagram,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let source = datagram.source;
        let video = &self.video_mut(leg, side)?.session;
        if !video.admits_media(source, Evidence::OwnVoice, context) {
            return Err(DropReason::WrongSource);
        }
        let verified = self.verify(leg, side, NATIVE, datagram.bytes, context)?;
        let hop = self.hop_mut(leg, side)?;
        hop.commit_media(MediaKind::Video, header.ssrc, &verified, source, context)?;
        Ok(verified.sealed.payload_len() > 0)
    }

    fn pass_video_report(
        &mut self,
        from: usize,
        side: Side,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if self.controlling {
            self.pass_transmission_report(from, MediaKind::Video, compound, context);
            return Ok(());
        }
        let next = self.hop_mut(from, side.opposite())?;
        if next.video.is_none() {
            return Err(DropReason::NoAddress);
        }
        next.send_video_report(compound.packets(), context)
    }
}
