//! What one worker receives through AF_XDP.

use std::{
    net::SocketAddr,
    os::fd::BorrowedFd,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    program::PortMap,
    receive::{Frames, Receiver},
};
use crate::{
    media::{Port, Stats},
    net::Priority,
};

const DROP_COUNT_INTERVAL: Duration = Duration::from_millis(200);

/// A worker's queue on each device, and its part of the program's table of ports.
pub(in crate::net) struct Ingress {
    receivers: Vec<Receiver>,
    ports: Arc<PortMap>,
    queue: u32,
    count_drops_at: Instant,
}

impl Ingress {
    pub(super) fn new(receivers: Vec<Receiver>, ports: Arc<PortMap>, queue: u32) -> Self {
        Self {
            receivers,
            ports,
            queue,
            count_drops_at: Instant::now(),
        }
    }

    /// The sockets to watch. A socket's position names its receiver in the calls below.
    pub(in crate::net) fn sockets(
        &self,
        priority: Priority,
    ) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.receivers.iter().map(move |it| it.socket(priority))
    }

    /// Has a port's datagrams come this way from now on.
    pub(in crate::net) fn open(&self, local: SocketAddr, priority: Priority) {
        if let Err(error) = self.ports.open(local, self.queue, priority) {
            tracing::warn!(port = local.port(), %error, "cannot steer a port to AF_XDP; it stays on its socket");
        }
    }

    pub(in crate::net) fn close(&self, port: Port) {
        if let Err(error) = self.ports.close(port.0) {
            tracing::error!(port = port.0, %error, "cannot give a port back to the kernel");
        }
    }

    pub(in crate::net) fn receive(&mut self, receiver: usize, priority: Priority) -> Frames {
        self.receivers[receiver].receive(priority)
    }

    pub(in crate::net) fn recycle(&mut self, receiver: usize, frames: Frames) {
        self.receivers[receiver].recycle(frames);
    }

    /// Brings the count of frames that found no room up to date, if that is due.
    pub(in crate::net) fn count_drops(&mut self, now: Instant, stats: &Stats) {
        if now >= self.count_drops_at {
            self.count_drops_at = now + DROP_COUNT_INTERVAL;
            let total: u64 = self.receivers.iter().map(Receiver::kernel_drops).sum();
            let counter = &stats.xdp.kernel_drops;
            counter.add(total.saturating_sub(counter.get()) as i64);
        }
    }
}
