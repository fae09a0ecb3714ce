//! A rough floor participant that sometimes ignores a revocation, stops without a word, or sends
//! voice behind its Floor Release.

use rand::RngExt;
use rand::rngs::StdRng;

use super::network::Packet;
use crate::floor::frame::Ssrc;
use crate::floor::mcpt::{Field, FloorIndicator, Message, MessageType, Source, ack, encode};

/// Steps between the three tries of a Request or Release.
const RETRY: u32 = 8;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Listening,
    Requesting,
    Queued,
    Talking {
        steps: u32,
    },
    Releasing,
}

#[derive(Default)]
pub(super) struct Client {
    state: State,
    /// Steps spent in this state.
    age: u32,
    priority: u8,
    flags: FloorIndicator,
    /// An older client keeps this whatever it is granted.
    own_ssrc: Option<Ssrc>,
    granted_ssrc: Ssrc,
}

impl Client {
    pub(super) fn new(own_ssrc: Option<Ssrc>) -> Self {
        Self {
            own_ssrc,
            ..Self::default()
        }
    }

    pub(super) fn step(&mut self, busy: bool, rng: &mut StdRng) -> Option<Packet> {
        let age = self.age;
        self.age += 1;
        match self.state {
            State::Listening if busy && rng.random_bool(0.02) => {
                self.priority = [1, 1, 5, 9, 200, 250][rng.random_range(0..6)];
                self.flags = match rng.random_range(0..20) {
                    0 => FloorIndicator::EMERGENCY,
                    1 => FloorIndicator::IMMINENT_PERIL,
                    _ => FloorIndicator::NORMAL,
                };
                self.enter(State::Requesting);
            }
            State::Requesting | State::Releasing if age >= 3 * RETRY => {
                self.enter(State::Listening)
            }
            State::Requesting if age.is_multiple_of(RETRY) => {
                let fields = [Field::Priority(self.priority), Field::Indicator(self.flags)];
                return Some(message(MessageType::Request, &fields));
            }
            State::Releasing if age.is_multiple_of(RETRY) => {
                return Some(message(MessageType::Release, &[]));
            }
            State::Releasing if age < 3 && rng.random_bool(0.5) => return Some(self.voice()),
            State::Queued if age > 200 => self.enter(State::Releasing),
            State::Talking { steps } if age < steps => return Some(self.voice()),
            State::Talking { .. } if rng.random_bool(0.15) => self.enter(State::Listening),
            State::Talking { .. } => self.enter(State::Releasing),
            _ => {}
        }
        None
    }

    /// Returns the Floor Ack, if the message asks for one.
    pub(super) fn receive(&mut self, message: &Message<'_>, rng: &mut StdRng) -> Option<Packet> {
        match (self.state, message.kind) {
            (State::Listening | State::Requesting | State::Queued, MessageType::Granted) => {
                self.granted_ssrc = message.audio_ssrc().unwrap();
                self.enter(State::Talking {
                    steps: rng.random_range(0..110),
                });
            }
            (State::Requesting, MessageType::QueuePositionInfo) => self.enter(State::Queued),
            (State::Requesting | State::Queued, MessageType::Deny)
            | (State::Releasing, MessageType::Idle | MessageType::Taken) => {
                self.enter(State::Listening)
            }
            (_, MessageType::Revoke) if rng.random_bool(0.4) => self.enter(State::Releasing),
            _ => {}
        }
        let answer = || Packet::Up(ack(Source::Client, message.kind).to_vec());
        message.ack_required.then(answer)
    }

    fn voice(&self) -> Packet {
        Packet::Voice(self.own_ssrc.unwrap_or(self.granted_ssrc))
    }

    fn enter(&mut self, state: State) {
        self.state = state;
        self.age = 0;
    }
}

fn message(kind: MessageType, fields: &[Field<'_>]) -> Packet {
    Packet::Up(encode(kind, true, Ssrc(1), fields).unwrap().to_vec())
}
