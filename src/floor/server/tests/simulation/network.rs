use std::time::Instant;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Duration, MemberId, Ssrc};

#[derive(Clone)]
pub(super) enum Packet {
    Up(Vec<u8>),
    Down(Vec<u8>),
    Voice(Ssrc),
}

pub(super) struct Network {
    in_flight: Vec<(Instant, MemberId, Packet)>,
    rng: StdRng,
}

impl Network {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            in_flight: Vec::new(),
            rng: StdRng::seed_from_u64(!seed),
        }
    }

    /// Loses one packet in ten, doubles another, and delays each copy by its own amount.
    pub(super) fn post(&mut self, member: MemberId, packet: Packet, now: Instant) {
        let copies = self.rng.random_range(0..10);
        for _ in 0..if copies < 3 { copies } else { 1 } {
            let delay = Duration::from_millis(self.rng.random_range(1..200));
            self.in_flight.push((now + delay, member, packet.clone()));
        }
    }

    pub(super) fn arrivals(&mut self, now: Instant) -> Vec<(MemberId, Packet)> {
        self.in_flight.sort_by_key(|(at, ..)| *at);
        let due = self.in_flight.partition_point(|(at, ..)| *at <= now);
        self.in_flight
            .drain(..due)
            .map(|(_, id, packet)| (id, packet))
            .collect()
    }
}
