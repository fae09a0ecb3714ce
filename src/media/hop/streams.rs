//! The ROC and replay state of the media streams on one hop.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    keys::{CsId, CsbId, KeySerial},
    media::{DropReason, rate_limit::moment::Moment},
    srtp::{PacketIndex, ReplayWindow, Ssrc},
};

const HANDSET_STREAMS: usize = 32;
/// A server passes on every talker of a group.
const SERVER_STREAMS: usize = 256;
/// At the limit, only a stream that has been quiet this long makes room.
pub(crate) const QUIET: Duration = Duration::from_secs(30);
const SPARE_LISTS: usize = 256;
const CHECKPOINTED_STREAMS: usize = 16;

/// Names one master key: a talker under a GMK, or a direction under a PCK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Talker {
    pub key: KeySerial,
    pub cs: CsId,
    pub csb: CsbId,
}

#[derive(Debug)]
pub(crate) struct MediaStream {
    pub talker: Talker,
    pub ssrc: Ssrc,
    pub window: ReplayWindow,
    heard: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MediaMark {
    key: KeySerial,
    cs: u8,
    csb: u32,
    ssrc: Ssrc,
    newest: PacketIndex,
}

/// The most recently heard comes first.
#[derive(Debug, Default)]
pub(crate) struct MediaStreams {
    streams: Vec<MediaStream>,
    limit: usize,
}

/// Lists of full size, for hops that outgrow their own between two checkpoints.
#[derive(Debug, Default)]
pub(crate) struct SpareStreams {
    /// Those that have been swapped for a hop's small one come first.
    lists: Vec<Vec<MediaStream>>,
    spent: usize,
}

impl SpareStreams {
    pub(crate) fn refill(&mut self) {
        self.lists.drain(..std::mem::take(&mut self.spent));
        self.lists
            .resize_with(SPARE_LISTS, || Vec::with_capacity(SERVER_STREAMS));
    }

    /// With no spare left, the list grows by allocating: that is better than losing the voice.
    fn make_room(&mut self, list: &mut Vec<MediaStream>) {
        if let Some(spare) = self
            .lists
            .get_mut(self.spent)
            .filter(|_| list.len() == list.capacity())
        {
            spare.append(list);
            std::mem::swap(spare, list);
            self.spent += 1;
        }
    }
}

impl MediaStreams {
    pub(crate) fn resume(marks: &[MediaMark]) -> Self {
        let stream = |mark: &MediaMark| MediaStream {
            talker: Talker {
                key: mark.key,
                cs: CsId(mark.cs),
                csb: CsbId(mark.csb),
            },
            ssrc: mark.ssrc,
            window: ReplayWindow::closed_at(mark.newest),
            heard: Moment::default(),
        };
        Self {
            streams: marks.iter().map(stream).collect(),
            limit: 0,
        }
    }

    /// Raises the limit to what the far end may need, and sets some room aside.
    pub(crate) fn reserve(&mut self, from_server: bool) {
        self.limit = self.limit.max(if from_server {
            SERVER_STREAMS
        } else {
            HANDSET_STREAMS
        });
        self.make_headroom();
    }

    /// Between packets: room for as many streams again, and no more.
    pub(crate) fn make_headroom(&mut self) {
        let len = self.streams.len();
        let wanted = (2 * len).max(self.limit / HANDSET_STREAMS).min(self.limit);
        if self.streams.capacity() > 2 * wanted {
            self.streams.shrink_to(wanted);
        } else if 2 * self.streams.capacity() < 3 * len || self.streams.capacity() == 0 {
            self.streams.reserve_exact(wanted.saturating_sub(len));
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &MediaStream> {
        self.streams.iter()
    }

    pub(crate) fn marks(&self) -> Vec<MediaMark> {
        let mark = |stream: &MediaStream| MediaMark {
            key: stream.talker.key,
            cs: stream.talker.cs.0,
            csb: stream.talker.csb.0,
            ssrc: stream.ssrc,
            newest: stream.window.newest(),
        };
        self.iter().take(CHECKPOINTED_STREAMS).map(mark).collect()
    }

    /// Records an authenticated packet.
    pub(crate) fn commit(
        &mut self,
        talker: Talker,
        ssrc: Ssrc,
        index: PacketIndex,
        now: Moment,
        spares: &mut SpareStreams,
    ) -> Result<(), DropReason> {
        let known = self
            .iter()
            .position(|stream| stream.ssrc == ssrc && stream.talker == talker);
        let position = match known {
            Some(position) => position,
            None => {
                let is_quiet = |stream: &mut MediaStream| now >= stream.heard + QUIET;
                if self.streams.len() >= self.limit {
                    self.streams
                        .pop_if(is_quiet)
                        .ok_or(DropReason::TooManyStreams)?;
                }
                spares.make_room(&mut self.streams);
                self.streams.push(MediaStream {
                    talker,
                    ssrc,
                    window: ReplayWindow::starting_at(index),
                    heard: Moment::default(),
                });
                self.streams.len() - 1
            }
        };
        let stream = &mut self.streams[position];
        stream.window.commit(index);
        stream.heard = now;
        if position > 0 {
            self.streams[..=position].rotate_right(1);
        }
        Ok(())
    }
}
