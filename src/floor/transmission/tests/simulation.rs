//! Clients on a network that loses, repeats and reorders, with joins, commands and restarts.

use std::collections::{BTreeSet, HashSet};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{harness::*, restart::stored};

const MEMBERS: u32 = 6;
const STEP_MS: u64 = 100;

/// What a client believes, from the messages that have reached it.
#[derive(Clone, Default)]
struct Client {
    /// The SSRC that it was granted for video.
    sending: Option<Ssrc>,
}

struct Simulation {
    random: StdRng,
    call: Call,
    policy: Policy,
    clients: Vec<Client>,
    /// The step at which it arrives, whether it goes to the server, its member, and its octets.
    in_flight: Vec<(u32, bool, u32, Vec<u8>)>,
    step: u32,
    loss: f64,
    /// Receiver and video SSRC, for each reception that has been asked for or announced as automatic.
    entitled: HashSet<(u32, Ssrc)>,
    /// Who transmits, going by the events alone.
    reported: BTreeSet<u32>,
    delivered: usize,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let policy = random_policy(&mut random);
        Self {
            random,
            call: Call::with(MEMBERS, policy.clone()),
            policy,
            clients: vec![Client::default(); MEMBERS as usize],
            in_flight: Vec::new(),
            step: 0,
            loss: 0.1,
            entitled: HashSet::new(),
            reported: BTreeSet::new(),
            delivered: 0,
        }
    }

    fn post(&mut self, to_server: bool, number: u32, packet: &[u8]) {
        for chance in [1.0 - self.loss, self.loss] {
            if self.random.random_bool(chance) {
                let arrival = self.step + self.random.random_range(1..4);
                let flight = (arrival, to_server, number, packet.to_vec());
                self.in_flight.push(flight);
            }
        }
    }

    fn say(&mut self, from: u32, kind: MessageType, fields: &[Field]) {
        self.post(true, from, &encode(kind, false, fields));
    }

    /// Puts the server's output on the network, and checks its state.
    fn collect(&mut self) {
        for (to, packet) in std::mem::take(&mut self.call.out.sent) {
            assert!(self.call.server.member(to).is_some(), "sent to a stranger");
            if let Some(message) = mcvideo::messages(&packet).next() {
                let is_automatic =
                    message.reception_mode() == Some(mcvideo::ReceptionMode::Automatic);
                if is_automatic || message.result() == Some(true) {
                    self.entitled.insert((to.0, message.video_ssrc().unwrap()));
                }
                self.post(false, to.0, &packet);
            }
        }
        for event in std::mem::take(&mut self.call.out.events) {
            match event {
                Event::Granted { member, .. } => assert!(self.reported.insert(member.0)),
                Event::Ended { member, .. } => assert!(self.reported.remove(&member.0)),
                _ => {}
            }
        }
        self.check();
    }

    fn check(&mut self) {
        let server = &self.call.server;
        let running = server.transmissions();
        assert_eq!(BTreeSet::from_iter(self.call.senders()), self.reported);
        let limit = usize::from(self.policy.max_transmissions);
        assert!(running.iter().filter(|it| !it.is_revoked()).count() <= limit);
        assert!(server.queue().len() == 0 || running.len() >= limit);
        assert!(server.queue().all(|(id, _)| server.slot_of(id).is_none()));
        let ssrcs = running
            .iter()
            .flat_map(|it| [it.ssrcs.audio, it.ssrcs.video]);
        assert_eq!(ssrcs.collect::<HashSet<_>>().len(), 2 * running.len());
        let is_live = |ssrc| running.iter().any(|it| it.ssrcs.video == ssrc);
        self.entitled.retain(|&(_, ssrc)| is_live(ssrc));
        for it in running {
            assert_eq!(server.receivers(it.slot).count(), it.receivers as usize);
            for id in server.receivers(it.slot) {
                assert!(id != it.sender && self.entitled.contains(&(id.0, it.ssrcs.video)));
            }
        }
        for id in (0..MEMBERS).map(MemberId) {
            let streams = running
                .iter()
                .filter(|it| server.receives_from(id, it.sender));
            assert!(streams.count() <= self.policy.max_streams_per_receiver.into());
        }
    }

    fn hear(&mut self, number: u32, message: &Message) {
        let client = &mut self.clients[number as usize];
        let named = Field::VideoSsrc(message.video_ssrc().unwrap_or_default());
        match message.kind {
            Granted => client.sending = message.video_ssrc(),
            Revoked | EndRequest => {
                client.sending = None;
                let answer = if message.kind == Revoked {
                    EndRequest
                } else {
                    EndResponse
                };
                self.say(number, answer, &[]);
            }
            Notification if self.random.random_bool(0.7) => {
                self.say(number, ReceiveRequest, &[named])
            }
            ReceiveResponse => self.say(number, Ack, &[Field::MessageType(message.kind.code())]),
            ReceptionEndRequest => self.say(number, ReceptionEndResponse, &[named]),
            _ => {}
        }
    }

    fn advance(&mut self) {
        self.step += 1;
        self.call.wait(STEP_MS);
        self.collect();
        let due: Vec<_> = self
            .in_flight
            .extract_if(.., |it| it.0 <= self.step)
            .collect();
        for (_, to_server, number, packet) in due {
            if to_server {
                self.call.deliver(number, &packet);
                self.collect();
            } else {
                self.hear(number, &decode(&packet));
            }
        }
        for number in 0..MEMBERS {
            if let Some(ssrc) = self.clients[number as usize].sending {
                let outcome = self.call.video_with(number, ssrc);
                assert!(outcome.is_err() || self.reported.contains(&number));
                self.delivered += outcome.map_or(0, |receivers| receivers.len());
                self.collect();
            }
        }
    }

    fn act(&mut self) {
        let number = self.random.random_range(0..MEMBERS);
        let id = MemberId(number);
        match self.random.random_range(0..60) {
            0..6 => self.say(number, Request, &[]),
            6 => self.say(number, Request, &[PREEMPTIVE]),
            7 => self.say(number, Request, &[EMERGENCY]),
            8..14 => self.stop(number),
            14 => self.say(number, ReceptionEndRequest, &[]),
            15 => _ = self.call.leave(number),
            16..20 => {
                let joined = Member {
                    queueing: self.random.random(),
                    receive_only: self.random.random_bool(0.1),
                    send_only: self.random.random_bool(0.1),
                    implicit_request: self.random.random(),
                    // Two members may signal the same SSRCs.
                    ..member(number / 2)
                };
                self.call.join(number, joined);
            }
            20 => {
                _ = self
                    .call
                    .run(|server, now, out| _ = server.grant(id, now, out))
            }
            21 => {
                _ = self
                    .call
                    .run(|server, now, out| _ = server.revoke(id, now, out))
            }
            22 => {
                self.policy = random_policy(&mut self.random);
                self.call.configure(self.policy.clone());
            }
            23 => self.restart(),
            _ => {}
        }
        self.collect();
    }

    fn stop(&mut self, number: u32) {
        self.clients[number as usize].sending = None;
        self.say(number, EndRequest, &[]);
    }

    fn restart(&mut self) {
        let fresh = Server::new(self.policy.clone());
        let old = std::mem::replace(&mut self.call.server, fresh);
        for id in (0..MEMBERS).map(MemberId) {
            if let Some(joined) = old.member(id) {
                self.call.server.join(id, joined.clone());
            }
        }
        self.call
            .run(|server, now, out| server.resume(&stored(&old), now, out));
        // A restored transmission has no event.
        self.call.out.events.clear();
        self.reported = BTreeSet::from_iter(self.call.senders());
    }
}

fn random_policy(random: &mut StdRng) -> Policy {
    let urgencies = [Urgency::Normal, Urgency::Normal, Urgency::Emergency];
    Policy {
        max_transmissions: random.random_range(1..=3),
        max_streams_per_receiver: random.random_range(1..=3),
        queue_limit: random.random_range(0..=4),
        urgency: urgencies[random.random_range(0..urgencies.len())],
        ..Policy::default()
    }
}

#[test]
fn limits_hold_on_a_bad_network_and_the_call_comes_to_rest() {
    for seed in 0..20 {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed);
        for _ in 0..1500 {
            simulation.act();
            simulation.advance();
        }
        assert!(simulation.delivered > 100);

        // Every client falls silent without a word, so only the timers can clear the call.
        simulation.in_flight.clear();
        simulation.call.wait(600_000);
        assert_eq!(simulation.call.senders(), [0; 0]);
        assert_eq!(simulation.call.server.queue().len(), 0);
    }
}
