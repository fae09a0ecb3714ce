//! Sends frames on one queue, and learns what has become of each.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use rustix::io::Errno;

use super::{
    frame::{MAX_FRAME_LEN, Outgoing, Path},
    memory::{Mapping, Ring},
    socket::XdpSocket,
};
use crate::{
    media::Port,
    net::{outbox::Tag, send::Queued},
};

/// Small enough that the first datagram of a large fan-out does not wait for the rest.
pub(super) const BATCH: usize = 128;
/// The least that any kernel sends in one call.
const KERNEL_BATCH: usize = 32;
/// A frame that has waited this long for the device is given up.
const MAX_STALL: Duration = Duration::from_millis(20);
/// The two MAC addresses.
const ADDRESSES_LEN: usize = 12;

/// The sending side of one queue.
pub(super) struct Transmitter {
    memory: Arc<Mapping>,
    socket: XdpSocket,
    ring: Ring<libc::xdp_desc>,
    completion: Ring<u64>,
    /// The offsets of frames that the kernel does not have. The last is likeliest to be in the cache.
    free: Vec<u64>,
    /// What is in the ring, oldest first, with `bytes` starting at its frame. At most one batch.
    pending: VecDeque<Queued<Port, Tag>>,
    /// Why frames have been left in the ring, and since when. They cannot be taken out again.
    stall: Option<(Errno, Instant)>,
    /// How many at the front of `pending` have been given up, and counted as such.
    blanked: usize,
}

impl Transmitter {
    /// `free` names frames of [`MAX_FRAME_LEN`] that do not overlap, and that nothing else uses.
    pub(super) fn new(
        memory: Arc<Mapping>,
        socket: XdpSocket,
        ring: Ring<libc::xdp_desc>,
        completion: Ring<u64>,
        free: Vec<u64>,
    ) -> Self {
        Self {
            memory,
            socket,
            ring,
            completion,
            free,
            pending: VecDeque::with_capacity(BATCH),
            stall: None,
            blanked: 0,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.pending.len() >= BATCH
    }

    /// Whether frames are waiting for room in the device's queue.
    pub(super) fn awaits_room(&self) -> bool {
        matches!(self.stall, Some((Errno::AGAIN, _))) && self.blanked < self.pending.len()
    }

    /// Puts a datagram into the ring. `None` if it has to go another way.
    #[inline]
    pub(super) fn push(&mut self, datagram: &Outgoing, path: &Path, tag: Tag) -> Option<()> {
        if self.stall.is_some() || self.is_full() {
            return None;
        }
        if self.pending.is_empty() {
            self.completion
                .drain(usize::MAX, |offset| self.free.push(offset));
        }
        let offset = *self.free.last()?;
        let start = self.memory.range(offset, MAX_FRAME_LEN)?;
        // SAFETY: the range is in the mapping, which `self` keeps. A frame in `free` is in no ring,
        // so the kernel does not read it, and nothing else refers to it.
        let frame = unsafe { &mut *start.cast::<[u8; MAX_FRAME_LEN]>() };
        let len = datagram.write(path, frame)?;
        self.free.pop();
        if let Some(&next) = self.free.last() {
            self.memory.prefetch_frame(next);
        }
        self.ring.extend([libc::xdp_desc {
            addr: offset,
            len: len as u32,
            options: 0,
        }]);
        self.pending.push_back(Queued {
            socket: Port(datagram.source_port),
            to: datagram.to,
            tag,
            bytes: offset as usize..offset as usize + datagram.payload_len(),
        });
        Some(())
    }

    /// Sends what is in the ring. `done` hears for every frame whether the device took it.
    #[inline]
    pub(super) fn flush(&mut self, mut done: impl FnMut(&Queued<Port, Tag>, Result<(), Errno>)) {
        if self.pending.is_empty() {
            return;
        }
        let earlier = self.stall.take();
        let mut blanked = self.blanked;
        let stall = self.send_pending(|queued, outcome| match blanked.checked_sub(1) {
            Some(left) => blanked = left,
            None => done(queued, outcome),
        });
        self.blanked = blanked;
        let Some(error) = stall else {
            return;
        };
        let since = earlier.map_or_else(Instant::now, |(_, since)| since);
        self.stall = Some((error, since));
        if error != Errno::AGAIN || since.elapsed() > MAX_STALL {
            self.blank_pending(|queued| done(queued, Err(error)));
        }
    }

    /// Returns the error that leaves frames in the ring.
    #[inline]
    fn send_pending(
        &mut self,
        mut done: impl FnMut(&Queued<Port, Tag>, Result<(), Errno>),
    ) -> Option<Errno> {
        // The kernel gives the same error for a full queue as for the end of its own batch.
        let mut retries = self.pending.len() / KERNEL_BATCH;
        while !self.pending.is_empty() {
            let outcome = self.socket.send();
            let taken = self.pending.len().saturating_sub(self.ring.len());
            // With this error, the device has dropped the last frame that the kernel took.
            let has_dropped = outcome == Err(Errno::BUSY);
            let sent = taken.saturating_sub(has_dropped.into());
            for queued in self.pending.drain(..sent) {
                done(&queued, Ok(()));
            }
            if has_dropped && let Some(mut queued) = self.pending.pop_front() {
                // The kernel does not always say how far it got, and no hop is blamed on a guess.
                if taken == 0 && !self.pending.is_empty() {
                    queued.tag.hop = None;
                }
                done(&queued, Err(Errno::NOBUFS));
            } else if retries > 0 {
                retries -= 1;
            } else if !self.pending.is_empty() {
                return Some(outcome.err().unwrap_or(Errno::IO));
            }
        }
        None
    }

    /// Empties the frames in the ring, so that no old floor message leaves when the device is back.
    #[cold]
    fn blank_pending(&mut self, mut given_up: impl FnMut(&Queued<Port, Tag>)) {
        for queued in self.pending.iter().skip(self.blanked) {
            if let Some(start) = self.memory.range(queued.bytes.start as u64, MAX_FRAME_LEN) {
                // SAFETY: the range is in the mapping, and is this frame's alone. In copy mode the
                // kernel reads a frame only during `send`, which this thread is not in.
                let frame = unsafe { &mut *start.cast::<[u8; MAX_FRAME_LEN]>() };
                frame[ADDRESSES_LEN..].fill(0);
            }
            given_up(queued);
        }
        self.blanked = self.pending.len();
    }
}
