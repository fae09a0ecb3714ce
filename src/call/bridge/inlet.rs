//! Opens the voice of an SDES leg. Its ROC and replay state are the hop's, so they are bounded and
//! checkpointed like a handset's.

use super::sdes::{Cipher, SdesKey};
use crate::{
    call::{DropReason, context::Context, hop::Hop, media_streams::Talker, verify::ROC_SEARCH},
    keys::{CsId, CsbId},
    srtp::{PacketIndex, Roc, rtp::Header},
};

/// Two months of unbroken voice. It bounds the work of bringing a new cipher up to a stream's ROC.
const MAX_ROC: u32 = 4096;

/// A cipher for each of the hop's streams that has been heard since the start.
#[derive(Debug, Default)]
pub(super) struct Inlet(Vec<Cipher>);

impl Inlet {
    pub fn open(
        &mut self,
        key: &SdesKey,
        header: Header,
        packet: &[u8],
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<Vec<u8>, DropReason> {
        let talker = Talker {
            key: key.serial,
            cs: CsId(0),
            csb: CsbId(0),
        };
        let window = hop
            .streams
            .iter()
            .find(|stream| (stream.talker, stream.ssrc) == (talker, header.ssrc))
            .map(|stream| &stream.window);
        let may_speculate = context.may_speculate(hop.waste);
        let mut on_trial = None;
        let cipher = match self.0.iter().position(|cipher| cipher.ssrc == header.ssrc) {
            Some(position) => &mut self.0[position],
            None if window.is_some() => self.0.push_mut(Cipher::new(key, header.ssrc)?),
            None if may_speculate => on_trial.insert(Cipher::new(key, header.ssrc)?),
            None => return Err(DropReason::OverBudget),
        };

        let expected = window.map_or(Roc(0), |window| {
            window.newest().nearest(header.sequence).roc()
        });
        let mut open = |roc| {
            if roc > MAX_ROC {
                return Err(DropReason::TooOld);
            }
            let index = PacketIndex::new(Roc(roc), header.sequence);
            if let Some(window) = window {
                window.check(index, context.limits.replay_window)?;
            }
            Ok((index, cipher.open(index, header, packet)?))
        };
        let opened = open(expected.0).or_else(|reason| {
            (1..=ROC_SEARCH)
                .take_while(|_| may_speculate)
                .find_map(|step| open(expected.0 + step).ok())
                .ok_or(reason)
        });
        if opened.is_err() && may_speculate {
            context.charge_failure(&mut hop.waste);
        }
        let (index, rtp) = opened?;

        hop.streams.commit(
            talker,
            header.ssrc,
            index,
            context.now.instant,
            context.spare_streams,
        )?;
        hop.dirty = true;
        if let Some(cipher) = on_trial {
            self.0
                .retain(|kept| hop.streams.iter().any(|stream| stream.ssrc == kept.ssrc));
            self.0.push(cipher);
        }
        Ok(rtp)
    }
}
