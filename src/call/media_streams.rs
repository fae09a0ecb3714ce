//! The ROC and replay state of the media streams on one hop.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::DropReason;
use crate::{
    keys::{CsId, CsbId, KeySerial},
    srtp::{PacketIndex, ReplayWindow, Ssrc},
};

const HANDSET_STREAMS: usize = 32;
/// A server passes on every talker of a group.
const SERVER_STREAMS: usize = 256;
/// At the limit, only a stream that has been quiet this long makes room.
const QUIET: Duration = Duration::from_secs(30);
const CHECKPOINTED_STREAMS: usize = 16;

/// Names one master key: a talker under a GMK, or a direction under a PCK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Talker {
    pub key: KeySerial,
    pub cs: CsId,
    pub csb: CsbId,
}

#[derive(Debug)]
pub(super) struct MediaStream {
    pub talker: Talker,
    pub ssrc: Ssrc,
    pub window: ReplayWindow,
    heard: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct MediaMark {
    key: KeySerial,
    cs: u8,
    csb: u32,
    ssrc: Ssrc,
    newest: PacketIndex,
}

/// The most recently heard comes first.
#[derive(Debug, Default)]
pub(super) struct MediaStreams {
    streams: Vec<MediaStream>,
    limit: usize,
}

impl MediaStreams {
    pub fn resume(marks: &[MediaMark]) -> Self {
        let stream = |mark: &MediaMark| MediaStream {
            talker: Talker {
                key: mark.key,
                cs: CsId(mark.cs),
                csb: CsbId(mark.csb),
            },
            ssrc: mark.ssrc,
            window: ReplayWindow::closed_at(mark.newest),
            heard: None,
        };
        Self {
            streams: marks.iter().map(stream).collect(),
            limit: 0,
        }
    }

    /// Sets aside all the room that packets will ever need.
    pub fn reserve(&mut self, from_server: bool) {
        self.limit = self.limit.max(if from_server {
            SERVER_STREAMS
        } else {
            HANDSET_STREAMS
        });
        self.streams
            .reserve_exact(self.limit.saturating_sub(self.streams.len()));
    }

    pub fn iter(&self) -> impl Iterator<Item = &MediaStream> {
        self.streams.iter()
    }

    pub fn marks(&self) -> Vec<MediaMark> {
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
    pub fn commit(
        &mut self,
        talker: Talker,
        ssrc: Ssrc,
        index: PacketIndex,
        now: Instant,
    ) -> Result<(), DropReason> {
        let known = self
            .iter()
            .position(|stream| stream.ssrc == ssrc && stream.talker == talker);
        let position = match known {
            Some(position) => position,
            None => {
                let is_quiet = |stream: &mut MediaStream| {
                    stream.heard.is_none_or(|heard| now >= heard + QUIET)
                };
                if self.streams.len() >= self.limit {
                    self.streams
                        .pop_if(is_quiet)
                        .ok_or(DropReason::TooManyStreams)?;
                }
                self.streams.push(MediaStream {
                    talker,
                    ssrc,
                    window: ReplayWindow::starting_at(index),
                    heard: None,
                });
                self.streams.len() - 1
            }
        };
        let stream = &mut self.streams[position];
        stream.window.commit(index);
        stream.heard = Some(now);
        self.streams[..=position].rotate_right(1);
        Ok(())
    }
}
