//! One side of a leg: the gateway's end of the path to a handset or a server.

pub(super) mod diagnosis;
pub(super) mod header_ssrc;
pub(super) mod ice;
pub(super) mod keepalive;
pub(super) mod latching;
pub(super) mod own_packets;
pub(super) mod rtp_session;
pub(super) mod srtcp;
pub(super) mod streams;

use std::net::SocketAddr;

use super::{
    CallEvent, Channel, Datagram, DropReason, HopPlan, HopRef, HopWarning, MediaKind, MediaSource,
    Name, Port, RtpPlan, Selector, Side, Unsent,
    checkpoint::HopCheckpoint,
    context::Context,
    rate_limit::Bucket,
    status::{HopStatus, IceStatus},
    verify::Verified,
};
use crate::{
    floor::frame::{App, Compound},
    keys::{Mki, UnixMillis},
    srtp::{Freshness, PacketBuffer, Ssrc, rtcp},
};
use ice::Agent;
use latching::{Addresses, Evidence, Latch};
use rtp_session::RtpSession;
use srtcp::{Admission, SrtcpKeys};
use streams::MediaStreams;

#[derive(Debug)]
pub(super) struct Hop {
    leg: Name,
    side: Side,
    /// Set when the hop joins its call.
    pub place: HopRef,
    pub ssrc: Ssrc,
    settings: Settings,
    keys: SrtcpKeys,
    pub audio: RtpSession,
    pub video: Option<Box<Video>>,
    pub sender: MediaSource,
    pub selectors: Box<[(Port, Selector)]>,
    /// Those of its video too, so that no packet is taken once on each port.
    pub streams: MediaStreams,
    pub ice: Option<Box<Agent>>,
    pub failure_budget: Bucket,
    pub control_allowance: Bucket,
    /// Something worth a checkpoint has changed.
    pub dirty: bool,
    /// The far end is a console or recorder, which gets none of the call's RTCP.
    pub interworks: bool,
    /// The last RTCP was held back, because the far end might use the same nonce.
    has_ssrc_conflict: bool,
    /// The hop has no usable key, and carries nothing. Kept so that voice need not look at keys.
    cut_off: bool,
}

/// What a hop of an MCVideo call has beside its audio.
#[derive(Debug)]
pub(super) struct Video {
    pub session: RtpSession,
    /// Feedback has an allowance of its own, so that it cannot crowd control messages out.
    pub report_allowance: Bucket,
    /// In a controlling call, the SSRC that the leg is offered for its video.
    pub media_ssrc: Option<Ssrc>,
}

impl Video {
    /// `None` if the hop has no video.
    fn new(hop: &HopPlan, latch: Option<Latch>) -> Option<Box<Self>> {
        let video = hop.video.as_deref()?;
        Some(Box::new(Self {
            session: RtpSession::new(RtpPlan::of_video(hop, video), latch),
            report_allowance: Bucket::default(),
            media_ssrc: video.media_ssrc,
        }))
    }
}

/// What a plan says about a hop, apart from its RTP sessions and keys.
#[derive(Debug)]
struct Settings {
    has_floor_control: bool,
    shares_ssrc: bool,
    allow_unencrypted: bool,
    warning: Option<HopWarning>,
}

impl Settings {
    fn of(plan: &HopPlan) -> Self {
        Self {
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
        let audio = RtpSession::new(RtpPlan::of_audio(&plan), resume.latch);
        let video_latch = resume.video_latch.map(|latch| *latch);
        let video_latch = video_latch.or(audio.addresses.latch().map(Latch::for_new_stream));
        let learnt = resume.ice.map(|learnt| *learnt);
        let mut hop = Self {
            audio,
            video: Video::new(&plan, video_latch),
            leg,
            side,
            place: HopRef::default(),
            ssrc: plan.ssrc,
            settings: Settings::of(&plan),
            keys: SrtcpKeys::new(plan.keys, &resume.retired_keys),
            sender: plan.sender,
            selectors: plan.selectors,
            ice: plan.ice.map(|plan| Box::new(Agent::new(*plan, learnt))),
            streams: MediaStreams::resume(&resume.streams),
            failure_budget: Bucket::default(),
            control_allowance: Bucket::default(),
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
        self.audio.replan(RtpPlan::of_audio(&plan));
        match (&mut self.video, &plan.video) {
            (Some(video), Some(video_plan)) => {
                video.session.replan(RtpPlan::of_video(&plan, video_plan));
                video.media_ssrc = video_plan.media_ssrc;
            }
            _ => {
                let proved = self.audio.addresses.latch().map(Latch::for_new_stream);
                self.video = Video::new(&plan, proved);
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
            self.audio.nominate(nomination.port, nomination.address);
            if let Some(video) = &mut self.video {
                video.session.nominate(nomination.port, nomination.address);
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
                ("video", video.session.port(Channel::Media)),
                ("video_rtcp", video.session.port(Channel::Report)),
            ]
        });
        audio.into_iter().chain(video)
    }

    /// Reports an event about this hop.
    pub(super) fn report(&self, context: &mut Context, event: impl FnOnce(Side) -> CallEvent) {
        context.event(Some(&self.leg), event(self.side));
    }

    pub(super) fn port(&self, channel: Channel) -> Port {
        self.audio.port(channel)
    }

    /// Which RTP session `port` belongs to. The one for floor control counts as the audio's.
    pub(super) fn kind_at(&self, port: Port) -> MediaKind {
        match &self.video {
            Some(video) if video.session.has_port(port) => MediaKind::Video,
            _ => MediaKind::Audio,
        }
    }

    #[inline]
    pub(super) fn rtp_session(&mut self, kind: MediaKind) -> Result<&mut RtpSession, DropReason> {
        session_of(kind, &mut self.audio, &mut self.video).ok_or(DropReason::Unexpected)
    }

    /// Whether RTCP shares the RTP port `port`, where only the payload type tells it from RTP.
    pub(super) fn multiplexes_rtcp(&self, port: Port) -> bool {
        let video_rtcp = self
            .video
            .as_ref()
            .map(|it| it.session.port(Channel::Report));
        [self.port(Channel::Report), self.port(Channel::Floor)].contains(&port)
            || video_rtcp == Some(port)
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

    /// `voice_mki` reads an SRTP packet's MKI, whose place only the call knows.
    pub(super) fn count_drop(
        &mut self,
        reason: DropReason,
        datagram: &Datagram,
        voice_mki: impl FnOnce() -> Option<Mki>,
    ) {
        let kind = self.kind_at(datagram.port);
        let Some(session) = session_of(kind, &mut self.audio, &mut self.video) else {
            return;
        };
        session.counters.dropped += 1;
        session.diagnosis.refuse(reason, datagram.source, || {
            if rtcp::is_rtcp(datagram.bytes) {
                self.keys.mki_in(datagram.bytes)
            } else {
                voice_mki()
            }
        });
    }

    /// Counts as failed a packet that was counted as sent. False if it is not this hop's.
    pub(super) fn count_unsent(&mut self, unsent: &Unsent) -> bool {
        let session = self.rtp_session(self.kind_at(unsent.port));
        session.is_ok_and(|session| session.count_unsent(unsent))
    }

    /// Takes an empty datagram, a STUN message, or bare RTP where only SRTP is media. `verifies`
    /// says that the call authenticates its media, so that nothing less moves the address.
    pub(super) fn receive_keepalive(
        &mut self,
        datagram: &Datagram,
        verifies: bool,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if self.cut_off {
            return Err(DropReason::KeyInactive);
        }
        let source = datagram.source;
        let kind = self.kind_at(datagram.port);
        let session = self.rtp_session(kind)?;
        let addresses = &session.addresses;
        if !addresses.is_far_host(source.ip()) {
            // Before any proof, a far end behind NAT cannot be told from a stranger.
            if !addresses.may_move() {
                return Err(DropReason::WrongSource);
            }
            context.stats.keepalives.add(1);
            return Ok(());
        }
        let may_latch = if verifies && !addresses.trusts_as_first(Channel::Media, source) {
            addresses.current(Channel::Media) == Some(source)
        } else {
            session.admits_media(source, Evidence::None, context)
        };
        session.count_keepalive(datagram, context);
        if may_latch && datagram.port == session.port(Channel::Media) {
            self.hear_media(kind, source, context);
        }
        Ok(())
    }

    /// Whether RTCP from this source is worth opening, on a port that is not the video's.
    pub(super) fn admits_rtcp(&self, datagram: &Datagram, context: &Context) -> bool {
        self.audio
            .admits_rtcp(datagram, self.keys.is_clear(), context)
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
        let is_far_end = self.audio.addresses.is_far_end(datagram.source);
        let (compound, is_proof) = self.open_rtcp(datagram, is_far_end, plain, context)?;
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
        let video = self.rtp_session(MediaKind::Video)?;
        if !video.admits_rtcp(datagram, is_clear, context) {
            return Err(DropReason::WrongSource);
        }
        let is_far_end = video.addresses.is_far_end(datagram.source);
        let (compound, is_proof) = self.open_rtcp(datagram, is_far_end, plain, context)?;
        // Control messages belong on the control channel, and prove nothing about this stream.
        if compound.has_control() {
            return Err(DropReason::Unexpected);
        }
        self.rtp_session(MediaKind::Video)?.count_rtcp(datagram);
        self.hear_report(MediaKind::Video, datagram, is_proof, context);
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
        if !has_control || datagram.port != self.port(Channel::Floor) {
            return self.hear_report(MediaKind::Audio, datagram, is_proof, context);
        }
        let source = datagram.source;
        let now = context.moment;
        if is_proof || self.audio.addresses.trusts_as_first(Channel::Floor, source) {
            for kind in [MediaKind::Audio, MediaKind::Video] {
                self.latch(kind, context, |it| it.hear_floor(source, now));
            }
        }
    }

    fn hear_report(
        &mut self,
        kind: MediaKind,
        datagram: &Datagram,
        is_proof: bool,
        context: &mut Context,
    ) {
        let source = datagram.source;
        let now = context.moment;
        let Ok(session) = self.rtp_session(kind) else {
            return;
        };
        if !is_proof && !session.addresses.trusts_as_first(Channel::Report, source) {
            return;
        }
        if datagram.port == session.port(Channel::Media) {
            self.latch(kind, context, |it| {
                it.hear_report_at_media_port(source, now)
            });
        } else if datagram.port == session.port(Channel::Report) {
            self.latch(kind, context, |it| it.hear_report(source));
        }
    }

    /// Records an authentic packet against replay, unless its talker may not send from `source`.
    #[inline]
    pub(super) fn commit_media(
        &mut self,
        kind: MediaKind,
        ssrc: Ssrc,
        verified: &Verified,
        source: SocketAddr,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let evidence = self.sender.evidence_of(verified.talker);
        if !self
            .rtp_session(kind)?
            .admits_media(source, evidence, context)
        {
            return Err(DropReason::WrongSource);
        }
        self.streams.commit(
            verified.talker,
            ssrc,
            verified.index,
            context.moment,
            context.spare_streams,
        )?;
        self.dirty = true;
        if verified.freshness == Freshness::Newest && !self.sender.is_echo(verified.talker) {
            self.hear_media(kind, source, context);
        }
        Ok(())
    }

    /// Takes note of the source of a media packet that is allowed to move the far end.
    #[inline]
    pub(super) fn hear_media(
        &mut self,
        kind: MediaKind,
        source: SocketAddr,
        context: &mut Context,
    ) {
        // Most hops cannot move, and are spared the call. That holds for both sessions or for neither.
        if self.audio.addresses.may_move() {
            let now = context.moment;
            self.latch(kind, context, |addresses| addresses.hear_media(source, now));
        }
    }

    #[inline]
    pub(super) fn send_media(&mut self, packet: &[u8], context: &mut Context) {
        self.audio
            .send_media(self.place, self.cut_off, packet, context);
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
        let on_hold = channel != Channel::Floor && !self.audio.sends_reports();
        if buffer.is_empty() || self.interworks || on_hold {
            return Ok(());
        }
        if self.audio.addresses.current(channel).is_none() {
            return Err(DropReason::NoAddress);
        }
        self.protect(&mut buffer, context)?;
        self.transmit_control(&buffer, channel, context);
        Ok(())
    }

    /// Sends a packet of the video stream.
    #[inline]
    pub(super) fn send_video(&mut self, packet: &[u8], context: &mut Context) {
        if let Some(video) = &mut self.video {
            video
                .session
                .send_media(self.place, self.cut_off, packet, context);
        }
    }

    /// Sends RTCP packets about the video stream as one datagram, under the hop's own SSRC and key.
    pub(super) fn send_video_report<'a>(
        &mut self,
        packets: impl IntoIterator<Item = &'a [u8]>,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if !self
            .video
            .as_ref()
            .is_some_and(|it| it.session.sends_reports())
        {
            return Ok(());
        }
        let mut buffer = PacketBuffer::new();
        header_ssrc::stamp(packets, self.ssrc, &mut buffer)?;
        self.protect(&mut buffer, context)?;
        if let Some(video) = &mut self.video {
            video
                .session
                .send_rtcp(self.place, Channel::Report, &buffer, context);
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
        self.audio.send_rtcp(self.place, channel, datagram, context);
    }

    /// Sends a message of the gateway's own making.
    pub(super) fn originate(&mut self, message: &[u8], context: &mut Context) {
        if let Err(reason) = self.send_rtcp([message], Channel::Floor, context) {
            context.stats.unsent(reason).add(1);
        }
    }

    /// Whether something worth a checkpoint has changed since the last call.
    pub(super) fn take_dirty(&mut self) -> bool {
        std::mem::take(&mut self.dirty)
    }

    pub(super) fn checkpoint(&self) -> HopCheckpoint {
        let video_latch = self
            .video
            .as_ref()
            .and_then(|it| it.session.addresses.latch());
        HopCheckpoint {
            latch: self.audio.addresses.latch(),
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
        let cannot_prove = self.audio.addresses.may_move() && self.keys.have_forgotten();
        let forgotten = cannot_prove.then_some(HopWarning::StreamsForgotten);
        let is_blocked = self.ice.as_ref().is_some_and(|it| it.conflict.is_some());
        let blocked = is_blocked.then_some(HopWarning::IceConflict);
        let warnings = [conflict, forgotten, blocked, self.settings.warning]
            .into_iter()
            .flatten();
        HopStatus {
            media: self.audio.addresses.current(Channel::Media),
            floor: self.audio.addresses.current(Channel::Floor),
            rtcp: self.audio.addresses.current(Channel::Report),
            cut_off: self.cut_off,
            warnings: warnings.map(HopWarning::view).collect(),
            media_streams: self.streams.iter().count(),
            roc: self
                .streams
                .iter()
                .next()
                .map(|stream| stream.window.newest().roc().0),
            packets: self.audio.counters.into(),
            last_send_failure: self.audio.last_send_failure(),
            diagnosis: self.audio.diagnosis.view(),
            video: self
                .video
                .as_ref()
                .map(|video| Box::new(video.session.video_status())),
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

    /// Opens a datagram into `plain`. Also returns whether it proves its source.
    fn open_rtcp<'a>(
        &mut self,
        datagram: &Datagram,
        is_far_end: bool,
        plain: &'a mut PacketBuffer,
        context: &mut Context,
    ) -> Result<(Compound<'a>, bool), DropReason> {
        let is_proof = if self.keys.is_clear() {
            self.open_clear(datagram.bytes, plain)?;
            false
        } else {
            self.open_protected(datagram, is_far_end, plain, context)?
        };
        let compound = Compound::parse(plain).map_err(|_| DropReason::Malformed)?;
        Ok((compound, is_proof))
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
            maybe_forgotten: is_far_end || self.audio.addresses.current(Channel::Floor).is_none(),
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
    fn latch(&mut self, kind: MediaKind, context: &mut Context, step: impl FnOnce(&mut Addresses)) {
        let Some(session) = session_of(kind, &mut self.audio, &mut self.video) else {
            return;
        };
        let side = self.side;
        self.dirty |= session.addresses.follow(step, |channel, address| {
            let event = match (kind, channel) {
                (MediaKind::Audio, _) => CallEvent::Latched {
                    side,
                    channel,
                    address,
                },
                // The audio has reported this one.
                (MediaKind::Video, Channel::Floor) => return,
                (MediaKind::Video, _) => CallEvent::VideoLatched {
                    side,
                    channel,
                    address,
                },
            };
            context.event(Some(&self.leg), event);
        });
    }
}

/// Takes the two fields and not the hop, so that the caller can go on using the others.
#[inline]
fn session_of<'a>(
    kind: MediaKind,
    audio: &'a mut RtpSession,
    video: &'a mut Option<Box<Video>>,
) -> Option<&'a mut RtpSession> {
    match kind {
        MediaKind::Audio => Some(audio),
        MediaKind::Video => Some(&mut video.as_mut()?.session),
    }
}
