//! The transmission and reception control that simulated MCVideo clients and servers act out.

use std::time::Duration;

use super::{
    Args,
    args::Role,
    generator::{Call, End, Wire},
    tally::Tally,
};
use crate::{
    floor::{
        frame::Ssrc,
        mcvideo::{self, Coding, Field, MessageType},
    },
    lab::Error,
    net,
};

/// One member of a call transmits at a time, and all the others ask to receive it.
pub(super) struct TransmissionPlay {
    role: Role,
    contenders: usize,
}

impl TransmissionPlay {
    pub(super) fn new(args: &Args) -> Self {
        Self {
            role: args.role,
            contenders: match args.role {
                Role::Participating => 1,
                Role::Controlling => args.contenders.min(args.members),
            },
        }
    }

    pub(super) fn contend(
        &self,
        call: &mut Call,
        wire: &mut Wire,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        call.floor.released = None;
        call.floor.asked_at = Some(net::now().wall);
        let first = match self.role {
            Role::Participating => 0,
            Role::Controlling => call.floor.bursts,
        };
        let members = call.ends.len();
        for rank in 0..self.contenders {
            tally.floor.requests += 1;
            let end = &mut call.ends[(first + rank) % members];
            say(end, MessageType::Request, &[], wire)?;
        }
        Ok(())
    }

    pub(super) fn end_transmission(
        &self,
        call: &mut Call,
        wire: &mut Wire,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let Some(sender) = call.floor.sender.take() else {
            return self.contend(call, wire, tally);
        };
        call.floor.talker = None;
        call.floor.receivers = 0;
        call.floor.released = Some(sender);
        say(&mut call.ends[sender], MessageType::EndRequest, &[], wire)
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
        for message in mcvideo::messages(rtcp) {
            tally.floor.messages_received += 1;
            let own = &mut call.ends[end];
            match message.kind {
                MessageType::Request => say(own, MessageType::Granted, &[], wire)?,
                MessageType::Granted if call.floor.sender != Some(end) => {
                    tally.floor.granted += 1;
                    if let Some(asked) = call.floor.asked_at.take() {
                        tally.time_to_grant.record(arrived.saturating_sub(asked));
                    }
                    if self.role == Role::Controlling {
                        call.floor.sender = Some(end);
                        call.floor.receivers = 0;
                    }
                }
                MessageType::Rejected => tally.floor.denied += 1,
                MessageType::Notification => say(own, MessageType::ReceiveRequest, &[], wire)?,
                MessageType::ReceiveResponse if message.result() == Some(true) => {
                    let acknowledged = Field::MessageType(message.kind.code());
                    say(own, MessageType::Ack, &[acknowledged], wire)?;
                    call.floor.receivers += 1;
                    if call.floor.receivers + 1 == call.ends.len() {
                        call.floor.talker = call.floor.sender;
                    }
                }
                MessageType::Idle if call.floor.released == Some(end) => {
                    self.contend(call, wire, tally)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn say(end: &mut End, kind: MessageType, fields: &[Field], wire: &mut Wire) -> Result<(), Error> {
    let message = mcvideo::encode(kind, false, Ssrc::default(), Coding::default(), fields);
    wire.send_floor(end.floor, &end.control.seal(&message.unwrap_or_default())?);
    Ok(())
}
