//! A call whose output reads as a transcript.

use std::fmt::Write;
pub(super) use std::time::Duration;
use std::time::Instant;

pub(super) use crate::floor::frame::Ssrc;
use crate::floor::frame::{App, Encoded};
pub(super) use crate::floor::mcpt::*;
pub(super) use crate::floor::server::*;

pub(super) const A: MemberId = MemberId(0);
pub(super) const B: MemberId = MemberId(1);
pub(super) const C: MemberId = MemberId(2);
pub(super) const D: MemberId = MemberId(3);

pub(super) fn decode(packet: &[u8]) -> Message<'_> {
    Message::decode(App::parse(packet).unwrap()).unwrap()
}

/// The SSRC that a member is offered for its voice, and that [`Call::rtp`] sends with.
pub(super) fn allotted(id: MemberId) -> Ssrc {
    Ssrc(200 + id.0 % 1000)
}

/// A member that may use any priority, and queue.
pub(super) fn member(id: MemberId) -> Member {
    Member {
        user: Some(name(id).to_string().into()),
        priority: Some(255),
        queueing: true,
        may_raise_urgency: true,
        allotted_ssrc: Some(allotted(id)),
        ..Member::default()
    }
}

pub(super) fn talkers(talkers: Talkers) -> Policy {
    Policy {
        talkers,
        ..Policy::default()
    }
}

fn name(id: MemberId) -> char {
    char::from_u32(u32::from('A') + id.leg().0 % 26).unwrap()
}

#[derive(Default)]
pub(super) struct Log {
    /// Recipients, whether it was an announcement, and the message.
    pub messages: Vec<(Vec<MemberId>, bool, Encoded)>,
    pub events: Vec<Event>,
    /// For each event, the partner's member that it is about.
    pub members: Vec<Option<References>>,
}

impl Sink for Log {
    fn spare_details(&mut self) -> Box<crate::floor::server::Details> {
        Box::default()
    }

    fn send(&mut self, to: MemberId, message: &[u8]) {
        self.messages
            .push((vec![to], false, message.try_into().unwrap()));
    }

    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>) {
        self.messages
            .push((to.collect(), true, message.try_into().unwrap()));
    }

    fn event(&mut self, event: Event) {
        self.events.push(event);
        self.members.push(None);
    }

    fn partner_event(&mut self, event: Event, member: References) {
        self.events.push(event);
        self.members.push(Some(member));
    }
}

/// Each step forgets the output of the one before, and returns its own messages as a transcript:
/// `A:Granted [BC]:Taken(A)` is a unicast to A, then an announcement to B and C. `C#7` is the
/// member behind the partner C whose last reference is 7.
pub(super) struct Call {
    pub server: Server,
    pub now: Instant,
    pub log: Log,
}

impl Call {
    pub(super) fn empty(policy: Policy) -> Self {
        Self {
            server: Server::new(policy),
            now: Instant::now(),
            log: Log::default(),
        }
    }

    pub(super) fn with(policy: Policy, members: u32) -> Self {
        let mut call = Self::empty(policy);
        for id in (0..members).map(MemberId) {
            call.server.join(id, member(id));
        }
        call.settle();
        call
    }

    /// A, B and C, with the floor idle.
    pub(super) fn idle() -> Self {
        Self::with(Policy::default(), 3)
    }

    /// A has been granted the floor.
    pub(super) fn taken() -> Self {
        let mut call = Self::idle();
        call.request(A, 5);
        call
    }

    /// A is being revoked for B.
    pub(super) fn revoking() -> Self {
        let mut call = Self::taken();
        call.request(B, 200);
        call
    }

    pub(super) fn step<T>(
        &mut self,
        action: impl FnOnce(&mut Server, Instant, &mut Log) -> T,
    ) -> T {
        self.log = Log::default();
        action(&mut self.server, self.now, &mut self.log)
    }

    pub(super) fn settle(&mut self) -> String {
        self.step(Server::apply_joins);
        self.transcript()
    }

    pub(super) fn join(&mut self, id: MemberId, change: impl FnOnce(&mut Member)) -> String {
        let mut member = member(id);
        change(&mut member);
        self.server.join(id, member);
        self.settle()
    }

    pub(super) fn leave(&mut self, id: MemberId) -> String {
        self.step(|server, now, log| server.leave(id, now, log));
        self.transcript()
    }

    pub(super) fn configure(&mut self, policy: Policy) -> String {
        self.step(|server, now, log| server.configure(policy, now, log));
        self.transcript()
    }

    pub(super) fn order(
        &mut self,
        order: impl FnOnce(&mut Server, MemberId, Instant, &mut Log) -> Result<(), CommandError>,
        id: MemberId,
    ) -> Result<String, CommandError> {
        self.step(|server, now, log| order(server, id, now, log))?;
        Ok(self.transcript())
    }

    pub(super) fn send(
        &mut self,
        from: MemberId,
        kind: MessageType,
        ack: bool,
        fields: &[Field<'_>],
    ) -> String {
        let packet = encode(kind, ack, Ssrc(100 + from.0 % 100), fields).unwrap();
        let handled =
            self.step(|server, now, log| server.receive(from, &decode(&packet), now, log));
        self.transcript_after(if handled { "" } else { "discarded" })
    }

    pub(super) fn request(&mut self, from: MemberId, priority: u8) -> String {
        self.send(
            from,
            MessageType::Request,
            false,
            &[Field::Priority(priority)],
        )
    }

    pub(super) fn urgent(&mut self, from: MemberId, flag: FloorIndicator) -> String {
        self.send(from, MessageType::Request, false, &[Field::Indicator(flag)])
    }

    pub(super) fn release(&mut self, from: MemberId) -> String {
        self.send(from, MessageType::Release, false, &[])
    }

    pub(super) fn ack(&mut self, from: MemberId, of: MessageType) -> String {
        let fields = [Field::Source(Source::Client), Field::MessageType(of)];
        self.send(from, MessageType::Ack, false, &fields)
    }

    pub(super) fn rtp(&mut self, from: MemberId) -> String {
        self.rtp_with(from, allotted(from))
    }

    pub(super) fn rtp_with(&mut self, from: MemberId, ssrc: Ssrc) -> String {
        let forward = self.step(|server, now, log| server.media(from, ssrc, now, log));
        self.transcript_after(if forward { "forwarded" } else { "dropped" })
    }

    /// Ticks only at the deadlines that the server asks for.
    pub(super) fn wait(&mut self, millis: u64) -> String {
        self.log = Log::default();
        self.run(millis);
        self.transcript()
    }

    /// Sends a packet now and after each second.
    pub(super) fn talk(&mut self, from: MemberId, seconds: u64) -> String {
        self.rtp(from);
        for _ in 0..seconds {
            self.run(1000);
            self.server
                .media(from, allotted(from), self.now, &mut self.log);
        }
        self.transcript()
    }

    /// The last step's message at this index.
    pub(super) fn message(&self, index: usize) -> Message<'_> {
        decode(&self.log.messages[index].2)
    }

    pub(super) fn flags(&self, index: usize) -> u16 {
        self.message(index).indicator().unwrap().0
    }

    pub(super) fn queue(&self) -> String {
        self.server
            .queue()
            .map(|standing| name(standing.member))
            .collect()
    }

    pub(super) fn transcript(&self) -> String {
        self.transcript_after("")
    }

    fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while let Some(deadline) = self.server.next_deadline().filter(|&at| at <= end) {
            self.server.tick(deadline, &mut self.log);
        }
        self.now = end;
    }

    fn transcript_after(&self, verdict: &str) -> String {
        let mut text = verdict.to_owned();
        for (to, announced, packet) in &self.log.messages {
            let message = decode(packet);
            let names: String = to.iter().copied().map(name).collect();
            let to = if *announced {
                assert_eq!(message.track_info(), None, "an announcement for one member");
                format!("[{names}]")
            } else if to[0].is_behind_partner() {
                let references = message.track_info().unwrap().references;
                format!("{names}#{}", references.iter().last().unwrap())
            } else {
                names
            };
            write!(text, " {to}:{:?}", message.kind).unwrap();
            let detail = message.fields().find_map(|field| match field {
                Field::GrantedParty(user) | Field::User(user) => Some(user.to_owned()),
                Field::RejectCause(cause) => Some(cause.code.to_string()),
                Field::QueueInfo(info) => Some(info.position.0.to_string()),
                Field::CancelResult(result) => Some(result.0.to_string()),
                _ => None,
            });
            if let Some(detail) = detail {
                write!(text, "({detail})").unwrap();
            }
        }
        text.trim_start().replace("QueuePositionInfo", "Position")
    }
}
