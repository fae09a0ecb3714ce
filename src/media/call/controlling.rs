//! The controlling function: feeds the floor control server and fans media out (TS 24.380 6.3).

use std::time::Duration;

use super::{Call, fanout::Fanout};
use crate::{
    floor::{
        frame::{App, AppName, Compound},
        mcpt::Message,
        server::{self, MemberId, References, Server},
    },
    keys::Service,
    media::{Channel, DropReason, Name, bridge::NATIVE, context::Context, rate_limit::Rate},
    srtp::rtp::Header,
};

/// A floor message counts once more for each this many members, since all may get an answer.
pub(super) const MEMBERS_PER_COST: usize = 250;
/// However many servers hear of each, a leg may cause this many floor changes a second.
const LEAST_CHANGES_PER_S: u32 = 4;

/// What a dispatcher tells the floor control server to do.
#[derive(Clone, Debug)]
pub enum FloorCommand {
    Grant(Name),
    Revoke(Name),
    /// The leg's user has raised the call's urgency.
    Upgrade(Name),
    /// One of the above, for a member behind the partner on this leg.
    ForMember(Order, Name, References),
    ApplicationPaging,
}

/// What a command does to a participant.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    Grant,
    Revoke,
    Upgrade,
}

impl FloorCommand {
    /// An order for a leg, or for a member behind it.
    pub(crate) fn new(order: Order, leg: Name, member: Option<References>) -> Self {
        match (order, member) {
            (_, Some(member)) => Self::ForMember(order, leg, member),
            (Order::Grant, None) => Self::Grant(leg),
            (Order::Revoke, None) => Self::Revoke(leg),
            (Order::Upgrade, None) => Self::Upgrade(leg),
        }
    }

    /// What is ordered, and for whom. `None` for paging.
    pub(crate) fn order(&self) -> Option<(Order, &Name, Option<References>)> {
        match self {
            Self::Grant(leg) => Some((Order::Grant, leg, None)),
            Self::Revoke(leg) => Some((Order::Revoke, leg, None)),
            Self::Upgrade(leg) => Some((Order::Upgrade, leg, None)),
            Self::ForMember(order, leg, member) => Some((*order, leg, Some(*member))),
            Self::ApplicationPaging => None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error("there is no such call")]
    NoCall,
    #[error("the call has no leg named {0:?}")]
    NoLeg(Name),
    #[error("the leg {0:?} is cut off, because it has no usable key")]
    CutOff(Name),
    #[error("the gateway is not this call's floor control server")]
    NoFloorControl,
    #[error("the call has no MBMS bearer")]
    NoBearer,
    #[error("the bearer's MSCCK cannot be used now")]
    NotSent,
    #[error(transparent)]
    Floor(#[from] server::CommandError),
}

/// When a leg last asked for, got and lost the floor, on the clock of packet arrivals.
///
/// Floor control is served before media, so a message can overtake voice that reached the host
/// first. These times let such voice be judged by the floor as it stood on arrival.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FloorTimes {
    pub queued: Option<Duration>,
    pub granted: Duration,
    pub ended: Duration,
    /// The bursts under way. A partner may have several, and holds the floor until the last ends.
    bursts: u8,
}

impl FloorTimes {
    pub(super) fn start_burst(&mut self, at: Duration) {
        if self.bursts == 0 {
            self.granted = at;
        }
        self.bursts = self.bursts.saturating_add(1);
    }

    pub(super) fn end_burst(&mut self, at: Duration) {
        self.bursts = self.bursts.saturating_sub(1);
        if self.bursts == 0 {
            self.ended = at;
        }
    }

    /// `None` if the floor has not changed for this leg since the packet arrived.
    fn held_at(self, arrived: Duration, now: Duration) -> Option<bool> {
        // A change that lies in the future means that the clock was set back.
        let overtook = |change: Duration| arrived < change && change <= now;
        match (overtook(self.granted), overtook(self.ended)) {
            (false, false) => None,
            (true, true) => Some(self.bursts > 0),
            (_, ended) => Some(ended),
        }
    }
}

pub(crate) fn member(leg: usize) -> MemberId {
    MemberId(leg as u32)
}

/// The place of a member's leg, which for a partner's member is the partner's.
pub(crate) fn leg_of(member: MemberId) -> usize {
    member.leg().0 as usize
}

impl Call {
    /// Runs `action` on the floor control server, if the call has one.
    pub(crate) fn with_floor<T>(
        &mut self,
        context: &mut Context,
        action: impl FnOnce(&mut Server, &mut Fanout) -> T,
    ) -> Option<T> {
        let server = self.floor.as_mut()?;
        Some(action(
            server,
            &mut Fanout {
                legs: &mut self.legs,
                broadcast: self.broadcast.as_deref_mut(),
                bridge: self.bridge.as_deref_mut(),
                context,
            },
        ))
    }

    pub(crate) fn distribute_media(
        &mut self,
        from: usize,
        header: Header,
        is_voice: bool,
        packet: &[u8],
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let now = context.now;
        let talker = &mut self.legs[from];
        let per_talker = match self.service {
            Service::Mcptt => context.limits.talker_packets_per_s,
            Service::Mcvideo => context.limits.video_packets_per_s(),
        };
        let talkers = self
            .floor
            .as_ref()
            .map_or(0, |it| it.talkers_on(member(from)));
        let rate = Rate::per_second(per_talker.saturating_mul(talkers.max(1) as u32));
        if !talker.peer.audio.allowance.take(rate, 1, context.moment) {
            return Err(DropReason::RateLimited);
        }
        let held = context
            .arrived
            .and_then(|arrived| talker.floor_times.held_at(arrived, now.wall));
        // A console may stream all the time, and could not read a Floor Revoke.
        let may_intrude = !talker.peer.interworks;
        let permitted = self.with_floor(context, |server, fanout| match held {
            Some(held) => held,
            // An empty packet keeps a NAT binding open (RFC 6263) and is no attempt to talk.
            None if !is_voice => talkers > 0,
            None if !may_intrude && talkers == 0 => false,
            None => server.media(member(from), header.ssrc, now.instant, fanout),
        });
        if permitted == Some(false) {
            return if is_voice {
                Err(DropReason::NoFloor)
            } else {
                Ok(())
            };
        }

        let on_bearer = is_voice
            && self.broadcast.as_mut().is_some_and(|broadcast| {
                let own = self.bridge.as_mut().map_or(Ok(packet), |bridge| {
                    bridge.copy_for(NATIVE, packet, context)
                });
                own.is_ok_and(|own| {
                    broadcast.carry_voice(Header::parse(own).unwrap_or(header), own, context)
                })
            });
        let returns = is_voice
            && self
                .floor
                .as_ref()
                .is_some_and(|it| it.returns_voice(member(from)));
        for (index, leg) in &mut self.legs {
            let wanted = self
                .floor
                .as_ref()
                .is_none_or(|server| server.wants_media(member(index)));
            let wanted =
                wanted && leg.peer.audio.sends_media() && (is_voice || !leg.peer.interworks);
            if (index != from || returns) && wanted && !(on_bearer && leg.listening) {
                match self.bridge.as_mut().map_or(Ok(packet), |bridge| {
                    bridge.copy_for(leg.domain, packet, context)
                }) {
                    Ok(copy) => leg.peer.send_media(copy, context),
                    Err(reason) => context.stats.unsent(reason).add(1),
                }
            }
        }
        Ok(())
    }

    pub(crate) fn handle_rtcp(
        &mut self,
        from: usize,
        compound: Compound,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let (now, moment) = (context.now.instant, context.moment);
        let cost = (1 + self.legs.len() / MEMBERS_PER_COST) as u32;
        // A partner speaks for all its members.
        let senders = self
            .floor
            .as_ref()
            .map_or(0, |it| it.members_behind(member(from)));
        let per_sender = context.limits.floor_messages_per_s;
        let rate = Rate::per_second(per_sender.saturating_mul(senders.max(1) as u32));
        let within_rate = |call: &mut Self| {
            call.legs[from]
                .peer
                .control_allowance
                .take(rate, cost, moment)
        };
        // The datagram counts as refused only if none of its packets had any effect.
        let mut outcome = Err(DropReason::Unexpected);
        for app in compound
            .packets()
            .filter_map(App::parse)
            .filter(|app| app.name == AppName::FLOOR)
        {
            if !within_rate(self) {
                return outcome.or(Err(DropReason::RateLimited));
            }
            let Ok(message) = Message::decode(app) else {
                outcome = outcome.or(Err(DropReason::Malformed));
                continue;
            };
            if self.with_floor(context, |server, fanout| {
                server.receive(member(from), &message, now, fanout)
            }) == Some(true)
            {
                outcome = Ok(());
            }
            self.charge_for_fanout(from, context);
        }
        if compound.reports().next().is_none() {
            return outcome;
        }
        if !within_rate(self) {
            return outcome.or(Err(DropReason::RateLimited));
        }
        self.pass_report(from, compound, context);
        self.charge_for_fanout(from, context);
        Ok(())
    }

    /// Makes a leg pay for the SPK indexes that its message has spent, beyond the first.
    pub(super) fn charge_for_fanout(&mut self, from: usize, context: &mut Context) {
        let per_second = context.limits.floor_messages_per_s;
        let spent = std::mem::take(&mut context.sent_to_servers);
        let cost = spent
            .min(per_second / LEAST_CHANGES_PER_S)
            .saturating_sub(1);
        let allowance = &mut self.legs[from].peer.control_allowance;
        allowance.charge(Rate::per_second(per_second), cost, context.moment);
    }

    /// A talker's reports go to everyone and a listener's to the talkers. All to all would grow
    /// with the square of the group.
    fn pass_report(&mut self, from: usize, compound: Compound, context: &mut Context) {
        let talks = |leg| {
            self.floor
                .as_ref()
                .is_none_or(|server| server.talkers_on(member(leg)) > 0)
        };
        for (_, leg) in self
            .legs
            .iter_mut()
            .filter(|&(to, _)| to != from && (talks(from) || talks(to)))
        {
            if let Err(reason) = leg
                .peer
                .send_rtcp(compound.reports(), Channel::Report, context)
            {
                context.stats.unsent(reason).add(1);
            }
        }
    }

    pub(crate) fn execute(
        &mut self,
        command: &FloorCommand,
        context: &mut Context,
    ) -> Result<(), CommandError> {
        let Some((order, leg, references)) = command.order() else {
            let broadcast = self.broadcast.as_ref().ok_or(CommandError::NoBearer)?;
            return if broadcast.page(context) {
                Ok(())
            } else {
                Err(CommandError::NotSent)
            };
        };
        let index = self.leg_names.get(leg);
        let index = *index.ok_or_else(|| CommandError::NoLeg(leg.clone()))?;
        if self.legs[index].suspended.is_some() {
            return Err(CommandError::CutOff(leg.clone()));
        }
        let id = member(index);
        let now = context.now.instant;
        let outcome = self.with_floor(context, |server, fanout| {
            let id = match (references, order) {
                (Some(references), Order::Revoke) => server.known_member(id, references)?,
                (Some(references), _) => server.named_member(id, references)?,
                (None, _) => id,
            };
            match order {
                Order::Grant => server.grant(id, now, fanout),
                Order::Revoke => server.revoke(id, now, fanout),
                Order::Upgrade => server.upgrade(id, now, fanout),
            }
        });
        Ok(outcome.ok_or(CommandError::NoFloorControl)??)
    }
}
