//! Takes frames from the receive rings of one queue.

use std::{
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};

use super::{
    frame::Incoming,
    memory::{Mapping, Ring},
    socket::XdpSocket,
};
use crate::{
    media::{Datagram, Port, Stats},
    net::{Priority, now},
};

const MEDIA_BATCH: usize = 256;
/// Floor control is read without a break, so a read must stay small.
const FLOOR_BATCH: usize = 64;
/// How many frames ahead of the one being read are loaded. More would share too few cache sets.
const FRAMES_AHEAD: usize = 4;
/// A stamp that seems older is on another clock than ours, as it is in a time namespace.
const MAX_AGE: Duration = Duration::from_secs(10);

/// A receiving socket and its ring.
pub(super) struct Inlet {
    socket: XdpSocket,
    ring: Ring<libc::xdp_desc>,
    /// Room for a batch, which is lent to its [`Frames`].
    batch: Vec<libc::xdp_desc>,
}

impl Inlet {
    pub(super) fn new(socket: XdpSocket, ring: Ring<libc::xdp_desc>) -> Self {
        let batch = Vec::with_capacity(MEDIA_BATCH);
        Self {
            socket,
            ring,
            batch,
        }
    }
}

/// The receiving side of one queue.
pub(super) struct Receiver {
    memory: Arc<Mapping>,
    /// Has room for every chunk.
    fill: Ring<u64>,
    media: Inlet,
    floor: Inlet,
}

impl Receiver {
    pub(super) fn new(memory: Arc<Mapping>, fill: Ring<u64>, media: Inlet, floor: Inlet) -> Self {
        Self {
            memory,
            fill,
            media,
            floor,
        }
    }

    pub(super) fn socket(&self, priority: Priority) -> BorrowedFd<'_> {
        match priority {
            Priority::Floor => self.floor.socket.as_fd(),
            Priority::Media => self.media.socket.as_fd(),
        }
    }

    /// Takes what is waiting. The frames must then be given to [`Self::recycle`].
    pub(super) fn receive(&mut self, priority: Priority) -> Frames {
        let limit = match priority {
            Priority::Floor => FLOOR_BATCH,
            Priority::Media => MEDIA_BATCH,
        };
        let inlet = self.inlet(priority);
        let mut descriptors = std::mem::take(&mut inlet.batch);
        inlet
            .ring
            .drain(limit, |descriptor| descriptors.push(descriptor));
        for descriptor in descriptors.iter().take(FRAMES_AHEAD) {
            self.memory.prefetch_frame(descriptor.addr);
        }
        Frames {
            memory: self.memory.clone(),
            priority,
            descriptors,
            monotonic: Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default(),
            wall: now().wall,
        }
    }

    /// Lets the kernel receive into these frames again.
    pub(super) fn recycle(&mut self, mut frames: Frames) {
        if Arc::ptr_eq(&frames.memory, &self.memory) {
            self.fill
                .extend(frames.descriptors.drain(..).map(|frame| frame.addr));
            self.inlet(frames.priority).batch = frames.descriptors;
        }
    }

    fn inlet(&mut self, priority: Priority) -> &mut Inlet {
        match priority {
            Priority::Floor => &mut self.floor,
            Priority::Media => &mut self.media,
        }
    }

    pub(super) fn kernel_drops(&self) -> u64 {
        let sockets = [&self.media.socket, &self.floor.socket];
        sockets.iter().flat_map(|it| it.kernel_drops()).sum()
    }
}

/// Frames that have been received, and that the kernel leaves alone for as long as this exists.
pub(in crate::net) struct Frames {
    memory: Arc<Mapping>,
    priority: Priority,
    descriptors: Vec<libc::xdp_desc>,
    /// The two clocks when the frames were taken.
    monotonic: Duration,
    wall: Duration,
}

impl Frames {
    /// Whether more media may be waiting.
    pub(in crate::net) fn is_full(&self) -> bool {
        self.descriptors.len() >= MEDIA_BATCH
    }

    /// The datagrams that are intact. These and the others are counted as they are read.
    #[inline]
    pub(in crate::net) fn datagrams<'a>(
        &'a self,
        stats: &'a Stats,
    ) -> impl Iterator<Item = Datagram<'a>> {
        let mut ahead = self.descriptors.iter().skip(FRAMES_AHEAD);
        self.descriptors.iter().filter_map(move |descriptor| {
            if let Some(later) = ahead.next() {
                self.memory.prefetch_frame(later.addr);
            }
            let datagram = self.datagram(descriptor);
            match datagram {
                Some(_) => stats.xdp.received.add(1),
                None => stats.xdp.damaged.add(1),
            }
            datagram
        })
    }

    #[inline]
    fn datagram(&self, descriptor: &libc::xdp_desc) -> Option<Datagram<'_>> {
        let len = descriptor.len as usize;
        let start = self.memory.range(descriptor.addr, len)?;
        // SAFETY: the range is in the mapping, which `self` keeps. The kernel has finished writing
        // it, and gets it back only from `Receiver::recycle`, which consumes `self`.
        let frame = unsafe { std::slice::from_raw_parts(start, len) };
        let incoming = Incoming::parse(frame)?;
        let stamp = Duration::from_nanos(u64::from_ne_bytes(*frame.first_chunk()?));
        let arrived = match self.monotonic.checked_sub(stamp) {
            Some(age) if age < MAX_AGE => self.wall.saturating_sub(age),
            _ => self.wall,
        };
        Some(Datagram {
            port: Port(incoming.port),
            source: incoming.source,
            arrived,
            bytes: incoming.payload,
        })
    }
}
