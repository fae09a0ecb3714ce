//! Where a worker's pipeline puts its datagrams and events.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use rustix::io::Errno;

use super::{
    EventQueue, SendBatch, Socket, now,
    overflow::Overflows,
    send::Queued,
    xdp::{Egress, Offer},
};
use crate::media::{
    DropReason, Event, HopRef, Output, PacketKind, Pipeline, Port, SendFailure, Stats, Unsent,
};

/// Failures that one input can have counted on their hops. Any more are only in the metrics.
const MAX_UNSENT: usize = 16_384;
/// A full send buffer is reported at most once in this time.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// What comes back with a datagram's outcome.
#[derive(Clone, Copy)]
pub(super) struct Tag {
    stream: PacketKind,
    pub hop: Option<HopRef>,
}

pub(super) struct Outbox {
    sockets: HashMap<Port, Arc<Socket>>,
    overflows: Overflows,
    batch: SendBatch<Port, Tag>,
    /// Is offered each datagram before the sockets are.
    pub xdp: Option<Egress>,
    /// Failures that the pipeline has yet to hear of.
    unsent: Vec<Unsent>,
    stats: Arc<Stats>,
    events: Arc<EventQueue>,
    has_news: bool,
    /// The batch has RTCP in it.
    holds_floor: bool,
    overflow_reported_at: Option<Instant>,
    pub flushes: u64,
}

impl Outbox {
    pub(super) fn new(stats: Arc<Stats>, events: Arc<EventQueue>) -> Self {
        Self {
            sockets: HashMap::default(),
            overflows: Overflows::default(),
            batch: SendBatch::default(),
            xdp: None,
            unsent: Vec::with_capacity(MAX_UNSENT),
            stats,
            events,
            has_news: false,
            holds_floor: false,
            overflow_reported_at: None,
            flushes: 0,
        }
    }

    pub(super) fn socket(&self, port: Port) -> Option<&Socket> {
        self.sockets.get(&port).map(Arc::as_ref)
    }

    pub(super) fn open(&mut self, port: Port, socket: Arc<Socket>) {
        self.sockets.insert(port, socket);
    }

    pub(super) fn close(&mut self, port: Port) -> Option<Arc<Socket>> {
        self.overflows.close(port);
        self.sockets.remove(&port)
    }

    pub(super) fn expire_overflows(&mut self, now: Instant) {
        self.overflows.expire(now);
    }

    /// Sends the batch, and tells the pipeline what could not be sent.
    pub(super) fn flush(&mut self, pipeline: &mut Pipeline) {
        self.send_batch();
        self.report_unsent(pipeline);
    }

    #[inline]
    pub(super) fn report_unsent(&mut self, pipeline: &mut Pipeline) {
        if self.unsent.is_empty() {
            return;
        }
        let now = now();
        let mut unsent = std::mem::take(&mut self.unsent);
        for datagram in unsent.drain(..) {
            pipeline.note_unsent(&datagram, now, self);
        }
        self.unsent = unsent;
    }

    /// Comes last in a turn, because the woken thread may take this core.
    pub(super) fn publish(&mut self) {
        if std::mem::take(&mut self.has_news) {
            self.events.wake_reader();
        }
        if let Some(egress) = &mut self.xdp {
            egress.end_turn();
        }
    }

    #[inline]
    fn push(&mut self, from: Port, to: SocketAddr, tag: Tag, parts: &[&[u8]]) {
        // A batch leaves socket by socket, and voice must not overtake the Floor Taken that names it.
        if self.holds_floor && tag.stream == PacketKind::Media {
            self.send_batch();
        }
        self.holds_floor |= tag.stream == PacketKind::Rtcp;
        if self.xdp.is_some() {
            return self.push_either_way(from, to, tag, parts);
        }
        self.batch.push(from, to, tag, parts);
        if self.batch.is_full() {
            self.send_batch();
        }
    }

    /// Kept out of line, so that a worker without AF_XDP does not pay for it.
    #[inline(never)]
    fn push_either_way(&mut self, from: Port, to: SocketAddr, tag: Tag, parts: &[&[u8]]) {
        let offer = match (&mut self.xdp, self.sockets.get(&from)) {
            (Some(egress), Some(socket)) => egress.offer(socket, to, tag, parts),
            _ => Offer::Declined,
        };
        if matches!(offer, Offer::Declined | Offer::TooLarge) {
            self.batch.push(from, to, tag, parts);
        }
        // One that is too large leaves at once, so that it keeps its place in its flow.
        if matches!(offer, Offer::FilledBatch | Offer::TooLarge) || self.batch.is_full() {
            self.send_batch();
        }
    }

    fn send_batch(&mut self) {
        let mut done = |queued: &Queued<Port, Tag>, outcome| match outcome {
            Ok(()) => self.stats.sent(queued.tag.stream).add(1),
            Err(error) => {
                self.stats.unsent(DropReason::SendFailed).add(1);
                if self.unsent.len() < MAX_UNSENT {
                    self.unsent.push(describe(queued, error));
                }
            }
        };
        if let Some(egress) = &mut self.xdp {
            egress.flush(|queued, outcome| {
                self.stats.xdp.sent.add(outcome.is_ok().into());
                done(queued, outcome);
            });
        }
        let mut overflow = None;
        self.batch.drain(|port, run, bytes| {
            let Some(socket) = self.sockets.get(&port) else {
                return run.iter().for_each(|it| done(it, Err(Errno::BADF)));
            };
            let mut opened = |outcome: Result<(), &io::Error>| {
                self.stats.overflows.add(outcome.is_ok().into());
                let os_error = outcome.err().and_then(io::Error::raw_os_error);
                overflow = Some(Event::SendBufferFull { port, os_error });
            };
            self.overflows
                .send(socket, run, bytes, &mut done, &mut opened);
        });
        if let Some(event) = overflow {
            self.report_overflow(event);
        }
        self.holds_floor = false;
        self.flushes += 1;
    }

    #[cold]
    fn report_overflow(&mut self, event: Event) {
        let now = Instant::now();
        if self
            .overflow_reported_at
            .is_none_or(|at| now >= at + REPORT_INTERVAL)
        {
            self.overflow_reported_at = Some(now);
            self.event(event);
        }
    }
}

impl Output for Outbox {
    fn send(&mut self, from: Port, to: SocketAddr, stream: PacketKind, parts: &[&[u8]]) {
        self.push(from, to, Tag { stream, hop: None }, parts);
    }

    fn send_for(
        &mut self,
        hop: HopRef,
        from: Port,
        to: SocketAddr,
        stream: PacketKind,
        packet: &[u8],
    ) {
        let hop = Some(hop);
        self.push(from, to, Tag { stream, hop }, &[packet]);
    }

    fn event(&mut self, event: Event) {
        self.has_news = true;
        if !self.events.push(event) {
            self.stats.events_lost.add(1);
        }
    }
}

#[cold]
fn describe(queued: &Queued<Port, Tag>, error: Errno) -> Unsent {
    let cause = match error {
        Errno::NETUNREACH | Errno::HOSTUNREACH | Errno::NETDOWN | Errno::NODEV | Errno::NXIO => {
            SendFailure::NoRoute
        }
        Errno::PERM | Errno::ACCESS => SendFailure::Prohibited,
        Errno::NOBUFS => SendFailure::QueueFull,
        Errno::AGAIN => SendFailure::BufferFull,
        _ => SendFailure::Other,
    };
    Unsent {
        hop: queued.tag.hop,
        port: queued.socket,
        to: queued.to,
        stream: queued.tag.stream,
        len: queued.bytes.len(),
        cause,
        os_error: error.raw_os_error(),
    }
}
