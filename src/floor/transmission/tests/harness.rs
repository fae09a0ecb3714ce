//! A call whose output reads like `0:Granted 1:Notification(OnRequest)`.

use std::time::{Duration, Instant};

pub(super) use crate::floor::{
    frame::{Encoded, Ssrc},
    mcpt::{self, FloorIndicator},
    mcvideo::{self, Coding, Field, Message, MessageType, MessageType::*},
    server::{CommandError, MemberId, ReleaseReason, Urgency},
    transmission::{
        Event, KeyFrameRequest, MediaError, Member, Packet, Policy, ReceptionEvent, Server, Sink,
        Ssrcs, Stored, StoredTransmission,
    },
};

pub(super) const PREEMPTIVE: Field = Field::Common(mcpt::Field::Priority(200));
pub(super) const EMERGENCY: Field =
    Field::Common(mcpt::Field::Indicator(FloorIndicator::EMERGENCY));

/// Everything that the server has put out.
#[derive(Default)]
pub(super) struct Recorder {
    pub sent: Vec<(MemberId, Vec<u8>)>,
    pub events: Vec<Event>,
    pub receptions: Vec<(u32, Option<u32>, ReceptionEvent)>,
}

impl Sink for Recorder {
    fn send(&mut self, to: MemberId, message: &[u8]) {
        self.sent.push((to, message.to_vec()));
    }

    fn announce(&mut self, message: &[u8], to: impl Iterator<Item = MemberId>) {
        to.for_each(|id| self.send(id, message));
    }

    fn send_feedback(&mut self, to: MemberId, packet: &[u8]) {
        self.send(to, packet);
    }

    fn event(&mut self, event: Event) {
        self.events.push(event);
    }

    fn reception(&mut self, receiver: MemberId, sender: Option<MemberId>, event: ReceptionEvent) {
        self.receptions
            .push((receiver.0, sender.map(|it| it.0), event));
    }
}

/// Member `n` is `sip:n`, may queue, and has the SSRCs `100 + n` and `200 + n`.
pub(super) fn member(number: u32) -> Member {
    Member {
        user: Some(format!("sip:{number}").into()),
        priority: Some(u8::MAX),
        queueing: true,
        may_raise_urgency: true,
        ssrcs: Ssrcs {
            audio: Ssrc(100 + number),
            video: Ssrc(200 + number),
        },
        ..Member::default()
    }
}

/// Names the transmission of member `n`.
pub(super) fn stream(number: u32) -> Field<'static> {
    Field::VideoSsrc(Ssrc(200 + number))
}

pub(super) fn priority(number: u8) -> Field<'static> {
    mcpt::Field::Priority(number).into()
}

pub(super) fn with_limit(max_transmissions: u8) -> Policy {
    Policy {
        max_transmissions,
        ..Policy::default()
    }
}

pub(super) fn encode(kind: MessageType, ack_required: bool, fields: &[Field]) -> Encoded {
    mcvideo::encode(kind, ack_required, Ssrc(1), Coding::default(), fields).unwrap()
}

pub(super) fn decode(packet: &[u8]) -> Message<'_> {
    mcvideo::messages(packet).next().unwrap()
}

fn summary(packet: &[u8]) -> String {
    let Some(message) = mcvideo::messages(packet).next() else {
        return "KeyFrame".into();
    };
    let cause = message.cause().map(|it| it.code.to_string());
    let position = message.queue_info().map(|it| it.position.0.to_string());
    let mode = message.reception_mode().map(|it| format!("{it:?}"));
    match cause.or(position).or(mode) {
        Some(detail) => format!("{:?}({detail})", message.kind),
        None => format!("{:?}", message.kind),
    }
}

pub(super) struct Call {
    pub server: Server,
    pub now: Instant,
    pub out: Recorder,
}

impl Call {
    pub(super) fn empty(policy: Policy) -> Self {
        Self {
            server: Server::new(policy),
            now: Instant::now(),
            out: Recorder::default(),
        }
    }

    pub(super) fn with(members: u32, policy: Policy) -> Self {
        let mut call = Self::empty(policy);
        for number in 0..members {
            call.join(number, member(number));
        }
        call
    }

    /// Of three members, of whom 0 transmits.
    pub(super) fn taken() -> Self {
        let mut call = Self::with(3, Policy::default());
        call.say(0, Request, &[]);
        call
    }

    /// Runs `action`, and returns what it sends.
    pub(super) fn run(
        &mut self,
        action: impl FnOnce(&mut Server, Instant, &mut Recorder),
    ) -> String {
        self.out.sent.clear();
        action(&mut self.server, self.now, &mut self.out);
        self.transcript()
    }

    pub(super) fn join(&mut self, number: u32, member: Member) -> String {
        self.server.join(MemberId(number), member);
        self.run(|server, now, out| server.apply_joins(now, out))
    }

    pub(super) fn leave(&mut self, number: u32) -> String {
        self.run(|server, now, out| server.leave(MemberId(number), now, out))
    }

    pub(super) fn configure(&mut self, policy: Policy) -> String {
        self.run(|server, now, out| server.configure(policy, now, out))
    }

    pub(super) fn say(&mut self, from: u32, kind: MessageType, fields: &[Field]) -> String {
        self.deliver(from, &encode(kind, false, fields))
    }

    pub(super) fn deliver(&mut self, from: u32, packet: &[u8]) -> String {
        self.run(|server, now, out| _ = server.receive(MemberId(from), &decode(packet), now, out))
    }

    /// Asks for the transmission of `sender`, and acknowledges the grant.
    pub(super) fn watch(&mut self, receiver: u32, sender: u32) -> String {
        let transcript = self.say(receiver, ReceiveRequest, &[stream(sender)]);
        self.say(receiver, Ack, &[Field::MessageType(ReceiveResponse.code())]);
        transcript
    }

    /// Who gets a video packet of this member.
    pub(super) fn video(&mut self, from: u32) -> Result<Vec<u32>, MediaError> {
        self.video_with(from, Ssrc(200 + from))
    }

    pub(super) fn video_with(&mut self, from: u32, ssrc: Ssrc) -> Result<Vec<u32>, MediaError> {
        self.out.sent.clear();
        let packet = Packet {
            ssrc,
            is_video: true,
        };
        let slot = self
            .server
            .media(MemberId(from), packet, self.now, &mut self.out)?;
        Ok(self.server.receivers(slot).map(|id| id.0).collect())
    }

    /// Lets time pass, with each timer firing when it is due.
    pub(super) fn wait(&mut self, millis: u64) -> String {
        self.out.sent.clear();
        let end = self.now + Duration::from_millis(millis);
        while let Some(deadline) = self.server.next_deadline().filter(|&it| it <= end) {
            self.now = self.now.max(deadline);
            self.server.tick(self.now, &mut self.out);
            assert_ne!(self.server.next_deadline(), Some(deadline), "a timer spins");
        }
        self.now = end;
        self.transcript()
    }

    /// The first message of this type that the last action sent.
    pub(super) fn sent(&self, kind: MessageType) -> Message<'_> {
        let mut all = self.out.sent.iter().flat_map(|it| mcvideo::messages(&it.1));
        all.find(|message| message.kind == kind).unwrap()
    }

    pub(super) fn senders(&self) -> Vec<u32> {
        let transmissions = self.server.transmissions().iter();
        transmissions.map(|it| it.sender.0).collect()
    }

    pub(super) fn expiries(&self, timer: &'static str) -> usize {
        let events = self.out.events.iter();
        events
            .filter(|&&it| it == Event::Inactive { timer })
            .count()
    }

    pub(super) fn transcript(&self) -> String {
        let line = |(to, packet): &(MemberId, Vec<u8>)| format!("{}:{}", to.0, summary(packet));
        self.out.sent.iter().map(line).collect::<Vec<_>>().join(" ")
    }
}
