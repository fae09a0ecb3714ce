//! Opens the voice of an SDES leg. Its ROC and replay state are the hop's, so they are bounded and
//! checkpointed like a handset's.

use std::collections::VecDeque;

use super::sdes::{Cipher, SdesKey};
use crate::{
    keys::{CsId, CsbId},
    media::{
        DropReason,
        context::Context,
        hop::{Hop, streams::Talker},
        verify::ROC_SEARCH,
    },
    srtp::{PacketIndex, ReplayWindow, Roc, Ssrc, rtp::Header},
};

/// Two months of unbroken voice. It bounds the work of bringing a new cipher up to a stream's ROC.
const MAX_ROC: u32 = 4096;
/// Some consoles take a new SSRC for each burst.
const MAX_ENDED: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Ingress {
    /// One for each of the hop's streams that has been heard since the start.
    ciphers: Vec<Cipher>,
    /// Where the streams stood that made room for others, the latest last. Replayed voice would
    /// leave under fresh numbers of ours, so no listener could tell.
    ended: VecDeque<(Ssrc, PacketIndex)>,
}

impl Ingress {
    pub(super) fn open(
        &mut self,
        key: &SdesKey,
        header: Header,
        packet: &[u8],
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<bytes::Bytes, DropReason> {
        key.check_length(header, packet)?;
        let talker = Talker {
            key: key.serial,
            cs: CsId(0),
            csb: CsbId(0),
        };
        let live = hop
            .streams
            .iter()
            .find(|stream| (stream.talker, stream.ssrc) == (talker, header.ssrc))
            .map(|stream| &stream.window);
        let may_try_key = context.may_try_key(hop.failure_budget);
        let mut on_trial = None;
        let cipher = match self
            .ciphers
            .iter()
            .position(|cipher| cipher.ssrc == header.ssrc)
        {
            Some(position) => &mut self.ciphers[position],
            None if live.is_some() => self.ciphers.push_mut(Cipher::new(key, header.ssrc)?),
            None if may_try_key => on_trial.insert(Cipher::new(key, header.ssrc)?),
            None => return Err(DropReason::OverBudget),
        };

        let ended = self.ended.iter().find(|(ssrc, _)| *ssrc == header.ssrc);
        let ended = ended.map(|&(_, newest)| ReplayWindow::closed_at(newest));
        let windows = || live.into_iter().chain(&ended);
        let expected = windows().next().map_or(Roc(0), |window| {
            window.newest().nearest(header.sequence).roc()
        });
        let mut open = |roc| {
            if roc > MAX_ROC {
                return Err(DropReason::TooOld);
            }
            let index = PacketIndex::new(Roc(roc), header.sequence);
            for window in windows() {
                window.check(index, context.limits.replay_window)?;
            }
            Ok((index, cipher.open(index, header, packet)?))
        };
        let opened = open(expected.0).or_else(|reason| {
            (1..=ROC_SEARCH)
                .take_while(|_| may_try_key)
                .find_map(|step| open(expected.0 + step).ok())
                .ok_or(reason)
        });
        if opened.is_err() && may_try_key {
            context.charge_failure(&mut hop.failure_budget);
        }
        let (index, rtp) = opened?;

        let quietest = hop.streams.iter().last();
        let quietest = quietest
            .filter(|stream| stream.talker == talker)
            .map(|stream| (stream.ssrc, stream.window.newest()));
        hop.streams.commit(
            talker,
            header.ssrc,
            index,
            context.moment,
            context.spare_streams,
        )?;
        hop.dirty = true;
        if let Some(cipher) = on_trial {
            let is_live = |ssrc| {
                let mut streams = hop.streams.iter();
                streams.any(|stream| (stream.talker, stream.ssrc) == (talker, ssrc))
            };
            self.ciphers.retain(|kept| is_live(kept.ssrc));
            self.ciphers.push(cipher);
            if let Some(evicted) = quietest.filter(|&(ssrc, _)| !is_live(ssrc)) {
                self.ended.retain(|&(ssrc, _)| ssrc != evicted.0);
                if self.ended.len() == MAX_ENDED {
                    self.ended.pop_front();
                }
                self.ended.push_back(evicted);
            }
        }
        Ok(rtp)
    }
}
