//! Packets that a gateway must refuse. They come from the calls' own addresses, where they cost
//! the most.

use std::net::SocketAddr;

use super::generator::{Call, End, Wire};
use crate::{
    floor::mcpt::MessageType,
    lab::{Error, floor_message},
};

#[derive(Default)]
pub(super) struct BadPackets {
    /// The last real voice packet, with its socket and destination.
    real: Option<(usize, SocketAddr)>,
    voice: Vec<u8>,
    scratch: Vec<u8>,
    sent: usize,
}

impl BadPackets {
    pub(super) fn remember(&mut self, end: &End, packet: &[u8]) {
        self.real = Some((end.socket, end.media));
        packet.clone_into(&mut self.voice);
    }

    pub(super) fn send_one(&mut self, calls: &[Call], wire: &mut Wire) -> Result<(), Error> {
        const KINDS: usize = 5;
        self.sent += 1;
        let end = &calls[self.sent / KINDS % calls.len()].ends[0];
        let packet = &mut self.scratch;
        self.voice.clone_into(packet);
        let (socket, to) = match (self.sent % KINDS, self.real) {
            // Floor control with a wrong tag.
            (0, _) => {
                let mut forged = end
                    .control
                    .clone()
                    .seal(&floor_message(MessageType::Release, &[]))?;
                forged[12] ^= 1;
                wire.send_floor(end.floor, &forged);
                return Ok(());
            }
            // A replay.
            (1, Some(route)) => route,
            // A known talker with a new sequence number and SSRC.
            (2, Some(route)) => {
                rand::fill(&mut packet[2..12]);
                route
            }
            // An unknown GUK-ID, which lies before the ROC.
            (3, Some(route)) => {
                let end = packet.len() - 4;
                rand::fill(&mut packet[end - 4..end]);
                route
            }
            // Junk.
            _ => {
                packet.resize(rand::random_range(1..200), 0);
                rand::fill(&mut packet[..]);
                (end.socket, end.media)
            }
        };
        wire.send(socket, to, packet);
        Ok(())
    }
}
