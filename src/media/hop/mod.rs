//! One side of a leg: the gateway's end of the path to a handset or a server.

pub(super) mod diagnosis;
pub(super) mod header_ssrc;
pub(super) mod ice;
pub(super) mod keepalive;
pub(super) mod latching;
pub(super) mod own_packets;
pub(super) mod srtcp;
pub(super) mod streams;
pub(super) mod video;

use std::net::SocketAddr;

use super::{
    CallEvent, Channel, Datagram, Direction, DropReason, HopPlan, HopRef, HopWarning, MediaSource,
    Name, PacketKind, Port, Selector, SendFailure, Side, Unsent,
    checkpoint::HopCheckpoint,
    context::Context,
    rate_limit::Bucket,
    status::{HopCounters, HopStatus, IceStatus},
    verify::Verified,
};
use crate::{
    floor::frame::{App, Compound},
    keys::{Mki, UnixMillis},
    srtp::{Freshness, PacketBuffer, Ssrc, rtcp},
};
use diagnosis::Diagnosis;
use ice::Agent;
use latching::{AddressPlan, Addresses, Evidence, Latch};
use srtcp::{Admission, SrtcpKeys};
use streams::MediaStreams;
use video::VideoStream;

#[derive(Debug)]
pub(super) struct Hop {
    leg: Name,
    side: Side,
    /// Set when the hop joins its call.
    pub place: HopRef,
    pub ssrc: Ssrc,
    settings: Settings,
    keys: SrtcpKeys,
    pub addresses: Addresses,
    pub sender: MediaSource,
    pub selectors: Box<[(Port, Selector)]>,
    /// Those of its video too, so that no packet is taken once on each port.
    pub streams: MediaStreams,
    pub video: Option<Box<VideoStream>>,
    pub ice: Option<Box<Agent>>,
    pub failure_budget: Bucket,
    pub media_allowance: Bucket,
    pub control_allowance: Bucket,
    pub counters: HopCounters,
    last_send_failure: Option<SendFailure>,
    pub diagnosis: Diagnosis,
    /// Something worth a checkpoint has changed.
    pub dirty: bool,
    /// The far end is a console or recorder, which gets none of the call's RTCP.
    pub interworks: bool,
    /// The last RTCP was held back, because the far end might use the same nonce.
    has_ssrc_conflict: bool,
    /// The hop has no usable key, and carries nothing. Kept so that voice need not look at keys.
    cut_off: bool,
}

/// What a plan says about a hop, apart from its addresses and keys.
#[derive(Debug)]
struct Settings {
    media_port: Port,
    rtcp_port: Port,
    floor_port: Port,
    sends_media: bool,
    takes_voice: bool,
    only_sends: bool,
    sends_reports: bool,
    has_floor_control: bool,
    shares_ssrc: bool,
    allow_unencrypted: bool,
    warning: Option<HopWarning>,
}

impl Settings {
    fn of(plan: &HopPlan) -> Self {
        let far_end_receives = matches!(plan.direction, Direction::SendRecv | Direction::RecvOnly);
        Self {
            media_port: plan.media.port,
            rtcp_port: plan.rtcp.port,
            floor_port: plan.floor.port,
            sends_media: far_end_receives && !plan.on_hold,
            takes_voice: matches!(plan.direction, Direction::SendRecv | Direction::SendOnly),
            only_sends: plan.direction == Direction::SendOnly,
            // RFC 3264 5.1: the direction does not stop RTCP.
            sends_reports: plan.rtcp.remote.is_some() && !plan.on_hold,
            has_floor_control: plan.has_floor_control,
            shares_ssrc: plan.shares_ssrc,
            allow_unencrypted: plan.allow_unencrypted,
            warning: plan.warning,
        }
    }
}

impl Hop {
    pub(super) fn new(leg: Name, side: Side, plan: HopPlan, resume: Option<HopCheckpoint>) -> Self {
        let resume = resume.unwrap_or_default();
        let addresses = Addresses::new(AddressPlan::of_audio(&plan), resume.latch);
        let video_latch = resume.video_latch.map(|latch| *latch);
        let video_latch = video_latch.or(addresses.latch().map(Latch::for_new_stream));
        let learnt = resume.ice.map(|learnt| *learnt);
        let mut hop = Self {
            video: VideoStream::new(&leg, side, &plan, video_latch),
            leg,
            side,
            place: HopRef::default(),
            ssrc: plan.ssrc,
            settings: Settings::of(&plan),
            addresses,
            keys: SrtcpKeys::new(plan.keys, &resume.retired_keys),
            sender: plan.sender,
            selectors: plan.selectors,
            ice: plan.ice.map(|plan| Box::new(Agent::new(*plan, learnt))),
            streams: MediaStreams::resume(&resume.streams),
            failure_budget: Bucket::default(),
            media_allowance: Bucket::default(),
            control_allowance: Bucket::default(),
            counters: HopCounters::default(),
            last_send_failure: None,
            diagnosis: Diagnosis::default(),
            dirty: false,
            interworks: false,
            has_ssrc_conflict: false,
            cut_off: false,
        };
        hop.follow_nominations();
        hop
    }

    /// Takes on a new plan and keeps all that packets have taught the hop.
    pub(super) fn replan(&mut self, plan: HopPlan) {
        self.addresses.replan(AddressPlan::of_audio(&plan));
        match (&mut self.video, &plan.video) {
            (Some(video), Some(stream)) => video.replan(&plan, stream),
            _ => {
                let proved = self.addresses.latch().map(Latch::for_new_stream);
                self.video = VideoStream::new(&self.leg, self.side, &plan, proved);
            }
        }
        self.settings = Settings::of(&plan);
        self.keys.replan(plan.keys);
        self.has_ssrc_conflict &= self.ssrc == plan.ssrc;
        self.ssrc = plan.ssrc;
        self.sender = plan.sender;
        self.selectors = plan.selectors;
        match (&mut self.ice, plan.ice) {
            (Some(agent), Some(ice)) => agent.replan(*ice),
            (_, ice) => self.ice = ice.map(|ice| Box::new(Agent::new(*ice, None))),
        }
        self.follow_nominations();
        self.dirty = true;
    }

    /// Puts the addresses that ICE has nominated in the place of the signalled ones. The hop must not
    /// be in the demultiplexer meanwhile.
    pub(super) fn follow_nominations(&mut self) {
        let Some(mut agent) = self.ice.take() else {
            return;
        };
        agent.keep_ports(|port| self.component_at(port).is_some());
        for nomination in &agent.checkpoint().nominations {
            for channel in Channel::ALL {
                if self.port(channel) == nomination.port {
                    self.addresses.set(channel, nomination.address);
                }
                if let Some(video) = &mut self.video
                    && channel != Channel::Floor
                    && video.port(channel) == nomination.port
                {
                    video.addresses.set(channel, nomination.address);
                }
            }
            for (port, selector) in &mut self.selectors {
                if *port == nomination.port {
                    *selector = selector.moved_to(nomination.address);
                }
            }
        }
        self.ice = Some(agent);
    }

    /// The name of the first address that the hop's `port` serves. `None` if it has no such port.
    pub(super) fn component_at(&self, port: Port) -> Option<&'static str> {
        let (name, _) = self.components().find(|&(_, own)| own == port)?;
        Some(name)
    }

    /// Each of the hop's addresses by the name of its field, with the port that serves it.
    fn components(&self) -> impl Iterator<Item = (&'static str, Port)> {
        let audio = Channel::ALL.map(|channel| (channel.label(), self.port(channel)));
        let video = self.video.iter().flat_map(|video| {
            [
                ("video", video.port(Channel::Media)),
                ("video_rtcp", video.port(Channel::Report)),
            ]
        });
        audio.into_iter().chain(video)
    }

    /// Reports an event about this hop.
    pub(super) fn report(&self, context: &mut Context, event: impl FnOnce(Side) -> CallEvent) {
        context.event(Some(&self.leg), event(self.side));
    }

    pub(super) fn port(&self, channel: Channel) -> Port {
        match channel {
            Channel::Media => self.settings.media_port,
            Channel::Floor => self.settings.floor_port,
            Channel::Report => self.settings.rtcp_port,
        }
    }

    /// The video stream, if `port` is one of its own.
    pub(super) fn video_at(&mut self, port: Port) -> Option<&mut VideoStream> {
        self.video.as_deref_mut().filter(|it| it.has_port(port))
    }

    /// Whether RTCP shares the RTP port `port`, where only the payload type tells it from RTP.
    pub(super) fn multiplexes_rtcp(&self, port: Port) -> bool {
        let video_rtcp = self.video.as_ref().map(|it| it.port(Channel::Report));
        [self.port(Channel::Report), self.port(Channel::Floor)].contains(&port)
            || video_rtcp == Some(port)
    }

    /// Whether the far end wants voice now.
    pub(super) fn sends_media(&self) -> bool {
        self.settings.sends_media
    }

    pub(super) fn has_floor_control(&self) -> bool {
        self.settings.has_floor_control
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.cut_off
    }

    /// Cuts the hop off or restores it, as its keys now stand. Returns when to look again.
    pub(super) fn review_keys(&mut self, context: &mut Context) -> Option<UnixMillis> {
        let now = context.now.unix_millis();
        let cut_off = !self.keys.are_usable(now);
        if std::mem::replace(&mut self.cut_off, cut_off) != cut_off {
            let side = self.side;
            let event = if cut_off {
                CallEvent::CutOff { side }
            } else {
                CallEvent::Restored { side }
            };
            context.event(Some(&self.leg), event);
        }
        self.keys.next_change(now)
    }

    /// Whether the far end has said that it sends voice and takes none.
    pub(super) fn only_sends(&self) -> bool {
        self.settings.only_sends
    }

    /// Whether the far end has said that it may send voice.
    pub(super) fn takes_voice(&self) -> bool {
        self.settings.takes_voice
    }

    /// `voice_mki` reads an SRTP packet's MKI, whose place only the call knows.
    pub(super) fn count_drop(
        &mut self,
        reason: DropReason,
        datagram: &Datagram,
        voice_mki: impl FnOnce() -> Option<Mki>,
    ) {
        let diagnosis = match &mut self.video {
            Some(video) if video.has_port(datagram.port) => {
                video.counters.dropped += 1;
                &mut video.diagnosis
            }
            _ => {
                self.counters.dropped += 1;
                &mut self.diagnosis
            }
        };
        diagnosis.refuse(reason, datagram.source, || {
            if rtcp::is_rtcp(datagram.bytes) {
                self.keys.mki_in(datagram.bytes)
            } else {
                voice_mki()
            }
        });
    }

    /// Counts as failed a packet that was counted as sent. False if it is not this hop's, as when
    /// the hop has taken the place of the one that sent it.
    pub(super) fn count_unsent(&mut self, unsent: &Unsent) -> bool {
        if let Some(video) = self.video_at(unsent.port) {
            return video.count_unsent(unsent);
        }
        let is_own = |channel| {
            self.port(channel) == unsent.port && self.addresses.current(channel) == Some(unsent.to)
        };
        if !Channel::ALL.into_iter().any(is_own) {
            return false;
        }
        let sent = match unsent.stream {
            PacketKind::Media => &mut self.counters.media_sent,
            _ => &mut self.counters.floor_sent,
        };
        *sent = sent.saturating_sub(1);
        self.diagnosis.bytes_sent = self.diagnosis.bytes_sent.saturating_sub(unsent.len as u64);
        self.counters.send_failed += 1;
        self.last_send_failure = Some(unsent.cause);
        true
    }

    pub(super) fn count_keepalive(&mut self, datagram: &Datagram, context: &mut Context) {
        self.counters.keepalives += 1;
        self.diagnosis
            .accept(datagram.bytes.len(), datagram.arrived);
        context.stats.keepalives.add(1);
    }

    /// Whether a media packet from `source` is taken as the far end's.
    #[inline]
    pub(super) fn admits_media(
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
    pub(super) fn admits_rtcp(&self, datagram: &Datagram, context: &Context) -> bool {
        let source = datagram.source;
        // A selector holds only a digest of an IPv6 address, so the source is checked here too.
        if self.addresses.is_far_end(source) {
            return true;
        }
        let may_move = if self.keys.is_clear() {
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

    /// Accepts an RTCP datagram and leaves its clear form in `plain`.
    pub(super) fn open_control<'a>(
        &mut self,
        datagram: &Datagram,
        channel: Channel,
        plain: &'a mut PacketBuffer,
        context: &mut Context,
    ) -> Result<Compound<'a>, DropReason> {
        if !self.admits_rtcp(datagram, context) {
            return Err(DropReason::WrongSource);
        }
        // The floor control port is shared by SSRC, and this packet's first one did not match.
        let missed_by_ssrc =
            channel == Channel::Report && datagram.port == self.port(Channel::Floor);
        if missed_by_ssrc && header_ssrc::starts_with_app(datagram.bytes) {
            return Err(DropReason::WrongSsrc);
        }
        let is_proof = if self.keys.is_clear() {
            self.open_clear(datagram.bytes, plain)?;
            false
        } else {
            let is_far_end = self.addresses.is_far_end(datagram.source);
            self.open_protected(datagram, is_far_end, plain, context)?
        };
        let compound = Compound::parse(plain).map_err(|_| DropReason::Malformed)?;
        if missed_by_ssrc && !compound.control_messages().all(|it| self.expects(it)) {
            return Err(DropReason::WrongSsrc);
        }
        self.hear_rtcp(datagram, compound.has_control(), is_proof, context);
        Ok(compound)
    }

    /// Accepts RTCP that came to a port of the video stream, and leaves its clear form in `plain`.
    pub(super) fn open_video_report<'a>(
        &mut self,
        datagram: &Datagram,
        plain: &'a mut PacketBuffer,
        context: &mut Context,
    ) -> Result<Compound<'a>, DropReason> {
        let is_clear = self.keys.is_clear();
        let video = self.video.as_ref().ok_or(DropReason::Unexpected)?;
        let is_far_end = video.is_far_end(datagram.source);
        if !is_far_end && !video.admits_report_from_elsewhere(datagram.source, is_clear, context) {
            return Err(DropReason::WrongSource);
        }
        let is_proof = if is_clear {
            self.open_clear(datagram.bytes, plain)?;
            false
        } else {
            self.open_protected(datagram, is_far_end, plain, context)?
        };
        let compound = Compound::parse(plain).map_err(|_| DropReason::Malformed)?;
        // Control messages belong on the control channel, and prove nothing about this stream.
        if compound.has_control() {
            return Err(DropReason::Unexpected);
        }
        if let Some(video) = &mut self.video {
            video.accept_report(datagram, is_proof, context);
        }
        Ok(compound)
    }

    /// Lets accepted RTCP move the address of its own kind, if it may.
    pub(super) fn hear_rtcp(
        &mut self,
        datagram: &Datagram,
        has_control: bool,
        is_proof: bool,
        context: &mut Context,
    ) {
        let agent = self.ice.as_deref();
        if agent.is_some_and(|it| it.is_nominated(datagram.port)) {
            return;
        }
        let source = datagram.source;
        let now = context.moment;
        let is_at = |channel| datagram.port == self.port(channel);
        let counts = |channel| is_proof || self.addresses.trusts_as_first(channel, source);
        if has_control && is_at(Channel::Floor) {
            if counts(Channel::Floor) {
                self.latch(context, |it| it.hear_floor(source, now));
                if let Some(video) = &mut self.video {
                    video.hear_floor(source, context);
                }
            }
        } else if is_at(Channel::Media) && counts(Channel::Report) {
            self.latch(context, |it| it.hear_report_at_media_port(source, now));
        } else if is_at(Channel::Report) && counts(Channel::Report) {
            self.latch(context, |it| it.hear_report(source));
        }
    }

    /// Records an authentic packet of either stream against replay. Returns whether it may move the
    /// far end.
    #[inline]
    pub(super) fn commit_media(
        &mut self,
        ssrc: Ssrc,
        verified: &Verified,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        self.streams.commit(
            verified.talker,
            ssrc,
            verified.index,
            context.moment,
            context.spare_streams,
        )?;
        self.dirty = true;
        Ok(verified.freshness == Freshness::Newest && !self.sender.is_echo(verified.talker))
    }

    /// Takes note of the source of a media packet that is allowed to move the far end.
    #[inline]
    pub(super) fn hear_media(&mut self, source: SocketAddr, context: &mut Context) {
        // Most hops cannot move, and are spared the call.
        if self.addresses.latch().is_some() {
            let now = context.moment;
            self.latch(context, |addresses| addresses.hear_media(source, now));
        }
    }

    #[inline]
    pub(super) fn send_media(&mut self, packet: &[u8], context: &mut Context) {
        let Some(to) = self.addresses.current(Channel::Media) else {
            return;
        };
        if self.settings.sends_media && self.cut_off {
            context.stats.unsent(DropReason::KeyInactive).add(1);
        } else if self.settings.sends_media {
            self.counters.media_sent += 1;
            self.diagnosis.bytes_sent += packet.len() as u64;
            let port = self.settings.media_port;
            context
                .out
                .send_for(self.place, port, to, PacketKind::Media, packet);
            if let Some(second) = self.addresses.second_media() {
                context.out.send(port, second, PacketKind::Media, &[packet]);
            }
        }
    }

    /// Sends RTCP packets as one datagram under the hop's own SSRC and key.
    pub(super) fn send_rtcp<'a>(
        &mut self,
        packets: impl IntoIterator<Item = &'a [u8]>,
        channel: Channel,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let mut buffer = PacketBuffer::new();
        header_ssrc::stamp(packets, self.ssrc, &mut buffer)?;
        let on_hold = channel != Channel::Floor && !self.settings.sends_reports;
        if buffer.is_empty() || self.interworks || on_hold {
            return Ok(());
        }
        if self.addresses.current(channel).is_none() {
            return Err(DropReason::NoAddress);
        }
        self.protect(&mut buffer, context)?;
        self.transmit_control(&buffer, channel, context);
        Ok(())
    }

    /// Sends a packet of the video stream.
    #[inline]
    pub(super) fn send_video(&mut self, packet: &[u8], context: &mut Context) {
        match &mut self.video {
            Some(video) if video.sends_media() && self.cut_off => {
                context.stats.unsent(DropReason::KeyInactive).add(1);
            }
            Some(video) if video.sends_media() => video.transmit_media(self.place, packet, context),
            _ => {}
        }
    }

    /// Sends RTCP packets about the video stream as one datagram, under the hop's own SSRC and key.
    pub(super) fn send_video_report<'a>(
        &mut self,
        packets: impl IntoIterator<Item = &'a [u8]>,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if !self.video.as_ref().is_some_and(|it| it.sends_reports()) {
            return Ok(());
        }
        let mut buffer = PacketBuffer::new();
        header_ssrc::stamp(packets, self.ssrc, &mut buffer)?;
        self.protect(&mut buffer, context)?;
        if let Some(video) = &mut self.video {
            video.transmit_report(self.place, &buffer, context);
        }
        Ok(())
    }

    /// Sends RTCP that is ready for the wire.
    pub(super) fn transmit_control(
        &mut self,
        datagram: &[u8],
        channel: Channel,
        context: &mut Context,
    ) {
        if let Some(to) = self.addresses.current(channel) {
            self.counters.floor_sent += 1;
            self.diagnosis.bytes_sent += datagram.len() as u64;
            let port = self.port(channel);
            context
                .out
                .send_for(self.place, port, to, PacketKind::Rtcp, datagram);
        }
    }

    /// Sends a message of the gateway's own making.
    pub(super) fn originate(&mut self, message: &[u8], context: &mut Context) {
        if let Err(reason) = self.send_rtcp([message], Channel::Floor, context) {
            context.stats.unsent(reason).add(1);
        }
    }

    /// Whether something worth a checkpoint has changed since the last call.
    pub(super) fn take_dirty(&mut self) -> bool {
        let video = self.video.as_mut().is_some_and(|it| it.take_dirty());
        std::mem::take(&mut self.dirty) || video
    }

    pub(super) fn checkpoint(&self) -> HopCheckpoint {
        let video_latch = self.video.as_ref().and_then(|it| it.addresses.latch());
        HopCheckpoint {
            latch: self.addresses.latch(),
            video_latch: video_latch.map(Box::new),
            ice: self
                .ice
                .as_ref()
                .map(|it| Box::new(it.checkpoint().clone())),
            retired_keys: self.keys.retired().collect(),
            streams: self.streams.marks(),
        }
    }

    pub(super) fn status(&self) -> HopStatus {
        let conflict = self.has_ssrc_conflict.then_some(HopWarning::SsrcConflict);
        let cannot_prove = self.addresses.may_move() && self.keys.have_forgotten();
        let forgotten = cannot_prove.then_some(HopWarning::StreamsForgotten);
        let is_blocked = self.ice.as_ref().is_some_and(|it| it.conflict.is_some());
        let blocked = is_blocked.then_some(HopWarning::IceConflict);
        let warnings = [conflict, forgotten, blocked, self.settings.warning]
            .into_iter()
            .flatten();
        HopStatus {
            media: self.addresses.current(Channel::Media),
            floor: self.addresses.current(Channel::Floor),
            rtcp: self.addresses.current(Channel::Report),
            cut_off: self.cut_off,
            warnings: warnings.map(HopWarning::view).collect(),
            media_streams: self.streams.iter().count(),
            roc: self
                .streams
                .iter()
                .next()
                .map(|stream| stream.window.newest().roc().0),
            packets: self.counters,
            last_send_failure: self.last_send_failure.map(SendFailure::label),
            diagnosis: self.diagnosis.view(),
            video: self.video.as_ref().map(|video| Box::new(video.status())),
            ice: self.ice.as_deref().map(|agent| self.ice_status(agent)),
        }
    }

    fn ice_status(&self, agent: &Agent) -> IceStatus {
        let names = |is_nominated| {
            let components = self.components();
            let chosen = components.filter(|&(_, port)| agent.is_nominated(port) == is_nominated);
            chosen.map(|(name, _)| name).collect()
        };
        IceStatus {
            nominated: names(true),
            waiting: names(false),
            checks: agent.checks,
        }
    }

    /// Protects RTCP that starts with the hop's SSRC, unless the hop is clear.
    fn protect(
        &mut self,
        buffer: &mut PacketBuffer,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if self.keys.is_clear() {
            return Ok(());
        }
        let sealed = self.keys.seal(buffer, context);
        let conflicts = sealed == Err(DropReason::SsrcConflict);
        if conflicts && !self.has_ssrc_conflict {
            context.event(Some(&self.leg), CallEvent::SsrcConflict { side: self.side });
        }
        self.has_ssrc_conflict = conflicts;
        sealed?;
        context.sent_to_servers += u32::from(self.sender.is_server);
        Ok(())
    }

    fn open_clear(&self, packet: &[u8], plain: &mut PacketBuffer) -> Result<(), DropReason> {
        if rtcp::sender(packet) == Some(self.ssrc)
            && (!self.settings.shares_ssrc || header_ssrc::could_be_stamped(packet))
        {
            return Err(DropReason::Reflected);
        }
        plain
            .try_extend_from_slice(packet)
            .map_err(|_| DropReason::TooLarge)
    }

    /// Returns whether the packet proves its source.
    fn open_protected(
        &mut self,
        datagram: &Datagram,
        is_far_end: bool,
        plain: &mut PacketBuffer,
        context: &mut Context,
    ) -> Result<bool, DropReason> {
        let admission = Admission {
            unencrypted: self.settings.allow_unencrypted,
            maybe_forgotten: is_far_end || self.addresses.current(Channel::Floor).is_none(),
            is_far_end,
        };
        let failure_budget = &mut self.failure_budget;
        let opened = self
            .keys
            .open(datagram, admission, plain, failure_budget, context)?;
        if opened.adopted {
            self.dirty = true;
            context.event(Some(&self.leg), CallEvent::KeyAdopted { side: self.side });
        }
        Ok(opened.proves_source)
    }

    /// Whether a control message bears an SSRC by which this hop shares its port.
    fn expects(&self, message: &[u8]) -> bool {
        let ssrc = App::parse(message).map(|app| app.ssrc);
        let mut selectors = self.selectors.iter();
        selectors
            .any(|(_, selector)| selector.channel() == Channel::Floor && selector.ssrc() == ssrc)
    }

    /// Runs a step that may move addresses, and reports those that it moved.
    #[inline]
    fn latch(&mut self, context: &mut Context, step: impl FnOnce(&mut Addresses)) {
        let side = self.side;
        self.dirty |= self.addresses.follow(step, |channel, address| {
            let event = CallEvent::Latched {
                side,
                channel,
                address,
            };
            context.event(Some(&self.leg), event);
        });
    }
}
