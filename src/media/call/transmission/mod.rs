//! The controlling function of an MCVideo call: feeds the transmission control server, and sends
//! each transmission to its receivers (TS 24.581 6.3).

mod outlet;
mod state;

use std::time::Duration;

use foldhash::HashMap;
use slab::Slab;

use super::{
    Call,
    controlling::{MEMBERS_PER_COST, member},
    leg::Leg,
};
use crate::{
    floor::{
        frame::{App, Compound},
        mcvideo::{Message, MessageType},
        server::{self, MemberId},
        transmission::{MediaError, Member, Packet, Policy, Server, Ssrcs},
    },
    media::{
        Channel, CommandError, DropReason, FloorCommand, MediaKind,
        bridge::{Bridge, NATIVE},
        broadcast::Broadcast,
        context::Context,
        rate_limit::Rate,
    },
    srtp::rtp::Header,
};
use outlet::Outlet;
pub(crate) use state::{TransmissionStatus, TransmissionsCheckpoint};

/// A call's transmission control server, and what the call keeps beside it.
#[derive(Debug)]
pub(crate) struct TransmissionControl {
    pub server: Server,
    /// By leg, the members that have no place in the server while their hops are cut off.
    suspended: HashMap<usize, Member>,
    /// Present if the transmission that ended last did so at its sender's request.
    last_release: Option<Release>,
}

/// Control messages are served before media, so an End Request can overtake packets that reached
/// the host first. They still belong to the transmission.
#[derive(Clone, Copy, Debug)]
struct Release {
    sender: MemberId,
    arrived: Duration,
}

impl TransmissionControl {
    /// Adds a leg to the server, or updates it.
    pub(super) fn join(&mut self, index: usize, leg: &Leg, negotiated: &server::Member) {
        let video = leg.peer.video.as_deref();
        // An update is never an implicit request, though the server has lost the member.
        let is_update = self.suspended.remove(&index).is_some();
        let takes_video = video.is_some_and(|video| video.session.is_wanted());
        let audio_ssrc = negotiated.audio_ssrc.or(negotiated.allotted_ssrc);
        let participant = Member {
            user: negotiated.user.clone(),
            priority: negotiated.priority,
            queueing: negotiated.queueing,
            receive_only: negotiated.receive_only,
            send_only: leg.peer.audio.only_sends() && !takes_video,
            privacy: negotiated.privacy,
            originator: negotiated.originator,
            may_raise_urgency: negotiated.may_raise_urgency,
            implicit_request: negotiated.implicit_request && !is_update,
            passive: negotiated.passive,
            unreachable: leg.peer.audio.addresses.current(Channel::Floor).is_none(),
            ssrcs: Ssrcs {
                audio: audio_ssrc.unwrap_or_default(),
                video: video.and_then(|it| it.media_ssrc).unwrap_or_default(),
            },
        };
        self.server.join(member(index), participant);
    }

    /// Whether a packet came before the End Request with which its sender has just ended.
    fn was_overtaken(&self, sender: MemberId, context: &Context) -> bool {
        let found = self.last_release.zip(context.arrived);
        found.is_some_and(|(release, arrived)| {
            // A release that lies in the future means that the clock was set back.
            release.sender == sender
                && arrived < release.arrived
                && release.arrived <= context.now.wall
        })
    }
}

impl Call {
    /// Runs `action` on the transmission control server, if the call has one.
    pub(super) fn with_transmissions<T>(
        &mut self,
        context: &mut Context,
        action: impl FnOnce(&mut Server, &mut Outlet) -> T,
    ) -> Option<T> {
        let control = self.transmissions.as_deref_mut()?;
        let mut outlet = Outlet {
            legs: &mut self.legs,
            broadcast: self.broadcast.as_deref_mut(),
            bridge: self.bridge.as_deref_mut(),
            senders: control.server.transmissions().len(),
            last_release: &mut control.last_release,
            context,
        };
        Some(action(&mut control.server, &mut outlet))
    }

    /// Starts, changes or stops the server.
    pub(super) fn replan_transmissions(&mut self, policy: Option<Policy>, context: &mut Context) {
        let now = context.now.instant;
        match policy {
            Some(policy) if self.transmissions.is_some() => {
                self.with_transmissions(context, |server, out| server.configure(policy, now, out));
            }
            Some(policy) => {
                self.transmissions = Some(Box::new(TransmissionControl {
                    server: Server::new(policy),
                    suspended: HashMap::default(),
                    last_release: None,
                }));
            }
            None => self.transmissions = None,
        }
    }

    pub(super) fn settle_transmissions(&mut self, context: &mut Context) {
        let now = context.now.instant;
        self.with_transmissions(context, |server, out| server.apply_joins(now, out));
    }

    /// Takes a leg out of the server, and returns what it had joined with.
    pub(super) fn leave_transmissions(
        &mut self,
        index: usize,
        context: &mut Context,
    ) -> Option<Member> {
        let control = self.transmissions.as_mut()?;
        let present = control.server.member(member(index)).cloned();
        let joined = present.or(control.suspended.remove(&index));
        control
            .last_release
            .take_if(|it| it.sender == member(index));
        let now = context.now.instant;
        self.with_transmissions(context, |server, out| server.leave(member(index), now, out));
        joined
    }

    /// Suspends a leg whose hop is cut off, and takes it back once the hop has a key again.
    pub(super) fn review_transmitter(&mut self, index: usize, context: &mut Context) {
        if self.legs[index].peer.is_cut_off() {
            let joined = self.leave_transmissions(index, context);
            if let Some((control, mut joined)) = self.transmissions.as_mut().zip(joined) {
                joined.implicit_request = false;
                control.suspended.insert(index, joined);
            }
        } else if let Some(control) = &mut self.transmissions
            && let Some(joined) = control.suspended.remove(&index)
        {
            control.server.join(member(index), joined);
        }
    }

    /// Sends a packet of either stream to those who receive its sender.
    // Kept out of line, so that MCPTT's voice does not pay for it.
    #[inline(never)]
    pub(super) fn distribute_transmission(
        &mut self,
        from: usize,
        kind: MediaKind,
        has_payload: bool,
        packet: &[u8],
        context: &mut Context,
    ) -> Result<(), DropReason> {
        // The video stream has an allowance of its own. A hop without one may have video here.
        let rate = Rate::per_second(context.limits.video_packets_per_s());
        let allowance = &mut self.legs[from].peer.audio.allowance;
        if kind == MediaKind::Audio && !allowance.take(rate, 1, context.moment) {
            return Err(DropReason::RateLimited);
        }
        let header = Header::parse(packet)?;
        let sender = member(from);
        let control = self.transmissions.as_deref();
        let mut slot = None;
        if !has_payload {
            // An empty packet keeps a NAT binding open (RFC 6263) and is no attempt to transmit. A
            // sender's is passed on, because a very short payload can look like none.
            slot = control.and_then(|it| it.server.slot_of(sender));
            if slot.is_none() {
                return Ok(());
            }
        } else if !control.is_some_and(|it| it.was_overtaken(sender, context)) {
            let now = context.now.instant;
            let heard = Packet {
                ssrc: header.ssrc,
                is_video: kind == MediaKind::Video,
            };
            let verdict = self
                .with_transmissions(context, |server, out| server.media(sender, heard, now, out));
            slot = verdict.transpose().map_err(|error| match error {
                MediaError::NoPermission => DropReason::NoFloor,
                MediaError::ForeignSsrc => DropReason::WrongSsrc,
            })?;
        }
        let server = &self
            .transmissions
            .as_ref()
            .ok_or(DropReason::Unexpected)?
            .server;
        let mut copies = Copies {
            legs: &mut self.legs,
            broadcast: self.broadcast.as_deref_mut(),
            bridge: self.bridge.as_deref_mut(),
            kind,
            has_payload,
            packet,
        };
        match slot {
            Some(slot) => copies.send(server.receivers(slot), context),
            None => copies.send(server.last_receivers(), context),
        }
        Ok(())
    }

    /// Takes RTCP from a leg's control channel or its audio stream.
    pub(super) fn handle_transmission_rtcp(
        &mut self,
        from: usize,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let now = context.now.instant;
        // The datagram counts as refused only if none of its packets had any effect.
        let mut outcome = Err(DropReason::Unexpected);
        let apps = compound.packets().filter_map(App::parse);
        for app in apps.filter(|app| MessageType::has_name(app.name)) {
            if !self.takes_control_message(from, context) {
                return outcome.or(Err(DropReason::RateLimited));
            }
            let Ok(message) = Message::decode(app) else {
                outcome = outcome.or(Err(DropReason::Malformed));
                continue;
            };
            let receive = |server: &mut Server, out: &mut Outlet| {
                server.receive(member(from), &message, now, out)
            };
            if self.with_transmissions(context, receive) == Some(true) {
                outcome = Ok(());
            }
            self.charge_for_fanout(from, context);
        }
        if compound.reports().next().is_none() {
            return outcome;
        }
        if !self.takes_control_message(from, context) {
            return outcome.or(Err(DropReason::RateLimited));
        }
        self.pass_transmission_report(from, MediaKind::Audio, compound, context);
        Ok(())
    }

    /// A sender's reports go to its receivers, and a receiver's, with its requests for a key frame,
    /// to the senders that it receives. Without a server, everyone receives everyone.
    pub(super) fn pass_transmission_report(
        &mut self,
        from: usize,
        kind: MediaKind,
        compound: Compound,
        context: &mut Context,
    ) {
        let server = self.transmissions.as_ref().map(|control| &control.server);
        let receives = |receiver, sender| {
            server.is_none_or(|server| server.receives_from(member(receiver), member(sender)))
        };
        for (to, leg) in &mut self.legs {
            if to == from || !(receives(to, from) || receives(from, to)) {
                continue;
            }
            let reports = compound.reports();
            let sent = match kind {
                MediaKind::Audio => leg.peer.send_rtcp(reports, Channel::Report, context),
                MediaKind::Video => leg.peer.send_video_report(reports, context),
            };
            if let Err(reason) = sent {
                context.stats.unsent(reason).add(1);
            }
        }
        self.charge_for_fanout(from, context);
    }

    /// `None` unless the command is one for this call's transmission control server.
    pub(crate) fn command_transmissions(
        &mut self,
        command: &FloorCommand,
        context: &mut Context,
    ) -> Option<Result<(), CommandError>> {
        let control = self.transmissions.as_ref()?;
        let (FloorCommand::Grant(leg) | FloorCommand::Revoke(leg) | FloorCommand::Upgrade(leg)) =
            command
        else {
            return None;
        };
        let Some(&index) = self.leg_names.get(leg) else {
            return Some(Err(CommandError::NoLeg(leg.clone())));
        };
        if control.suspended.contains_key(&index) {
            return Some(Err(CommandError::CutOff(leg.clone())));
        }
        let id = member(index);
        let now = context.now.instant;
        let outcome = self.with_transmissions(context, |server, out| match command {
            FloorCommand::Grant(_) => server.grant(id, now, out),
            FloorCommand::Revoke(_) => server.revoke(id, now, out),
            _ => server.upgrade(id, now, out),
        });
        Some(outcome?.map_err(CommandError::from))
    }

    fn takes_control_message(&mut self, from: usize, context: &Context) -> bool {
        let cost = (1 + self.legs.len() / MEMBERS_PER_COST) as u32;
        let rate = Rate::per_second(context.limits.floor_messages_per_s);
        let allowance = &mut self.legs[from].peer.control_allowance;
        allowance.take(rate, cost, context.moment)
    }
}

/// One packet on its way to its receivers.
struct Copies<'a> {
    legs: &'a mut Slab<Leg>,
    broadcast: Option<&'a mut Broadcast>,
    bridge: Option<&'a mut Bridge>,
    kind: MediaKind,
    has_payload: bool,
    packet: &'a [u8],
}

impl Copies<'_> {
    fn send(&mut self, receivers: impl Iterator<Item = MemberId>, context: &mut Context) {
        // The bearer carries only what one of its listeners receives.
        let mut on_bearer = None;
        for id in receivers {
            let index = id.0 as usize;
            let listens = self.legs.get(index).is_some_and(|leg| leg.listening);
            if listens
                && self.has_payload
                && *on_bearer.get_or_insert_with(|| self.send_on_bearer(context))
            {
                continue;
            }
            let Some(leg) = self.legs.get_mut(index) else {
                continue;
            };
            if leg.peer.interworks && !self.has_payload {
                continue;
            }
            match (self.kind, &mut self.bridge) {
                (MediaKind::Video, _) => leg.peer.send_video(self.packet, context),
                (MediaKind::Audio, None) => leg.peer.send_media(self.packet, context),
                (MediaKind::Audio, Some(_)) if !leg.peer.audio.sends_media() => {}
                (MediaKind::Audio, Some(bridge)) => {
                    match bridge.copy_for(leg.domain, self.packet, context) {
                        Ok(copy) => leg.peer.send_media(copy, context),
                        Err(reason) => context.stats.unsent(reason).add(1),
                    }
                }
            }
        }
    }

    /// Returns whether the legs that listen to the bearer have the packet from there.
    fn send_on_bearer(&mut self, context: &mut Context) -> bool {
        let Some(broadcast) = &mut self.broadcast else {
            return false;
        };
        if self.kind == MediaKind::Video {
            let header = Header::parse(self.packet);
            return header.is_ok_and(|it| broadcast.carry_video(it, self.packet, context));
        }
        let native = match &mut self.bridge {
            Some(bridge) => bridge.copy_for(NATIVE, self.packet, context),
            None => Ok(self.packet),
        };
        native.is_ok_and(|packet| {
            Header::parse(packet).is_ok_and(|it| broadcast.carry_voice(it, packet, context))
        })
    }
}
