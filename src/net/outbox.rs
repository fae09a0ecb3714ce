//! Where a worker's pipeline puts its datagrams and events.

use std::{net::SocketAddr, sync::Arc};

use foldhash::HashMap;

use super::{EventQueue, SendBatch, Socket};
use crate::media::{DropReason, Event, Output, PacketKind, Port, Stats};

pub(super) struct Outbox {
    pub sockets: HashMap<Port, Arc<Socket>>,
    batch: SendBatch<Port, PacketKind>,
    stats: Arc<Stats>,
    events: Arc<EventQueue>,
    has_news: bool,
    /// The batch has RTCP in it.
    holds_floor: bool,
    pub flushes: u64,
}

impl Outbox {
    pub(super) fn new(stats: Arc<Stats>, events: Arc<EventQueue>) -> Self {
        Self {
            sockets: HashMap::default(),
            batch: SendBatch::default(),
            stats,
            events,
            has_news: false,
            holds_floor: false,
            flushes: 0,
        }
    }

    pub(super) fn flush(&mut self) {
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
        self.holds_floor = false;
        self.flushes += 1;
    }

    /// Comes last in a turn, because the woken thread may take this core.
    pub(super) fn publish(&mut self) {
        if std::mem::take(&mut self.has_news) {
            self.events.wake_reader();
        }
    }
}

impl Output for Outbox {
    fn send(&mut self, from: Port, to: SocketAddr, stream: PacketKind, parts: &[&[u8]]) {
        // A batch leaves socket by socket, and voice must not overtake the Floor Taken that names it.
        if self.holds_floor && stream == PacketKind::Media {
            self.flush();
        }
        self.holds_floor |= stream == PacketKind::Rtcp;
        self.batch.push(from, to, stream, parts);
        if self.batch.is_full() {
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
