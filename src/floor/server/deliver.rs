//! Gets a message to its members: in the form that each can read, and again if it is to be
//! acknowledged.

use std::time::Instant;

use super::timer::Timer;
use super::{Compat, MemberId, Server, Sink};
use crate::floor::frame::{App, Encoded};
use crate::floor::mcpt::{Message, MessageType};

impl Server {
    /// Sends a message that needs no repeat, or whose repeats have a timer of their own.
    pub(super) fn send_once(&self, to: MemberId, message: &[u8], sink: &mut impl Sink) {
        if self.compat(to) == Compat::Current {
            sink.send(to, message);
        } else if let Some(message) = for_release13(message) {
            sink.send(to, &message);
        }
    }

    /// Sends a message, and keeps it for repeats if it asks for a Floor Ack.
    pub(super) fn send_reliably(
        &mut self,
        to: MemberId,
        message: Encoded,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let readable = match self.compat(to) {
            Compat::Current => Some(message),
            Compat::Release13 => for_release13(&message),
        };
        let Some(message) = readable else {
            return;
        };
        sink.send(to, &message);
        let can_answer = self
            .roster
            .get(to)
            .is_some_and(|participant| !participant.member.passive);
        if self.policy.request_acks
            && can_answer
            && let Some(kind) = decode(&message).map(|decoded| decoded.kind)
        {
            let timer = Timer::started(now, self.policy.timers.t20);
            self.retransmissions.insert(to, kind, message, timer);
        }
    }

    /// Repeats the unacknowledged messages that are due.
    pub(super) fn retransmit(&mut self, now: Instant, sink: &mut impl Sink) {
        let mut retransmissions = std::mem::take(&mut self.retransmissions);
        retransmissions.tick(now, &self.policy.timers, |pending| {
            if pending.kind == MessageType::Taken {
                self.name_talkers(self.talkers.last(), sink);
            }
            sink.send(pending.to, &pending.message);
        });
        self.retransmissions = retransmissions;
    }

    /// Tells the whole call, but for `except`, of a change in the floor's state.
    pub(super) fn announce(
        &mut self,
        message: &[u8],
        except: Option<MemberId>,
        sink: &mut impl Sink,
    ) {
        self.retransmissions.cancel_states();
        if !self.roster.any_release13(self.policy.compat) {
            sink.release13_members(std::iter::empty());
            sink.announce(message, self.roster.audience(except));
            return;
        }
        sink.release13_members(self.audience(Compat::Release13, None));
        sink.announce(message, self.audience(Compat::Current, except));
        if let Some(message) = for_release13(message) {
            sink.announce(&message, self.audience(Compat::Release13, except));
        }
    }

    /// The members that get an announcement in the form for `compat`.
    pub(super) fn audience(
        &self,
        compat: Compat,
        except: Option<MemberId>,
    ) -> impl Iterator<Item = MemberId> {
        let everyone = self.roster.audience(except);
        everyone.filter(move |&id| self.compat(id) == compat)
    }
}

fn decode(message: &[u8]) -> Option<Message<'_>> {
    Message::decode(App::parse(message)?).ok()
}

fn for_release13(message: &[u8]) -> Option<Encoded> {
    decode(message)?.for_release13()
}
