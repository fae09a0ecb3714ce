//! The packet path allocates nothing.

use std::time::Instant;

use super::harness::*;
use crate::floor::server::{Details, SpareDetails};

#[derive(Default)]
struct Tally {
    messages: usize,
    unresponsive: usize,
    spares: SpareDetails,
}

impl Tally {
    fn new() -> Self {
        let mut tally = Self::default();
        tally.spares.refill();
        tally
    }
}

impl Sink for Tally {
    fn spare_details(&mut self) -> Box<Details> {
        self.spares.take()
    }

    fn send(&mut self, _: MemberId, message: &[u8]) {
        self.messages += usize::from(decode(message).fields().count() > 0);
    }

    fn announce(&mut self, _: &[u8], to: impl Iterator<Item = MemberId>) {
        self.messages += to.count();
    }

    fn event(&mut self, event: Event) {
        self.unresponsive += usize::from(matches!(event, Event::Unresponsive { .. }));
    }
}

#[test]
fn a_full_queue_and_a_crowd_of_intruders_allocate_nothing() {
    const MEMBERS: u32 = 300;
    let demanding = Policy {
        request_acks: true,
        compat: Compat::Release13,
        ..talkers(Talkers::Multi(MAX_TALKERS))
    };
    let modes = [Talkers::Single, Talkers::Dual, Talkers::Multi(MAX_TALKERS)];
    for policy in modes.map(talkers).into_iter().chain([demanding]) {
        let mut server = Call::with(policy.clone(), MEMBERS).server;
        let mut now = Instant::now();
        let mut tally = Tally::new();
        let mut longest_queue = 0;
        let track = TrackInfo {
            queueing: true,
            participant_type: "unit",
            references: List::new(&[1]),
        };
        let allocations = allocation_counter::measure(|| {
            for id in 0..MEMBERS {
                let priority = if id < 290 { 0 } else { 255 };
                let fields = [
                    Field::Priority(priority),
                    Field::TrackInfo(track),
                    Field::FunctionalAlias("sip:driver@example.org"),
                ];
                let packet = encode(MessageType::Request, false, Ssrc(id), &fields).unwrap();
                server.receive(MemberId(id), &decode(&packet), now, &mut tally);
                server.media(MemberId(id), Ssrc(id), now, &mut tally);
            }
            longest_queue = server.queue_len();
            for _ in 0..30 {
                now = server.next_deadline().unwrap();
                server.tick(now, &mut tally);
            }
            let release = encode(MessageType::Release, true, Ssrc(0), &[]).unwrap();
            for id in 0..MEMBERS {
                server.receive(MemberId(id), &decode(&release), now, &mut tally);
            }
        });
        assert_eq!(allocations.count_total, 0, "{policy:?}");
        assert_eq!(longest_queue, usize::from(MAX_QUEUE));
        assert!(tally.messages > 1000 && tally.unresponsive > 200);
    }
}

#[test]
fn two_thousand_members_behind_partners_allocate_nothing() {
    let policy = Policy {
        request_acks: true,
        ..talkers(Talkers::Multi(2))
    };
    let mut call = Call::with(policy, 1);
    call.join(B, |member| member.may_be_partner = true);
    call.join(C, |member| {
        member.partner = Some(PartnerSettings::default())
    });
    let mut server = call.server;
    let mut tally = Tally::new();
    let mut longest_queue = 0;
    let allocations = allocation_counter::measure(|| {
        for kind in [MessageType::Request, MessageType::Release] {
            for reference in 0..2000 {
                let leg = if reference % 2 == 0 { B } else { C };
                let references = [reference];
                let fields = [
                    super::partners::track(&references, true),
                    Field::User("eve"),
                    Field::FunctionalAlias("sip:driver@example.org"),
                ];
                let packet = encode(kind, false, Ssrc(1), &fields).unwrap();
                assert!(server.receive(leg, &decode(&packet), call.now, &mut tally));
                server.media(leg, Ssrc(reference), call.now, &mut tally);
                longest_queue = longest_queue.max(server.queue_len());
            }
            server.tick(server.next_deadline().unwrap(), &mut tally);
        }
    });
    assert_eq!(allocations.count_total, 0);
    assert_eq!(longest_queue, 16 + 64);
    assert!(tally.messages > 2000);
}
