//! The second RTP stream of a hop in an MCVideo call. It has its own ports, addresses and counters,
//! and shares the hop's keys and replay state.

use std::net::SocketAddr;

use super::{
    diagnosis::Diagnosis,
    latching::{AddressPlan, Addresses, Evidence, Latch},
};
use crate::{
    media::{
        CallEvent, Channel, Datagram, Direction, DropReason, HopPlan, HopRef, MediaKind, Name,
        PacketKind, Port, SendFailure, Side, Unsent, VideoPlan,
        context::Context,
        rate_limit::Bucket,
        status::{VideoCounters, VideoStatus},
    },
    srtp::{Ssrc, rtp::Header},
};

/// A hop's video stream.
#[derive(Debug)]
pub(crate) struct VideoStream {
    leg: Name,
    side: Side,
    settings: Settings,
    /// Its floor control address is a copy of the hop's, which vouches for this stream too.
    pub addresses: Addresses,
    pub allowance: Bucket,
    pub report_allowance: Bucket,
    pub counters: VideoCounters,
    pub diagnosis: Diagnosis,
    last_send_failure: Option<SendFailure>,
    /// An address has moved since the last checkpoint.
    dirty: bool,
}

/// What a plan says about the stream, apart from its addresses.
#[derive(Debug)]
struct Settings {
    media_port: Port,
    rtcp_port: Port,
    is_wanted: bool,
    sends_media: bool,
    takes_media: bool,
    sends_reports: bool,
    media_ssrc: Option<Ssrc>,
}

impl Settings {
    fn of(plan: &VideoPlan) -> Self {
        let far_end_receives = matches!(plan.direction, Direction::SendRecv | Direction::RecvOnly);
        Self {
            media_port: plan.media.port,
            rtcp_port: plan.rtcp.port,
            is_wanted: far_end_receives,
            sends_media: far_end_receives && !plan.on_hold,
            takes_media: matches!(plan.direction, Direction::SendRecv | Direction::SendOnly),
            sends_reports: plan.rtcp.remote.is_some() && !plan.on_hold,
            media_ssrc: plan.media_ssrc,
        }
    }
}

impl VideoStream {
    /// `None` if the hop has no video.
    pub(super) fn new(
        leg: &Name,
        side: Side,
        hop: &HopPlan,
        latch: Option<Latch>,
    ) -> Option<Box<Self>> {
        let plan = hop.video.as_deref()?;
        Some(Box::new(Self {
            leg: leg.clone(),
            side,
            settings: Settings::of(plan),
            addresses: Addresses::new(address_plan(hop, plan), latch),
            allowance: Bucket::default(),
            report_allowance: Bucket::default(),
            counters: VideoCounters::default(),
            diagnosis: Diagnosis::default(),
            last_send_failure: None,
            dirty: false,
        }))
    }

    pub(super) fn replan(&mut self, hop: &HopPlan, plan: &VideoPlan) {
        self.addresses.replan(address_plan(hop, plan));
        self.settings = Settings::of(plan);
    }

    /// The port for RTP, or for anything else the port for RTCP.
    pub(crate) fn port(&self, channel: Channel) -> Port {
        match channel {
            Channel::Media => self.settings.media_port,
            Channel::Report | Channel::Floor => self.settings.rtcp_port,
        }
    }

    pub(crate) fn has_port(&self, port: Port) -> bool {
        port == self.settings.media_port || port == self.settings.rtcp_port
    }

    /// In a controlling call, the SSRC that the leg is offered for its video.
    pub(crate) fn media_ssrc(&self) -> Option<Ssrc> {
        self.settings.media_ssrc
    }

    /// Whether the stream's direction lets the far end receive, even if it has no address now.
    pub(crate) fn is_wanted(&self) -> bool {
        self.settings.is_wanted
    }

    /// Whether the far end wants video now.
    pub(crate) fn sends_media(&self) -> bool {
        self.settings.sends_media
    }

    pub(super) fn sends_reports(&self) -> bool {
        self.settings.sends_reports
    }

    /// Whether the far end has said that it may send video.
    pub(crate) fn takes_media(&self) -> bool {
        self.settings.takes_media
    }

    pub(super) fn is_far_end(&self, source: SocketAddr) -> bool {
        self.addresses.is_far_end(source)
    }

    /// Whether an RTP packet from `source` is taken as the far end's.
    pub(crate) fn admits_media(
        &self,
        source: SocketAddr,
        evidence: Evidence,
        context: &Context,
    ) -> bool {
        let addresses = &self.addresses;
        addresses.current(Channel::Media) == Some(source)
            || (addresses.admits_media(source, evidence, context.moment)
                && context.limits.allows(source.ip()))
    }

    /// Whether RTCP from an address that is not the far end's is worth opening.
    pub(super) fn admits_report_from_elsewhere(
        &self,
        source: SocketAddr,
        is_clear: bool,
        context: &Context,
    ) -> bool {
        let may_move = if is_clear {
            self.addresses.trusts_as_first(Channel::Report, source)
        } else {
            self.addresses.may_move()
        };
        may_move && context.limits.allows(source.ip())
    }

    /// Takes note of the source of an RTP packet that is allowed to move the far end.
    pub(crate) fn hear_media(&mut self, source: SocketAddr, context: &mut Context) {
        let now = context.moment;
        self.latch(context, |addresses| addresses.hear_media(source, now));
    }

    /// Takes note of a control message that has proved where the far end is.
    pub(super) fn hear_floor(&mut self, source: SocketAddr, context: &mut Context) {
        let now = context.moment;
        self.latch(context, |addresses| addresses.hear_floor(source, now));
    }

    /// Counts an RTP packet that has a payload.
    pub(crate) fn accept_media(&mut self, header: Header, datagram: &Datagram) {
        self.counters.media_received += 1;
        self.diagnosis
            .accept_media(header, datagram, MediaKind::Video);
    }

    /// Counts a report, and lets it move the address of its own kind if it may.
    pub(super) fn accept_report(
        &mut self,
        datagram: &Datagram,
        is_proof: bool,
        context: &mut Context,
    ) {
        self.counters.rtcp_received += 1;
        self.diagnosis.accept_rtcp(datagram);
        let source = datagram.source;
        if !is_proof && !self.addresses.trusts_as_first(Channel::Report, source) {
            return;
        }
        let now = context.moment;
        if datagram.port == self.settings.media_port {
            self.latch(context, |it| it.hear_report_at_media_port(source, now));
        } else {
            self.latch(context, |it| it.hear_report(source));
        }
    }

    /// Takes an empty datagram, a STUN message, or bare RTP where only SRTP is video. `verifies`
    /// says that the call authenticates its media, so that nothing less moves the address.
    pub(crate) fn receive_keepalive(
        &mut self,
        datagram: &Datagram,
        verifies: bool,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let source = datagram.source;
        if !self.addresses.is_far_host(source.ip()) {
            // Before any proof, a far end behind NAT cannot be told from a stranger.
            if !self.addresses.may_move() {
                return Err(DropReason::WrongSource);
            }
            context.stats.keepalives.add(1);
            return Ok(());
        }
        let may_latch = if verifies && !self.addresses.trusts_as_first(Channel::Media, source) {
            self.addresses.current(Channel::Media) == Some(source)
        } else {
            self.admits_media(source, Evidence::None, context)
        };
        if may_latch && datagram.port == self.settings.media_port {
            self.hear_media(source, context);
        }
        self.count_keepalive(datagram, context);
        Ok(())
    }

    pub(crate) fn count_keepalive(&mut self, datagram: &Datagram, context: &mut Context) {
        self.counters.keepalives += 1;
        self.diagnosis
            .accept(datagram.bytes.len(), datagram.arrived);
        context.stats.keepalives.add(1);
    }

    /// Counts as failed a packet that was counted as sent. False if it is not this stream's.
    pub(super) fn count_unsent(&mut self, unsent: &Unsent) -> bool {
        let (channel, sent) = match unsent.stream {
            PacketKind::Media => (Channel::Media, &mut self.counters.media_sent),
            _ => (Channel::Report, &mut self.counters.rtcp_sent),
        };
        if self.addresses.current(channel) != Some(unsent.to) {
            return false;
        }
        *sent = sent.saturating_sub(1);
        self.diagnosis.bytes_sent = self.diagnosis.bytes_sent.saturating_sub(unsent.len as u64);
        self.counters.send_failed += 1;
        self.last_send_failure = Some(unsent.cause);
        true
    }

    #[inline]
    pub(super) fn transmit_media(&mut self, hop: HopRef, packet: &[u8], context: &mut Context) {
        let Some(to) = self.addresses.current(Channel::Media) else {
            return;
        };
        self.counters.media_sent += 1;
        self.diagnosis.bytes_sent += packet.len() as u64;
        let port = self.settings.media_port;
        let out = &mut context.out;
        out.send_for(hop, port, to, PacketKind::Media, packet);
        if let Some(second) = self.addresses.second_media() {
            out.send(port, second, PacketKind::Media, &[packet]);
        }
    }

    /// Sends RTCP that is ready for the wire.
    pub(super) fn transmit_report(&mut self, hop: HopRef, datagram: &[u8], context: &mut Context) {
        let Some(to) = self.addresses.current(Channel::Report) else {
            return;
        };
        self.counters.rtcp_sent += 1;
        self.diagnosis.bytes_sent += datagram.len() as u64;
        let port = self.settings.rtcp_port;
        let out = &mut context.out;
        out.send_for(hop, port, to, PacketKind::Rtcp, datagram);
    }

    pub(super) fn take_dirty(&mut self) -> bool {
        std::mem::take(&mut self.dirty)
    }

    pub(super) fn status(&self) -> VideoStatus {
        VideoStatus {
            media: self.addresses.current(Channel::Media),
            rtcp: self.addresses.current(Channel::Report),
            packets: self.counters,
            last_send_failure: self.last_send_failure.map(SendFailure::label),
            diagnosis: self.diagnosis.view(),
        }
    }

    fn latch(&mut self, context: &mut Context, step: impl FnOnce(&mut Addresses)) {
        let side = self.side;
        self.dirty |= self.addresses.follow(step, |channel, address| {
            // The hop has reported its floor control address itself.
            if channel != Channel::Floor {
                let event = CallEvent::VideoLatched {
                    side,
                    channel,
                    address,
                };
                context.event(Some(&self.leg), event);
            }
        });
    }
}

fn address_plan<'a>(hop: &'a HopPlan, video: &VideoPlan) -> AddressPlan<'a> {
    AddressPlan {
        hop,
        media: video.media,
        rtcp: video.rtcp,
    }
}
