//! An RTP session of a hop (RFC 3550 3): the ports, addresses and counters of its audio or its
//! video. The sessions of a hop share its keys and its replay state.

use std::net::SocketAddr;

use super::{
    diagnosis::Diagnosis,
    latching::{Addresses, Evidence, Latch},
};
use crate::{
    media::{
        Channel, Datagram, Direction, DropReason, HopRef, MediaKind, PacketKind, Port, RtpPlan,
        SendFailure, Unsent,
        context::Context,
        rate_limit::Bucket,
        status::{StreamCounters, VideoStatus},
    },
    srtp::rtp::Header,
};

/// The audio or the video of a hop.
///
/// Floor control is counted with the audio. The video has a copy of its address, because a control
/// message vouches for both.
#[derive(Debug)]
pub(crate) struct RtpSession {
    settings: Settings,
    pub addresses: Addresses,
    /// For RTP from the far end.
    pub allowance: Bucket,
    pub counters: StreamCounters,
    pub diagnosis: Diagnosis,
    last_send_failure: Option<SendFailure>,
}

/// What a plan says about a session, apart from its addresses.
#[derive(Debug)]
struct Settings {
    media_port: Port,
    rtcp_port: Port,
    floor_port: Port,
    /// As in the far end's SDP.
    direction: Direction,
    on_hold: bool,
    has_rtcp_address: bool,
}

impl Settings {
    fn of(plan: RtpPlan) -> Self {
        Self {
            media_port: plan.media.port,
            rtcp_port: plan.rtcp.port,
            floor_port: plan.hop.floor.port,
            direction: plan.direction,
            on_hold: plan.on_hold,
            has_rtcp_address: plan.rtcp.remote.is_some(),
        }
    }
}

impl RtpSession {
    pub(super) fn new(plan: RtpPlan, latch: Option<Latch>) -> Self {
        Self {
            settings: Settings::of(plan),
            addresses: Addresses::new(plan, latch),
            allowance: Bucket::default(),
            counters: StreamCounters::default(),
            diagnosis: Diagnosis::default(),
            last_send_failure: None,
        }
    }

    pub(super) fn replan(&mut self, plan: RtpPlan) {
        self.addresses.replan(plan);
        self.settings = Settings::of(plan);
    }

    #[inline]
    pub(crate) fn port(&self, channel: Channel) -> Port {
        match channel {
            Channel::Media => self.settings.media_port,
            Channel::Floor => self.settings.floor_port,
            Channel::Report => self.settings.rtcp_port,
        }
    }

    /// Whether `port` is the one for its RTP or for its reports.
    pub(super) fn has_port(&self, port: Port) -> bool {
        port == self.settings.media_port || port == self.settings.rtcp_port
    }

    /// Whether the direction lets the far end receive, even if it has no address now.
    #[inline]
    pub(crate) fn is_wanted(&self) -> bool {
        matches!(
            self.settings.direction,
            Direction::SendRecv | Direction::RecvOnly
        )
    }

    /// Whether the far end wants RTP now.
    #[inline]
    pub(crate) fn sends_media(&self) -> bool {
        self.is_wanted() && !self.settings.on_hold
    }

    /// RFC 3264 5.1: the direction does not stop RTCP.
    pub(super) fn sends_reports(&self) -> bool {
        self.settings.has_rtcp_address && !self.settings.on_hold
    }

    /// Whether the far end has said that it may send RTP.
    #[inline]
    pub(crate) fn takes_media(&self) -> bool {
        matches!(
            self.settings.direction,
            Direction::SendRecv | Direction::SendOnly
        )
    }

    /// Whether the far end has said that it sends RTP and takes none.
    pub(crate) fn only_sends(&self) -> bool {
        self.settings.direction == Direction::SendOnly
    }

    /// Sends what `port` serves to the address that ICE has nominated for it.
    pub(super) fn nominate(&mut self, port: Port, address: SocketAddr) {
        for channel in Channel::ALL {
            if self.port(channel) == port {
                self.addresses.nominate(channel, address);
            }
        }
    }

    /// Whether an RTP packet from `source` is taken as the far end's.
    #[inline]
    pub(crate) fn admits_media(
        &self,
        source: SocketAddr,
        evidence: Evidence,
        context: &Context,
    ) -> bool {
        self.addresses.current(Channel::Media) == Some(source)
            || self.admits_media_from_elsewhere(source, evidence, context)
    }

    #[cold]
    fn admits_media_from_elsewhere(
        &self,
        source: SocketAddr,
        evidence: Evidence,
        context: &Context,
    ) -> bool {
        self.addresses
            .admits_media(source, evidence, context.moment)
            && context.limits.allows(source.ip())
    }

    /// Whether RTCP from this source is worth opening.
    pub(super) fn admits_rtcp(
        &self,
        datagram: &Datagram,
        is_clear: bool,
        context: &Context,
    ) -> bool {
        let source = datagram.source;
        // A selector holds only a digest of an IPv6 address, so the source is checked here too.
        if self.addresses.is_far_end(source) {
            return true;
        }
        let may_move = if is_clear {
            let first_at = |channel| {
                datagram.port == self.port(channel)
                    && self.addresses.trusts_as_first(channel, source)
            };
            first_at(Channel::Floor) || first_at(Channel::Report)
        } else {
            self.addresses.may_move()
        };
        may_move && context.limits.allows(source.ip())
    }

    /// Counts an RTP packet that has a payload.
    #[inline]
    pub(crate) fn count_media(&mut self, header: Header, datagram: &Datagram, kind: MediaKind) {
        self.counters.media_received += 1;
        self.diagnosis.accept_media(header, datagram, kind);
    }

    pub(crate) fn count_rtcp(&mut self, datagram: &Datagram) {
        self.counters.rtcp_received += 1;
        self.diagnosis.accept_rtcp(datagram);
    }

    pub(crate) fn count_keepalive(&mut self, datagram: &Datagram, context: &mut Context) {
        self.counters.keepalives += 1;
        self.diagnosis
            .accept(datagram.bytes.len(), datagram.arrived);
        context.stats.keepalives.add(1);
    }

    /// Counts as failed a packet that was counted as sent. False if it is not this session's, as
    /// when its hop has taken the place of the one that sent it.
    pub(super) fn count_unsent(&mut self, unsent: &Unsent) -> bool {
        let is_own = |channel| {
            self.port(channel) == unsent.port && self.addresses.current(channel) == Some(unsent.to)
        };
        if !Channel::ALL.into_iter().any(is_own) {
            return false;
        }
        let sent = match unsent.stream {
            PacketKind::Media => &mut self.counters.media_sent,
            _ => &mut self.counters.rtcp_sent,
        };
        *sent = sent.saturating_sub(1);
        self.diagnosis.bytes_sent = self.diagnosis.bytes_sent.saturating_sub(unsent.len as u64);
        self.counters.send_failed += 1;
        self.last_send_failure = Some(unsent.cause);
        true
    }

    /// Sends RTP, if the far end wants it and the hop is not cut off.
    #[inline]
    pub(super) fn send_media(
        &mut self,
        hop: HopRef,
        is_cut_off: bool,
        packet: &[u8],
        context: &mut Context,
    ) {
        let Some(to) = self.addresses.current(Channel::Media) else {
            return;
        };
        if !self.sends_media() {
            return;
        }
        if is_cut_off {
            return context.stats.unsent(DropReason::KeyInactive).add(1);
        }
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
    pub(super) fn send_rtcp(
        &mut self,
        hop: HopRef,
        channel: Channel,
        datagram: &[u8],
        context: &mut Context,
    ) {
        let Some(to) = self.addresses.current(channel) else {
            return;
        };
        self.counters.rtcp_sent += 1;
        self.diagnosis.bytes_sent += datagram.len() as u64;
        let out = &mut context.out;
        out.send_for(hop, self.port(channel), to, PacketKind::Rtcp, datagram);
    }

    pub(super) fn last_send_failure(&self) -> Option<&'static str> {
        self.last_send_failure.map(SendFailure::label)
    }

    pub(super) fn video_status(&self) -> VideoStatus {
        VideoStatus {
            media: self.addresses.current(Channel::Media),
            rtcp: self.addresses.current(Channel::Report),
            packets: self.counters,
            last_send_failure: self.last_send_failure(),
            diagnosis: self.diagnosis.view(),
        }
    }
}
