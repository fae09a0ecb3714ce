//! The handset's side of floor control while it has something to say (TS 24.380 6.2.4).

use std::time::{Duration, Instant};

use super::{audio, membership::Joined};
use crate::{
    floor::mcpt::{Field, Message, MessageType},
    keys::{Mki, MkiForm, Service},
    lab::{Error, Station},
    srtp::Sender,
};

const FRAME: Duration = Duration::from_millis(20);
/// T101 and T100.
const REPEAT: Duration = Duration::from_millis(500);
const RELEASE_REPEATS: u8 = 3;
/// PCMU (RFC 3551 table 4).
const PAYLOAD_TYPE: u8 = 0;
const MARKER: u8 = 0x80;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Requesting,
    Queued,
    Talking,
    Releasing { repeats: u8 },
    Done,
}

/// Asks for the floor, sends its sound, and gives the floor back.
pub(super) struct Talker {
    state: State,
    due: Instant,
    priority: u8,
    sound: Vec<i16>,
    sender: Sender,
    first_sequence: u16,
    pub packets_sent: usize,
    pub was_revoked: bool,
}

impl Talker {
    pub(super) fn new(joined: &Joined, sound: Vec<i16>, priority: u8) -> Result<Self, Error> {
        let gmk = &joined.gmk.key;
        let guk_id = gmk.guk_id(&joined.user);
        let master = gmk.master_key(gmk.cs_id(Service::Mcptt, true), guk_id);
        let mki = Mki::new(MkiForm::Long, gmk.id, guk_id);
        let sender = match joined
            .station
            .release18
            .as_ref()
            .and_then(|it| it.audio_ssrc)
        {
            Some(ssrc) => Sender::with_ssrc(&master, mki, ssrc),
            None => Sender::new(&master, mki),
        };
        Ok(Self {
            state: State::Requesting,
            due: Instant::now(),
            priority,
            sound,
            sender: sender.map_err(|error| Error::Unexpected(error.to_string()))?,
            first_sequence: rand::random_range(0..1 << 15),
            packets_sent: 0,
            was_revoked: false,
        })
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.state, State::Requesting | State::Queued)
    }

    pub(super) fn is_done(&self) -> bool {
        self.state == State::Done
    }

    pub(super) fn receive(&mut self, message: &Message, now: Instant) {
        self.state = match (self.state, message.kind) {
            (State::Requesting | State::Queued, MessageType::Granted) => State::Talking,
            (State::Requesting, MessageType::QueuePositionInfo) => State::Queued,
            (State::Queued, MessageType::Deny) => State::Requesting,
            (State::Talking, MessageType::Revoke) => {
                self.was_revoked = true;
                State::Releasing { repeats: 0 }
            }
            (State::Releasing { .. }, MessageType::Idle | MessageType::Taken) => State::Done,
            _ => return,
        };
        self.due = now;
    }

    /// Sends what is due.
    pub(super) fn tick(&mut self, station: &mut Station, now: Instant) -> Result<(), Error> {
        while self.due <= now {
            match self.state {
                State::Requesting => {
                    station.say(MessageType::Request, &[Field::Priority(self.priority)])?;
                    self.due = now + REPEAT;
                }
                State::Talking => match self.next_packet()? {
                    Some(packet) => {
                        station.media.send(&packet)?;
                        self.due += FRAME;
                    }
                    None => self.state = State::Releasing { repeats: 0 },
                },
                State::Releasing { repeats } if repeats < RELEASE_REPEATS => {
                    station.say(MessageType::Release, &[])?;
                    self.state = State::Releasing {
                        repeats: repeats + 1,
                    };
                    self.due = now + REPEAT;
                }
                State::Releasing { .. } => self.state = State::Done,
                State::Queued | State::Done => break,
            }
        }
        Ok(())
    }

    fn next_packet(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let number = self.packets_sent;
        let Some(frame) = self.sound.chunks(audio::FRAME_SAMPLES).nth(number) else {
            return Ok(None);
        };
        let marker = if number == 0 { MARKER } else { 0 };
        let mut packet = vec![0x80, marker | PAYLOAD_TYPE];
        packet.extend(
            self.first_sequence
                .wrapping_add(number as u16)
                .to_be_bytes(),
        );
        packet.extend(((number * audio::FRAME_SAMPLES) as u32).to_be_bytes());
        packet.extend(self.sender.ssrc().0.to_be_bytes());
        packet.extend(frame.iter().map(|&sample| audio::encode(sample)));
        let protected = self.sender.protect_rtp(&mut packet);
        protected.map_err(|error| Error::Unexpected(error.to_string()))?;
        self.packets_sent += 1;
        Ok(Some(packet))
    }
}
