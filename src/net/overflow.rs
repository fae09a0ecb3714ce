//! Keeps packets that wait in the kernel from costing a port's other hops theirs.
//!
//! A packet counts against its socket's send buffer until it has left the host. Packets that wait
//! for ARP, or in the queue of a slow link, can so fill the buffer of a port that many hops share,
//! and the kernel does not say whose they are. A port whose buffer is full therefore goes on through
//! an *overflow socket*: a second one with the same source address and port. When that is full too,
//! it is closed and another is opened. The kernel still sends what a closed socket has queued, and
//! its limits on each neighbour's and each device's queue bound the memory.

use std::{
    io,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use rustix::io::Errno;

use super::{
    Socket,
    send::{Done, Queued, Route, send_all, send_until_full},
};
use crate::media::Port;

/// For each worker. Beyond this, the one that was needed longest ago is closed.
const MAX_SOCKETS: usize = 64;
/// A port goes back to its own socket when no buffer or queue has been full for this long.
const LINGER: Duration = Duration::from_secs(10);

/// One worker's overflow sockets.
#[derive(Default)]
pub(super) struct Overflows(ArrayVec<Overflow, MAX_SOCKETS>);

struct Overflow {
    port: Port,
    is_ipv6: bool,
    socket: socket2::Socket,
    /// Of the port's options, when they were copied.
    revision: u32,
    needed_at: Instant,
}

/// Hears of each attempt to open an overflow socket.
pub(super) type Opened<'a> = dyn FnMut(Result<(), &io::Error>) + 'a;

impl Overflows {
    /// Sends a run of one port's datagrams, however full its send buffer is.
    #[inline]
    pub(super) fn send<T>(
        &mut self,
        socket: &Socket,
        mut run: &[Queued<Port, T>],
        bytes: &[u8],
        done: &mut Done<Port, T>,
        opened: &mut Opened,
    ) {
        let port = Port(socket.local().port());
        if !self.0.iter().any(|overflow| overflow.port == port) {
            run = &run[send_until_full(Route::direct(socket), run, bytes, done)..];
        }
        for part in run.chunk_by(|a, b| a.to.is_ipv6() == b.to.is_ipv6()) {
            self.send_in_one_family(socket, part, bytes, done, opened);
        }
    }

    /// Closes the sockets that are no longer needed.
    pub(super) fn expire(&mut self, now: Instant) {
        self.0.retain(|overflow| now < overflow.needed_at + LINGER);
    }

    pub(super) fn close(&mut self, port: Port) {
        self.0.retain(|overflow| overflow.port != port);
    }

    #[cold]
    fn send_in_one_family<T>(
        &mut self,
        socket: &Socket,
        mut run: &[Queued<Port, T>],
        bytes: &[u8],
        done: &mut Done<Port, T>,
        opened: &mut Opened,
    ) {
        while let Some(first) = run.first() {
            let is_ipv6 = first.to.is_ipv6();
            let kept = self.take(socket, is_ipv6);
            let is_new = kept.is_none();
            let found = kept.map_or_else(|| self.open(socket, is_ipv6), Ok);
            if is_new {
                opened(found.as_ref().map(drop));
            }
            let Ok(mut overflow) = found else {
                return send_all(Route::direct(socket), run, bytes, done);
            };
            let route = Route::through(socket, overflow.socket.as_fd());
            let mut count = send_until_full(route, run, bytes, &mut |queued, outcome| {
                // Only an overflow socket reports these, so it stays while they go on.
                if outcome == Err(Errno::NOBUFS) {
                    overflow.needed_at = Instant::now();
                }
                done(queued, outcome);
            });
            if count == run.len() {
                return self.0.push(overflow);
            }
            // Not even an empty buffer takes it, so another socket would not help.
            if is_new && count == 0 {
                done(first, Err(Errno::AGAIN));
                count = 1;
            }
            run = &run[count..];
        }
    }

    /// Takes the port's overflow socket out of the list. One with stale options is closed.
    fn take(&mut self, socket: &Socket, is_ipv6: bool) -> Option<Overflow> {
        let wanted = (Port(socket.local().port()), is_ipv6);
        let position = self
            .0
            .iter()
            .position(|it| (it.port, it.is_ipv6) == wanted)?;
        let overflow = self.0.swap_remove(position);
        (overflow.revision == socket.revision()).then_some(overflow)
    }

    /// Opens an overflow socket, and leaves room for it in the list.
    fn open(&mut self, socket: &Socket, is_ipv6: bool) -> io::Result<Overflow> {
        if self.0.is_full()
            && let Some(oldest) = (0..self.0.len()).min_by_key(|&it| self.0[it].needed_at)
        {
            self.0.swap_remove(oldest);
        }
        Ok(Overflow {
            port: Port(socket.local().port()),
            is_ipv6,
            revision: socket.revision(),
            socket: socket.open_overflow(is_ipv6)?,
            needed_at: Instant::now(),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, UdpSocket};

    use socket2::{Domain, Type};

    use super::*;
    use crate::net::{RecvBatch, SendBatch, SocketOptions};

    const OPTIONS: SocketOptions = SocketOptions {
        traffic_class: 0xb8,
        buffer_bytes: 1 << 16,
        segmentation: false,
        coalescing: false,
    };

    /// Loopback never fills a send buffer, so the port is given its overflow socket by hand.
    fn congest(overflows: &mut Overflows, socket: &Socket, is_ipv6: bool) {
        let overflow = overflows.open(socket, is_ipv6).unwrap();
        overflows.0.push(overflow);
    }

    /// Returns how many sockets were opened.
    fn send(overflows: &mut Overflows, socket: &Socket, to: SocketAddr) -> usize {
        let mut batch = SendBatch::default();
        let mut opened = 0;
        batch.push(Port(socket.local().port()), to, (), &[b"voice"]);
        batch.drain(|_, run, bytes| {
            let mut done = |_: &Queued<Port, ()>, outcome| assert_eq!(outcome, Ok(()));
            overflows.send(socket, run, bytes, &mut done, &mut |_| opened += 1);
        });
        opened
    }

    #[test]
    fn an_overflow_socket_sends_as_its_port_and_takes_none_of_its_packets() {
        for (bind, far, source) in [
            ("127.0.0.7:0", "127.0.0.1:0", "127.0.0.7"),
            ("0.0.0.0:0", "127.0.0.1:0", "127.0.0.8"),
            ("[::]:0", "127.0.0.1:0", "127.0.0.8"),
            ("[::]:0", "[::1]:0", "::1"),
            ("[::1]:0", "[::1]:0", "::1"),
        ] {
            // A host may have no IPv6 at all.
            if bind.starts_with('[') && UdpSocket::bind("[::1]:0").is_err() {
                continue;
            }
            let mut socket = Socket::bind(bind.parse().unwrap(), &OPTIONS).unwrap();
            if socket.local().ip().is_unspecified() {
                socket.prefer_sources(&["127.0.0.8".parse().unwrap()]);
            }
            let far = UdpSocket::bind(far).unwrap();
            far.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
            let to = far.local_addr().unwrap();
            let mut overflows = Overflows::default();
            congest(&mut overflows, &socket, to.is_ipv6());
            assert_eq!(send(&mut overflows, &socket, to), 0);
            let (_, seen) = far.recv_from(&mut [0; 16]).unwrap();
            let expected = SocketAddr::new(source.parse().unwrap(), socket.local().port());
            assert_eq!(seen, expected, "from {bind}");

            far.send_to(b"answer", seen).unwrap();
            assert_eq!(RecvBatch::default().receive(&socket).unwrap(), 1);
            let rival = socket2::Socket::new(Domain::for_address(seen), Type::DGRAM, None).unwrap();
            rival.set_reuse_address(true).unwrap();
            rival.set_reuse_port(true).unwrap();
            assert!(rival.bind(&seen.into()).is_err(), "{bind} is left shared");
        }
    }

    #[test]
    fn an_overflow_socket_follows_its_port_and_is_closed_when_not_needed() {
        let socket = Socket::bind(([127, 0, 0, 1], 0).into(), &OPTIONS).unwrap();
        let mut overflows = Overflows::default();
        assert_eq!(send(&mut overflows, &socket, socket.local()), 0);
        assert!(overflows.0.is_empty());

        congest(&mut overflows, &socket, false);
        assert_eq!(overflows.0[0].socket.tos_v4().unwrap(), 0xb8);
        let remarked = SocketOptions {
            traffic_class: 0x28,
            ..OPTIONS
        };
        socket.configure(&remarked).unwrap();
        assert_eq!(send(&mut overflows, &socket, socket.local()), 1);
        assert_eq!(overflows.0[0].socket.tos_v4().unwrap(), 0x28);

        let needed_at = overflows.0[0].needed_at;
        overflows.expire(needed_at + LINGER / 2);
        assert_eq!(overflows.0.len(), 1);
        overflows.expire(needed_at + LINGER);
        assert!(overflows.0.is_empty());
    }

    #[test]
    fn the_number_of_overflow_sockets_is_bounded() {
        let mut overflows = Overflows::default();
        let bind = |_| Socket::bind(([127, 0, 0, 1], 0).into(), &OPTIONS).unwrap();
        let sockets: Vec<_> = (0..=MAX_SOCKETS).map(bind).collect();
        for socket in &sockets {
            congest(&mut overflows, socket, false);
        }
        assert!(overflows.take(&sockets[0], false).is_none());
        assert!(overflows.take(&sockets[MAX_SOCKETS], false).is_some());
    }
}
