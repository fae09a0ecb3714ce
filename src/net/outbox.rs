//! Where a worker's pipeline puts its datagrams and events.

use std::{net::SocketAddr, sync::Arc};

use foldhash::HashMap;

use super::{EventQueue, SendBatch, Socket, Xdp, send::BATCH};
use crate::call::{DropReason, Event, Output, Port, Stats, Stream};

pub(super) struct Outbox {
    pub sockets: HashMap<Port, Arc<Socket>>,
    batch: SendBatch<Port, Stream>,
    stats: Arc<Stats>,
    events: Arc<EventQueue>,
    has_news: bool,
    pub xdp: Option<Xdp>,
    /// Packets given to `xdp` since the last flush.
    bypassed: usize,
    pub flushes: u64,
}

impl Outbox {
    pub fn new(stats: Arc<Stats>, events: Arc<EventQueue>) -> Self {
        Self {
            sockets: HashMap::default(),
            batch: SendBatch::default(),
            stats,
            events,
            has_news: false,
            xdp: None,
            bypassed: 0,
            flushes: 0,
        }
    }

    pub fn flush(&mut self) {
        let count = |stream, sent| {
            if sent {
                self.stats.sent(stream)
            } else {
                self.stats.unsent(DropReason::SendFailed)
            }
            .add(1)
        };
        self.batch
            .flush(|port| self.sockets.get(&port).map(Arc::as_ref), count);
        self.bypassed = 0;
        self.flushes += 1;
        if let Some(Err(error)) = self.xdp.as_mut().map(Xdp::flush) {
            tracing::warn!(%error, "AF_XDP has failed; voice goes through the sockets");
            self.xdp = None;
        }
    }

    /// Whether AF_XDP has taken the packet.
    fn bypass(&mut self, from: Port, to: SocketAddr, parts: &[&[u8]]) -> Option<bool> {
        let (xdp, socket) = (self.xdp.as_mut()?, self.sockets.get(&from)?);
        let (SocketAddr::V4(from), SocketAddr::V4(to), [payload]) = (socket.local(), to, parts)
        else {
            return None;
        };
        Some(xdp.push(from, to, socket.traffic_class(), payload))
    }

    /// Comes last in a turn, because the woken thread may take this core.
    pub fn publish(&mut self) {
        if std::mem::take(&mut self.has_news) {
            self.events.wake_reader();
        }
    }
}

impl Output for Outbox {
    fn send(&mut self, from: Port, to: SocketAddr, stream: Stream, parts: &[&[u8]]) {
        if stream == Stream::Media && self.bypass(from, to, parts) == Some(true) {
            self.bypassed += 1;
            self.stats.sent(stream).add(1);
            self.stats.sent_by_xdp.add(1);
        } else {
            self.batch.push(from, to, stream, parts);
        }
        if self.batch.is_full() || self.bypassed >= BATCH {
            self.flush();
        }
    }

    fn event(&mut self, event: Event) {
        self.has_news = true;
        if !self.events.push(event) {
            self.stats.events_lost.add(1);
        }
    }
}
