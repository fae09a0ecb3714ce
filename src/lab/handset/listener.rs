//! What the handset does with the voice that it receives.

use std::collections::HashMap;

use super::audio::{self, Recording};
use crate::{
    keys::{Key, Mki, MkiForm, Service},
    lab::Error,
    srtp::{Receiver, Ssrc, rtp::Header, rtp_mki},
};

/// A longer step in the sequence is a new start, and no loss.
const MAX_GAP: u16 = 250;

/// Opens each talker's voice, counts it, and records it.
pub(super) struct Listener {
    gmk: Key,
    /// One for each talker that has sent an authentic packet.
    receivers: HashMap<Mki, Receiver>,
    last: Option<(Ssrc, u16)>,
    pub recording: Option<Recording>,
    pub heard: u64,
    pub lost: u64,
    /// Packets that did not open under the group's key.
    pub refused: u64,
}

impl Listener {
    pub(super) fn new(gmk: Key, recording: Option<Recording>) -> Self {
        Self {
            gmk,
            receivers: HashMap::new(),
            last: None,
            recording,
            heard: 0,
            lost: 0,
            refused: 0,
        }
    }

    pub(super) fn receive(&mut self, packet: &mut [u8]) -> Result<(), Error> {
        let Some((header, payload)) = self.open(packet) else {
            self.refused += 1;
            return Ok(());
        };
        let same_stream = self.last.filter(|(ssrc, _)| *ssrc == header.ssrc);
        let step = same_stream.map_or(1, |(_, last)| header.sequence.wrapping_sub(last));
        // Its place in the recording has been filled with silence.
        if step > u16::MAX - MAX_GAP {
            return Ok(());
        }
        let missing = if step <= MAX_GAP {
            step.saturating_sub(1)
        } else {
            0
        };
        self.last = Some((header.ssrc, header.sequence));
        self.heard += 1;
        self.lost += u64::from(missing);
        if let Some(recording) = &mut self.recording {
            recording.add(std::iter::repeat_n(0, usize::from(missing) * payload.len()))?;
            recording.add(payload.iter().map(|&octet| audio::decode(octet)))?;
        }
        Ok(())
    }

    fn open<'a>(&mut self, packet: &'a mut [u8]) -> Option<(Header, &'a [u8])> {
        let mki = rtp_mki(packet, MkiForm::Long).filter(|mki| mki.key == self.gmk.id)?;
        let rtp = match self.receivers.get_mut(&mki) {
            Some(receiver) => receiver.unprotect_rtp(packet).ok()?,
            None => {
                let cs_id = self.gmk.cs_id(Service::Mcptt, true);
                let mut receiver =
                    Receiver::new(&self.gmk.master_key(cs_id, mki.talker?), mki).ok()?;
                let rtp = receiver.unprotect_rtp(packet).ok()?;
                self.receivers.insert(mki, receiver);
                rtp
            }
        };
        let header = Header::parse(rtp).ok()?;
        Some((header, rtp.get(header.len..)?))
    }
}
