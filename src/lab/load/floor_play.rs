//! The floor control that simulated handsets and servers act out.

use std::time::Duration;

use super::{
    Args,
    args::{Direction, Role},
    generator::{Call, End, Wire},
    tally::Tally,
    transmission_play::TransmissionPlay,
};
use crate::{
    floor::mcpt::{Field, FloorIndicator, MessageType},
    lab::{EMPTY_REPORT, Error, floor_message, floor_messages},
    net,
};

#[derive(Default)]
pub(super) struct FloorState {
    /// The end whose voice is being sent.
    pub talker: Option<usize>,
    /// The end that has released the floor and waits for Floor Idle.
    pub released: Option<usize>,
    /// When the floor was asked for, unless that needs a pre-emption.
    pub asked_at: Option<Duration>,
    pub bursts: usize,
    /// In an MCVideo call, the end that may transmit. It talks once all others receive it.
    pub sender: Option<usize>,
    pub receivers: usize,
}

pub(super) struct FloorPlay {
    role: Role,
    silent: bool,
    direction: Option<Direction>,
    contenders: usize,
    emergency_every: usize,
    /// Present if the calls are MCVideo calls.
    video: Option<TransmissionPlay>,
}

impl FloorPlay {
    pub(super) fn new(args: &Args) -> Self {
        Self {
            role: args.role,
            silent: args.no_floor_control,
            direction: args.direction,
            contenders: args.contenders.min(args.members),
            emergency_every: args.emergency_every,
            video: args.video.then(|| TransmissionPlay::new(args)),
        }
    }

    pub(super) fn start(
        &self,
        number: usize,
        call: &mut Call,
        wire: &mut Wire,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        match self.role {
            Role::Participating => {
                call.floor.talker = Some(
                    self.direction
                        .map_or(number % 2, |direction| direction as usize),
                )
            }
            Role::Controlling if self.silent => call.floor.talker = Some(0),
            Role::Controlling if call.floor.talker.is_none() => {
                call.floor.bursts = number;
                self.contend(call, wire, tally)?;
            }
            Role::Controlling => {}
        }
        Ok(())
    }

    pub(super) fn end_burst(
        &self,
        call: &mut Call,
        wire: &mut Wire,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        call.floor.bursts += 1;
        if let Some(end) = call.floor.talker.map(|talker| &mut call.ends[talker])
            && let Some((socket, to)) = end.rtcp
        {
            wire.send(socket, to, &end.control.seal(&EMPTY_REPORT)?);
        }
        if self.silent {
            return Ok(());
        }
        if let Some(video) = &self.video {
            return video.end_transmission(call, wire, tally);
        }
        match (self.role, call.floor.talker) {
            (Role::Participating, _) => {
                call.floor.asked_at = Some(net::now().wall);
                request(&mut call.ends[0], &[], wire, tally)
            }
            // An emergency talker cannot be pre-empted, so two emergencies never follow each other.
            (Role::Controlling, Some(talker))
                if self.emergency_every > 0
                    && call
                        .floor
                        .bursts
                        .is_multiple_of(self.emergency_every.max(2)) =>
            {
                let caller = (talker + 1) % call.ends.len();
                request(
                    &mut call.ends[caller],
                    &[Field::Indicator(FloorIndicator::EMERGENCY)],
                    wire,
                    tally,
                )
            }
            (Role::Controlling, Some(talker)) => {
                (call.floor.talker, call.floor.released) = (None, Some(talker));
                say(&mut call.ends[talker], MessageType::Release, &[], wire)
            }
            (Role::Controlling, None) => self.contend(call, wire, tally),
        }
    }

    pub(super) fn hear(
        &self,
        call: &mut Call,
        end: usize,
        rtcp: &[u8],
        arrived: Duration,
        wire: &mut Wire,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        if let Some(video) = &self.video {
            return video.hear(call, end, rtcp, arrived, wire, tally);
        }
        for message in floor_messages(rtcp) {
            tally.floor.messages_received += 1;
            match message.kind {
                MessageType::Request => say(
                    &mut call.ends[end],
                    MessageType::Granted,
                    &[Field::Duration(30), Field::Priority(0)],
                    wire,
                )?,
                // The server repeats a grant until it hears voice.
                MessageType::Granted
                    if self.role == Role::Controlling && call.floor.talker == Some(end) => {}
                MessageType::Granted => {
                    tally.floor.granted += 1;
                    call.floor.asked_at.take().into_iter().for_each(|asked| {
                        tally.time_to_grant.record(arrived.saturating_sub(asked))
                    });
                    if self.role == Role::Controlling {
                        call.floor.talker = Some(end);
                    }
                }
                MessageType::Deny => tally.floor.denied += 1,
                MessageType::Revoke => {
                    tally.floor.preempted +=
                        u64::from(call.floor.talker.take_if(|talker| *talker == end).is_some());
                    say(&mut call.ends[end], MessageType::Release, &[], wire)?;
                }
                MessageType::Idle if call.floor.released == Some(end) => {
                    self.contend(call, wire, tally)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn contend(&self, call: &mut Call, wire: &mut Wire, tally: &mut Tally) -> Result<(), Error> {
        if let Some(video) = &self.video {
            return video.contend(call, wire, tally);
        }
        (call.floor.released, call.floor.asked_at) = (None, Some(net::now().wall));
        let members = call.ends.len();
        (0..self.contenders).try_for_each(|rank| {
            request(
                &mut call.ends[(call.floor.bursts + rank) % members],
                &[],
                wire,
                tally,
            )
        })
    }
}

fn request(
    end: &mut End,
    fields: &[Field],
    wire: &mut Wire,
    tally: &mut Tally,
) -> Result<(), Error> {
    tally.floor.requests += 1;
    say(end, MessageType::Request, fields, wire)
}

fn say(end: &mut End, kind: MessageType, fields: &[Field], wire: &mut Wire) -> Result<(), Error> {
    wire.send_floor(end.floor, &end.control.seal(&floor_message(kind, fields))?);
    Ok(())
}
