//! What one worker sends through AF_XDP.

use std::{
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use rustix::io::Errno;

use super::{frame::Outgoing, paths::Paths, route::Flow, transmit::Transmitter};
use crate::{
    media::Port,
    net::{Socket, outbox::Tag, send::Queued},
};

/// What has become of a datagram that was offered to the fast path.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::net) enum Offer {
    Taken,
    /// It was taken, and the batch should now be flushed.
    FilledBatch,
    /// It is for the sockets.
    Declined,
    /// It is for the sockets, although the datagrams around it in its flow may be taken.
    TooLarge,
}

/// A worker's transmitter on each device, and its cache of paths.
pub(in crate::net) struct Egress {
    /// `None` for a device that has no queue for this worker.
    transmitters: Vec<Option<Transmitter>>,
    paths: Paths,
}

impl Egress {
    pub(super) fn new(transmitters: Vec<Option<Transmitter>>, paths: Paths) -> Self {
        Self {
            transmitters,
            paths,
        }
    }

    pub(in crate::net) fn begin_turn(&mut self, now: Instant) {
        self.paths.update(now);
    }

    pub(in crate::net) fn end_turn(&mut self) {
        self.paths.wake_resolver();
    }

    /// Whether frames are waiting for room in a device's queue. Only a flush sends them.
    pub(in crate::net) fn awaits_room(&self) -> bool {
        let mut transmitters = self.transmitters.iter().flatten();
        transmitters.any(Transmitter::awaits_room)
    }

    /// Makes it cheaper to offer a datagram for this address next.
    #[inline]
    pub(in crate::net) fn read_ahead(&self, to: SocketAddr) {
        self.paths.read_ahead(to.ip());
    }

    /// Queues a frame like the one that `socket` would send, if its path is known.
    #[inline]
    pub(in crate::net) fn offer(
        &mut self,
        socket: &Socket,
        to: SocketAddr,
        tag: Tag,
        parts: &[&[u8]],
    ) -> Offer {
        let Some(path) = flow(socket, to).and_then(|flow| self.paths.get(flow)) else {
            return Offer::Declined;
        };
        let Some(Some(transmitter)) = self.transmitters.get_mut(usize::from(path.device)) else {
            return Offer::Declined;
        };
        let datagram = Outgoing {
            source_port: socket.local().port(),
            to,
            traffic_class: socket.traffic_class(),
            parts,
        };
        match transmitter.push(&datagram, &path, tag) {
            Some(()) if transmitter.is_full() => Offer::FilledBatch,
            Some(()) => Offer::Taken,
            None if path.fits(datagram.payload_len()) => Offer::Declined,
            None => Offer::TooLarge,
        }
    }

    /// Sends what has been queued. `done` hears for every datagram whether the device took it.
    #[inline]
    pub(in crate::net) fn flush(
        &mut self,
        mut done: impl FnMut(&Queued<Port, Tag>, Result<(), Errno>),
    ) {
        for transmitter in self.transmitters.iter_mut().flatten() {
            transmitter.flush(&mut done);
        }
    }
}

/// `None` for a datagram that the socket would refuse, or whose route depends on more than this.
#[inline]
fn flow(socket: &Socket, to: SocketAddr) -> Option<Flow> {
    let destination = to.ip();
    let needs_zone = matches!(destination, IpAddr::V6(ip) if ip.is_unicast_link_local());
    if needs_zone || destination.is_multicast() || to.port() == 0 {
        return None;
    }
    let bound = socket.local().ip();
    let is_dual_stack = bound.is_ipv6() && bound.is_unspecified();
    if bound.is_ipv4() != destination.is_ipv4() && !is_dual_stack {
        return None;
    }
    let source = if bound.is_unspecified() {
        let preferred = socket.sources.as_ref();
        preferred.and_then(|sources| sources.usable().toward(to))
    } else {
        Some(bound)
    };
    Some(Flow {
        source,
        destination,
    })
}
