//! A call's presence on an MBMS bearer or a 5G MBS session.

pub(super) mod dedup;

use std::{net::SocketAddr, time::Instant};

use super::{
    CallEvent, DropReason, MbmsPlan, PacketKind, SrtcpSender, context::Context,
    hop::header_ssrc::stamp,
};
use crate::{
    floor::{
        frame::{self, ACK_BIT, App},
        mcmc::{BearerMessage, Subchannel},
        mcpt::{Message, MessageType},
        mcvideo,
        server::Compat,
    },
    mbms::{Conversation, Signal, mb2u::InnerPacket},
    srtp::{PacketBuffer, rtp::Header},
};
use dedup::{FloorCopies, MessageIdentity, Verdict, VoiceCopies};

#[derive(Debug)]
pub(super) struct Broadcast {
    plan: MbmsPlan,
    conversation: Conversation,
    voice: VoiceCopies,
    /// Apart from voice, because a sender may use one SSRC for both. Only MCVideo has it.
    video: Option<Box<VoiceCopies>>,
    floor: FloorCopies,
    compat: Compat,
}

impl Broadcast {
    pub(super) fn new(plan: MbmsPlan) -> Self {
        Self {
            video: plan.profile.protocol.is_video().then(Box::default),
            plan,
            conversation: Conversation::default(),
            voice: VoiceCopies::default(),
            floor: FloorCopies::default(),
            compat: Compat::Current,
        }
    }

    /// Sets the form of the floor messages on the bearer. All listeners hear the same one, so it
    /// must be that of Release 13 while any of them reads no other.
    pub(super) fn set_compat(&mut self, compat: Compat) {
        self.compat = compat;
    }

    /// Keeps the subchannel if the handsets that were sent to it can still find the call there.
    pub(super) fn replan(&mut self, plan: MbmsPlan, context: &mut Context) {
        let keeps_lease = self
            .conversation
            .lease()
            .is_none_or(|lease| plan.bearer.pool.contains(lease));
        if !keeps_lease
            || plan.group != self.plan.group
            || plan.bearer.tmgi != self.plan.bearer.tmgi
            || plan.profile.protocol != self.plan.profile.protocol
        {
            self.end(context);
        }
        let earlier = self.video.take();
        if plan.profile.protocol.is_video() {
            self.video = Some(earlier.unwrap_or_default());
        }
        self.plan = plan;
    }

    /// Takes back the subchannel that the call had before a restart.
    pub(super) fn resume(&mut self, media: SocketAddr, context: &mut Context) {
        let bearer = &self.plan.bearer;
        if let Some(lease) = bearer.pool.take_if(|subchannel| subchannel.media == media) {
            let signal =
                self.conversation
                    .activity(&self.plan.profile.timers, context.now.instant, || {
                        Some(lease)
                    });
            self.act(None, signal, context);
        }
    }

    pub(super) fn subchannel(&self) -> Option<Subchannel> {
        self.conversation.subchannel()
    }

    /// Offers a voice packet. True if listeners have it from the bearer, now or as an earlier copy.
    pub(super) fn carry_voice(
        &mut self,
        header: Header,
        packet: &[u8],
        context: &mut Context,
    ) -> bool {
        let Some(subchannel) = self.activity(context) else {
            return false;
        };
        if self.voice.is_first(header, context.now.instant) {
            self.emit(subchannel.media, PacketKind::MbmsMedia, packet, context);
        }
        true
    }

    /// Offers a video packet, with the same result.
    pub(super) fn carry_video(
        &mut self,
        header: Header,
        packet: &[u8],
        context: &mut Context,
    ) -> bool {
        let Some(subchannel) = self.activity(context) else {
            return false;
        };
        let Some(copies) = &mut self.video else {
            return false;
        };
        if copies.is_first(header, context.now.instant) {
            self.emit(subchannel.video(), PacketKind::MbmsMedia, packet, context);
        }
        true
    }

    /// Offers an MCVideo message, with the same result. Most kinds are for unicast only (TS 24.581
    /// 6.4.2).
    pub(super) fn carry_transmission_control(
        &mut self,
        kind: mcvideo::MessageType,
        packet: &[u8],
        context: &mut Context,
    ) -> bool {
        if kind == mcvideo::MessageType::EndNotify {
            self.end_transmission();
        }
        let belongs = match kind {
            mcvideo::MessageType::Notification => true,
            mcvideo::MessageType::Idle => self.subchannel().is_some(),
            _ => false,
        };
        if !belongs || !self.plan.profile.protocol.is_video() {
            return false;
        }
        App::parse(packet).is_some_and(|app| {
            let identity = MessageIdentity::of_transmission_control(app, packet);
            self.carry_control(identity, packet, context)
        })
    }

    /// A transmission has ended, so the same Notification as before is no copy from now on.
    pub(super) fn end_transmission(&mut self) {
        self.floor.forget_unnumbered();
    }

    /// Offers a floor message, with the same result. Most kinds are for unicast only (6.4.2).
    pub(super) fn carry_floor(
        &mut self,
        message: &Message,
        packet: &[u8],
        context: &mut Context,
    ) -> bool {
        let belongs = match message.kind {
            MessageType::Taken => true,
            MessageType::Idle | MessageType::ReleaseMultiTalker => self.subchannel().is_some(),
            _ => false,
        };
        if !belongs {
            return false;
        }
        // Floor Release Multi Talker has no Release 13 form. The other listeners need it, and a
        // Release 13 client ignores a type that it does not know (8.1.4).
        let rewritten = match self.compat {
            Compat::Current => None,
            Compat::Release13 => message.for_release13(),
        };
        let identity = MessageIdentity::of(message, packet);
        self.carry_control(identity, rewritten.as_deref().unwrap_or(packet), context)
    }

    fn carry_control(
        &mut self,
        identity: MessageIdentity,
        packet: &[u8],
        context: &mut Context,
    ) -> bool {
        let Some(subchannel) = self.activity(context) else {
            return false;
        };
        match self.floor.judge(identity, context.now.instant) {
            Verdict::New => {}
            Verdict::Redundant => return true,
            Verdict::OutOfSequence => return false,
        }
        let sent = self.protect_and_emit(
            packet,
            &self.plan.floor_key,
            subchannel.control(self.plan.profile.protocol),
            PacketKind::MbmsFloor,
            context,
        );
        if sent {
            self.floor.record(identity, context.now.instant);
        }
        sent
    }

    pub(super) fn page(&self, context: &mut Context) -> bool {
        self.signal(Signal::Page, context)
    }

    pub(super) fn tick(&mut self, has_listeners: bool, context: &mut Context) {
        let before = self.subchannel();
        let signal = self.conversation.tick(
            &self.plan.profile.timers,
            context.now.instant,
            has_listeners,
        );
        self.act(before, signal, context);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.conversation.next_deadline()
    }

    pub(super) fn end(&mut self, context: &mut Context) {
        let before = self.subchannel();
        let signal = self.conversation.end();
        self.act(before, signal, context);
    }

    fn activity(&mut self, context: &mut Context) -> Option<Subchannel> {
        let before = self.subchannel();
        // Without the MSCCK nobody could be told where to listen.
        if before.is_none()
            && !self
                .plan
                .control_key
                .live
                .is_active(context.now.unix_millis())
        {
            return None;
        }
        let bearer = &self.plan.bearer;
        let signal =
            self.conversation
                .activity(&self.plan.profile.timers, context.now.instant, || {
                    bearer.pool.take()
                });
        self.act(before, signal, context);
        self.subchannel()
    }

    /// Sends what the conversation asks for, and reports how its subchannel has changed.
    fn act(&mut self, before: Option<Subchannel>, signal: Option<Signal>, context: &mut Context) {
        let sent = signal.is_none_or(|signal| self.signal(signal, context));
        if !sent && matches!(signal, Some(Signal::Map(_))) {
            // Listeners that cannot be told of the subchannel are better off on unicast.
            self.conversation.end();
        }
        match (before, self.subchannel()) {
            (None, Some(subchannel)) => context.event(None, CallEvent::Mapped(subchannel)),
            (Some(subchannel), None) => context.event(None, CallEvent::Unmapped(subchannel)),
            _ if signal == Some(Signal::Page) => context.event(None, CallEvent::NoSubchannel),
            _ => {}
        }
    }

    fn signal(&self, signal: Signal, context: &mut Context) -> bool {
        let bearer = &self.plan.bearer;
        let profile = &self.plan.profile;
        let mapping = |subchannel| profile.mapping(subchannel, self.plan.ssrc);
        let (message, to) = match signal {
            Signal::Map(subchannel) => (
                BearerMessage::Map(&bearer.tmgi, mapping(subchannel)),
                bearer.control,
            ),
            Signal::Unmap(subchannel) => (
                BearerMessage::Unmap(&bearer.tmgi, mapping(subchannel)),
                subchannel.control(profile.protocol),
            ),
            Signal::Page => (BearerMessage::Paging, bearer.control),
        };
        let encoded = message.encode(profile.protocol, &self.plan.group, frame::Ssrc::default());
        encoded.is_ok_and(|packet| {
            self.protect_and_emit(
                &packet,
                &self.plan.control_key,
                to,
                PacketKind::MbmsControl,
                context,
            )
        })
    }

    fn protect_and_emit(
        &self,
        packet: &[u8],
        key: &SrtcpSender,
        to: SocketAddr,
        stream: PacketKind,
        context: &mut Context,
    ) -> bool {
        let mut buffer = PacketBuffer::new();
        let sealed = stamp([packet], self.plan.ssrc, &mut buffer).and_then(|()| {
            // Nobody answers a broadcast (10.2.3.2).
            *buffer.first_mut().ok_or(DropReason::Malformed)? &= !ACK_BIT;
            key.seal(&mut buffer, context)
        });
        match sealed {
            Ok(()) => self.emit(to, stream, &buffer, context),
            Err(reason) => context.stats.unsent(reason).add(1),
        }
        sealed.is_ok()
    }

    fn emit(
        &self,
        destination: SocketAddr,
        stream: PacketKind,
        packet: &[u8],
        context: &mut Context,
    ) {
        let (bearer, port) = (&self.plan.bearer, self.plan.port);
        let Some(bm_sc) = bearer.mb2u else {
            return context.out.send(port, destination, stream, &[packet]);
        };
        let inner = InnerPacket {
            source: SocketAddr::new(bearer.source, port.0),
            destination,
            traffic_class: context.limits.traffic_class,
            ttl: context.limits.multicast_ttl,
        };
        match inner.headers(packet) {
            Some(headers) => context.out.send(port, bm_sc, stream, &[&headers, packet]),
            None => context.stats.unsent(DropReason::TooLarge).add(1),
        }
    }
}
