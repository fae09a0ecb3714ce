//! The same clients and network, with four of the seven clients behind two partners.

use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::super::harness::*;
use super::super::partners::track;
use super::client::Client;
use super::network::{Network, Packet};
use super::observer::Observer;
use super::{SEATS, SEEDS, STEP, brisk};

const DECLARED: MemberId = MemberId(3);
const UNDECLARED: MemberId = MemberId(5);

fn seats() -> impl Iterator<Item = MemberId> {
    (0..SEATS as u32).map(MemberId)
}

fn partner_of(seat: MemberId) -> Option<MemberId> {
    [UNDECLARED, DECLARED]
        .into_iter()
        .find(|&partner| seat >= partner)
}

fn leg_of(seat: MemberId) -> MemberId {
    partner_of(seat).unwrap_or(seat)
}

/// A member's reference is the number of its seat.
pub(super) fn seat_of(server: &Server, id: MemberId) -> MemberId {
    let route = server.partner_route(id);
    route.map_or(id, |route| MemberId(route.references().as_slice()[0]))
}

struct World {
    server: Server,
    clients: [Client; SEATS],
    network: Network,
    observer: Observer,
    rng: StdRng,
    now: Instant,
    /// How often the floor has been given to a member while another of its partner talked or ended.
    grants_within_a_partner: usize,
}

impl World {
    fn new(policy: &Policy, seed: u64) -> Self {
        let mut world = Self {
            server: Server::new(policy.clone()),
            clients: Default::default(),
            network: Network::new(seed),
            observer: Observer::new(policy.clone()),
            rng: StdRng::seed_from_u64(seed),
            now: Instant::now(),
            grants_within_a_partner: 0,
        };
        for seat in seats() {
            let leg = leg_of(seat);
            let member = Member {
                partner: (leg == DECLARED).then(PartnerSettings::default),
                may_be_partner: leg == UNDECLARED,
                ..member(leg)
            };
            world.observer.joined(seat, &member);
            world.server.join(leg, member);
        }
        world.drive(Server::apply_joins);
        world
    }

    /// Runs one call into the server, and lets the observer judge it in terms of seats.
    fn drive<T>(&mut self, action: impl FnOnce(&mut Server, Instant, &mut Log) -> T) -> T {
        let talked: Vec<_> = self.server.talkers().map(|it| it.member).collect();
        let mut log = Log::default();
        let result = action(&mut self.server, self.now, &mut log);
        for (event, references) in log.events.iter_mut().zip(&log.members) {
            use Event::*;
            if let Granted { member, .. } = *event {
                let is_neighbour =
                    |other: &MemberId| other.leg() == member.leg() && *other != member;
                self.grants_within_a_partner += usize::from(talked.iter().any(is_neighbour));
            }
            if let Granted { member, .. }
            | Released { member, .. }
            | Denied { member, .. }
            | Revoked { member, .. }
            | Queued { member, .. }
            | Dequeued { member } = event
                && let Some(references) = references
            {
                *member = MemberId(references.as_slice()[0]);
            }
        }
        for (to, _, packet) in &mut log.messages {
            let message = decode(packet);
            *to = to
                .iter()
                .flat_map(|id| self.route(id.leg(), &message))
                .collect();
            for &seat in &*to {
                self.network
                    .post(seat, Packet::Down(packet.to_vec()), self.now);
            }
        }
        self.observer.judge(&log, &self.server, self.now);
        result
    }

    /// The seats that a message for a leg reaches, as a partner routes it (TS 24.380 6.5.4).
    fn route(&self, leg: MemberId, message: &Message<'_>) -> Vec<MemberId> {
        if partner_of(leg).is_none() {
            assert_eq!(message.track_info(), None);
            return vec![leg];
        }
        let Some(track) = message.track_info() else {
            use MessageType::{Idle, ReleaseMultiTalker, Taken};
            assert!(
                matches!(message.kind, Idle | Taken | ReleaseMultiTalker),
                "{} leads nowhere",
                message.kind
            );
            return seats().filter(|&seat| leg_of(seat) == leg).collect();
        };
        assert_ne!(message.revoke_cause(), Some(RevokeCause::NoPermission));
        let seat = MemberId(track.references.iter().last().unwrap());
        assert_eq!(leg_of(seat), leg, "sent to another partner");
        vec![seat]
    }

    fn step(&mut self, busy: bool) {
        self.now += STEP;
        if self.server.next_deadline().is_some_and(|at| at <= self.now) {
            self.drive(Server::tick);
        }
        self.observer.check_deadlines(self.now);
        for (seat, packet) in self.network.arrivals(self.now) {
            self.deliver(seat, packet);
        }
        for seat in seats() {
            if let Some(packet) = self.clients[seat.0 as usize].step(busy, &mut self.rng) {
                self.network.post(seat, packet, self.now);
            }
        }
    }

    fn deliver(&mut self, seat: MemberId, packet: Packet) {
        let leg = leg_of(seat);
        match packet {
            Packet::Down(message) => {
                let client = &mut self.clients[seat.0 as usize];
                if let Some(ack) = client.receive(&decode(&message), &mut self.rng) {
                    self.network.post(seat, ack, self.now);
                }
            }
            Packet::Up(message) => {
                let message = decode(&message);
                self.observer.heard(seat, &message);
                let references = [seat.0];
                let mut fields: Vec<_> = message.fields().collect();
                fields.extend(partner_of(seat).map(|_| track(&references, seat.0 != 6)));
                let packet = encode(message.kind, message.ack_required, Ssrc(1), &fields).unwrap();
                self.drive(|server, now, log| server.receive(leg, &decode(&packet), now, log));
            }
            // A partner drops the voice of a member that it has passed no Floor Granted to.
            Packet::Voice(Ssrc(0)) if partner_of(seat).is_some() => {}
            Packet::Voice(ssrc) => {
                let forwarded = self.drive(|server, now, log| server.media(leg, ssrc, now, log));
                self.observer.voice(seat, forwarded, self.now);
            }
        }
    }
}

#[test]
fn members_behind_partners_contend_like_any_others() {
    let with_acks = Policy {
        request_acks: true,
        ..brisk(Talkers::Single)
    };
    let modes = [Talkers::Single, Talkers::Dual, Talkers::Multi(3)];
    for policy in modes.map(brisk).into_iter().chain([with_acks]) {
        let mut grants_within_a_partner = 0;
        for seed in 0..SEEDS {
            println!("{:?}, seed {seed}", policy.talkers);
            let mut world = World::new(&policy, seed);
            for step in 0..4000 {
                world.step(step < 3000);
            }
            world.observer.finish();
            grants_within_a_partner += world.grants_within_a_partner;
        }
        assert!(grants_within_a_partner > 5, "the run proved too little");
    }
}
