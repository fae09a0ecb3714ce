//! Seeded calls between simulated clients, over a network that loses, duplicates and reorders.

mod audience;
mod client;
mod network;
mod observer;
mod partners;

use std::time::Instant;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::harness::*;
use audience::Audience;
use client::Client;
use network::{Network, Packet};
use observer::Observer;

const SEATS: usize = 7;
const STEP: Duration = Duration::from_millis(50);
const SEEDS: u64 = 6;

struct World {
    server: Server,
    clients: [Option<Client>; SEATS],
    network: Network,
    observer: Observer,
    audience: Audience,
    rng: StdRng,
    now: Instant,
}

impl World {
    fn new(policy: Policy, seed: u64) -> Self {
        let now = Instant::now();
        Self {
            server: Server::new(policy.clone()),
            clients: Default::default(),
            network: Network::new(seed),
            observer: Observer::new(policy),
            audience: Audience::default(),
            rng: StdRng::seed_from_u64(seed),
            now,
        }
    }

    /// Runs one call into the server, lets the observer judge it, and posts its messages.
    fn drive<T>(&mut self, action: impl FnOnce(&mut Server, Instant, &mut Log) -> T) -> T {
        let mut log = Log::default();
        let result = action(&mut self.server, self.now, &mut log);
        self.observer.judge(&log, &self.server, self.now);
        self.audience.judge(&log, &self.server, self.now);
        for (to, _, message) in log.messages {
            for id in to {
                assert!(
                    self.clients[id.0 as usize].is_some(),
                    "message for an absent {id:?}"
                );
                self.network
                    .post(id, Packet::Down(message.to_vec()), self.now);
            }
        }
        result
    }

    fn join_or_leave(&mut self, id: MemberId) {
        if self.clients[id.0 as usize].take().is_some() {
            self.audience.left(id);
            return self.drive(|server, now, log| server.leave(id, now, log));
        }
        let member = Member {
            priority: Some(if self.rng.random_bool(0.3) { 255 } else { 9 }),
            queueing: self.rng.random_bool(0.8),
            receive_only: self.rng.random_bool(0.05),
            implicit_request: self.rng.random_bool(0.2),
            compat: self.rng.random_bool(0.3).then_some(Compat::Release13),
            ..member(id)
        };
        self.observer.joined(id, &member);
        self.audience.joined(id, &member);
        let own_ssrc = member.compat.map(|_| Ssrc(self.rng.random()));
        self.clients[id.0 as usize] = Some(Client::new(own_ssrc));
        self.server.join(id, member);
        self.drive(Server::apply_joins);
    }

    fn step(&mut self, busy: bool) {
        self.now += STEP;
        if self.server.next_deadline().is_some_and(|at| at <= self.now) {
            self.drive(Server::tick);
        }
        self.observer.check_deadlines(self.now);
        for (id, packet) in self.network.arrivals(self.now) {
            self.deliver(id, packet);
        }
        for id in (0..SEATS as u32).map(MemberId) {
            let client = &mut self.clients[id.0 as usize];
            let churn = if client.is_some() { 0.001 } else { 0.05 };
            if let Some(packet) = client.as_mut().and_then(|c| c.step(busy, &mut self.rng)) {
                self.network.post(id, packet, self.now);
            }
            if busy && self.rng.random_bool(churn) {
                self.join_or_leave(id);
            }
        }
    }

    fn deliver(&mut self, id: MemberId, packet: Packet) {
        match packet {
            Packet::Down(message) => {
                if let Some(client) = &mut self.clients[id.0 as usize]
                    && let Some(ack) = client.receive(&decode(&message), &mut self.rng)
                {
                    self.network.post(id, ack, self.now);
                }
            }
            Packet::Up(message) => {
                let message = decode(&message);
                self.observer.heard(id, &message);
                self.audience.heard(id, &message, self.now);
                self.drive(|server, now, log| server.receive(id, &message, now, log));
            }
            Packet::Voice(ssrc) => {
                let forwarded = self.drive(|server, now, log| server.media(id, ssrc, now, log));
                self.observer.voice(id, forwarded, self.now);
                self.audience.voice(id, ssrc, forwarded, self.now);
            }
        }
    }

    /// An operator changes the policy or gives an order.
    fn meddle(&mut self) {
        let id = MemberId(self.rng.random_range(0..SEATS as u32));
        let modes = [
            Talkers::Single,
            Talkers::Dual,
            Talkers::Multi(2),
            Talkers::Multi(4),
        ];
        let policy = Policy {
            audio_cut_in: self.rng.random_bool(0.1),
            broadcast: self.rng.random_bool(0.05),
            queue_limit: self.rng.random_range(0..6),
            urgency: if self.rng.random() {
                Urgency::Emergency
            } else {
                Urgency::Normal
            },
            ..brisk(modes[self.rng.random_range(0..modes.len())])
        };
        match self.rng.random_range(0..4) {
            0 => _ = self.drive(|server, now, log| server.grant(id, now, log)),
            1 => _ = self.drive(|server, now, log| server.revoke(id, now, log)),
            2 => _ = self.drive(|server, now, log| server.upgrade(id, now, log)),
            _ => {
                self.observer.policy = policy.clone();
                self.drive(|server, now, log| server.configure(policy, now, log));
            }
        }
    }
}

/// Timers short enough for each of them to fire often.
fn brisk(mode: Talkers) -> Policy {
    let (t1, t2, t3) = (
        Duration::from_secs(1),
        Duration::from_secs(3),
        Duration::from_secs(1),
    );
    let (t8, t20) = (Duration::from_millis(300), Duration::from_millis(300));
    Policy {
        timers: Timers {
            t1,
            t2,
            t3,
            t8,
            t20,
            ..Timers::default()
        },
        ..talkers(mode)
    }
}

fn simulate(policy: &Policy, meddling: bool) {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut world = World::new(policy.clone(), seed);
        world.observer.checks_order = !meddling;
        for _ in 0..3000 {
            world.step(true);
            if meddling && world.rng.random_bool(0.05) {
                world.meddle();
            }
        }
        // Nobody presses the button any more, so every burst and the queue must run out.
        for _ in 0..1000 {
            world.step(false);
        }
        world.observer.finish();
        world.audience.finish();
    }
}

#[test]
fn single_talker() {
    simulate(&brisk(Talkers::Single), false);
}

#[test]
fn dual_floor() {
    simulate(&brisk(Talkers::Dual), false);
}

#[test]
fn multi_talker() {
    simulate(&brisk(Talkers::Multi(3)), false);
}

#[test]
fn audio_cut_in() {
    simulate(
        &Policy {
            audio_cut_in: true,
            ..brisk(Talkers::Single)
        },
        false,
    );
}

#[test]
fn acknowledgements() {
    let policy = Policy {
        request_acks: true,
        ..brisk(Talkers::Single)
    };
    simulate(&policy, false);
}

#[test]
fn orders_and_policy_changes() {
    simulate(&brisk(Talkers::Single), true);
}
