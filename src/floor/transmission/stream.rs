//! One transmission: a member's audio and video streams, and their timers.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{KeyFrameRequest, MAX_TRANSMISSIONS, Rank};
use crate::floor::{
    frame::{Encoded, Ssrc},
    mcvideo::{MessageType, RevocationCause},
    server::{MemberId, timer::Timer},
};

/// A key frame is many times the size of other frames, so a rush of receivers shares one.
pub(super) const KEY_FRAME_INTERVAL: Duration = Duration::from_millis(500);
/// The RTCP packet type of payload-specific feedback (RFC 4585 6.1).
const FEEDBACK: u8 = 206;

/// A transmission's place in every member's active list. It is reused once the transmission ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(u8);

impl Slot {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..MAX_TRANSMISSIONS as u8).map(Self)
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

/// The SSRCs of a transmission's two streams. It is stored, so no field may be renamed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ssrcs {
    pub audio: Ssrc,
    pub video: Ssrc,
}

impl Ssrcs {
    pub(super) fn contains(self, ssrc: Ssrc) -> bool {
        self.audio == ssrc || self.video == ssrc
    }
}

/// A timer that repeats a message, and the count of times that the message has been sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Repeat {
    pub timer: Timer,
    sent: u8,
}

impl Repeat {
    pub(super) const STOPPED: Self = Self {
        timer: Timer::STOPPED,
        sent: 0,
    };

    /// For a message that has just been sent for the first time.
    pub(super) fn started(now: Instant, interval: Duration) -> Self {
        Self {
            timer: Timer::started(now, interval),
            sent: 1,
        }
    }

    pub(super) fn is_due(self, now: Instant) -> bool {
        self.timer.is_due(now)
    }

    /// Counts one more sending and starts the timer again. At the limit, stops and returns false.
    pub(super) fn again(&mut self, now: Instant, interval: Duration, limit: u8) -> bool {
        if self.sent >= limit {
            self.timer.stop();
            return false;
        }
        self.sent += 1;
        self.timer.start(now, interval);
        true
    }
}

/// The server's demand that a sender stop.
#[derive(Clone, Copy, Debug)]
pub(super) struct Revocation {
    /// Transmission Revoked or Transmission End Request.
    pub message: MessageType,
    pub cause: RevocationCause,
    pub t3: Repeat,
}

/// A member's permission to send, and what has become of it.
#[derive(Debug)]
pub(crate) struct Transmission {
    pub sender: MemberId,
    pub slot: Slot,
    pub rank: Rank,
    pub ssrcs: Ssrcs,
    /// C11.
    pub receivers: u32,
    /// It enters every active list unasked.
    pub is_automatic: bool,
    /// It was restored after a restart, and has shown no sign of life yet.
    pub(super) is_provisional: bool,
    pub(super) revocation: Option<Revocation>,
    pub(super) t4: Repeat,
    pub(super) t11: Timer,
    pub(super) end_of_media: Timer,
    pub(super) key_frames: KeyFrames,
    /// The SSRC of its latest audio packet, which need not be the granted one.
    pub(super) heard_audio: Option<Ssrc>,
}

impl Transmission {
    /// With no receiver, and no timer running.
    pub(super) fn new(sender: MemberId, slot: Slot, rank: Rank, ssrcs: Ssrcs) -> Self {
        Self {
            sender,
            slot,
            rank,
            ssrcs,
            receivers: 0,
            is_automatic: false,
            is_provisional: false,
            revocation: None,
            t4: Repeat::STOPPED,
            t11: Timer::STOPPED,
            end_of_media: Timer::STOPPED,
            key_frames: KeyFrames::default(),
            heard_audio: None,
        }
    }

    /// Whether it was granted `ssrc`, or sends under it.
    pub(super) fn uses(&self, ssrc: Ssrc) -> bool {
        self.ssrcs.contains(ssrc) || [self.heard_audio, self.key_frames.heard].contains(&Some(ssrc))
    }

    /// Whether the sender has been told to stop.
    pub(crate) fn is_revoked(&self) -> bool {
        self.revocation.is_some()
    }

    pub(super) fn timers(&self) -> [Timer; 5] {
        let t3 = self.revocation.map_or(Timer::STOPPED, |it| it.t3.timer);
        let key_frames = self.key_frames.deferred;
        [t3, self.t4.timer, self.t11, self.end_of_media, key_frames]
    }
}

/// Spaces out the requests for a key frame of one video stream.
#[derive(Debug)]
pub(super) struct KeyFrames {
    /// The SSRC of the latest video packet. A stream starts with a key frame, so none is asked for
    /// before that.
    pub heard: Option<Ssrc>,
    /// Runs while a request waits for the interval to pass.
    pub deferred: Timer,
    last_request: Option<Instant>,
    /// The command sequence number of a Full Intra Request.
    count: u8,
}

impl Default for KeyFrames {
    fn default() -> Self {
        Self {
            heard: None,
            deferred: Timer::STOPPED,
            last_request: None,
            count: 0,
        }
    }
}

impl KeyFrames {
    /// The packet to send now, if any. A request that comes too soon is deferred.
    pub(super) fn request(&mut self, form: KeyFrameRequest, now: Instant) -> Option<Encoded> {
        let ssrc = self.heard?.0.to_be_bytes();
        if let Some(last) = self.last_request
            && now < last + KEY_FRAME_INTERVAL
        {
            self.deferred.start(last, KEY_FRAME_INTERVAL);
            return None;
        }
        self.deferred.stop();
        self.last_request = Some(now);
        self.count = self.count.wrapping_add(1);
        let words: &[[u8; 4]] = match form {
            KeyFrameRequest::Pli => &[[0x81, FEEDBACK, 0, 2], [0; 4], ssrc],
            KeyFrameRequest::Fir => {
                let command = [self.count, 0, 0, 0];
                &[[0x84, FEEDBACK, 0, 4], [0; 4], [0; 4], ssrc, command]
            }
            KeyFrameRequest::None => return None,
        };
        Some(words.iter().flatten().copied().collect())
    }
}
