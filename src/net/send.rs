//! Collects datagrams for many sockets and sends them with one `sendmmsg` for each socket.

use std::{
    io,
    net::SocketAddr,
    ops::Range,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    sync::atomic::Ordering::Relaxed,
};

use arrayvec::ArrayVec;
use rustix::io::Errno;
use socket2::SockAddr;

use super::{Socket, control::Controls, source::Sources};
use crate::srtp::MAX_PACKET_LEN;

/// Small enough that the first datagram of a large fan-out does not wait for the rest.
const BATCH: usize = 64;
/// Room for the longest packet inside the MB2-U headers.
const MAX_DATAGRAM_LEN: usize = MAX_PACKET_LEN + 64;

/// A whole batch of these fits one UDP datagram, and each fits any path.
const MAX_SEGMENT_LEN: usize = 1000;

/// A datagram in a batch.
pub(super) struct Queued<K, T> {
    pub socket: K,
    pub to: SocketAddr,
    pub tag: T,
    pub bytes: Range<usize>,
}

/// Hears for every datagram whether the kernel took it.
pub(super) type Done<'a, K, T> = dyn FnMut(&Queued<K, T>, Result<(), Errno>) + 'a;

/// `K` names a socket. `T` comes back with each datagram's outcome.
pub struct SendBatch<K, T> {
    queued: Vec<Queued<K, T>>,
    bytes: Vec<u8>,
}

impl<K, T> Default for SendBatch<K, T> {
    fn default() -> Self {
        Self {
            queued: Vec::with_capacity(BATCH),
            bytes: Vec::with_capacity(BATCH * MAX_DATAGRAM_LEN),
        }
    }
}

impl<K: Copy + PartialEq, T: Copy> SendBatch<K, T> {
    /// A full batch should be flushed before the next push, or it will allocate.
    pub fn is_full(&self) -> bool {
        self.queued.len() >= BATCH
    }

    pub fn push(&mut self, socket: K, to: SocketAddr, tag: T, parts: &[&[u8]]) {
        let start = self.bytes.len();
        parts
            .iter()
            .for_each(|part| self.bytes.extend_from_slice(part));
        self.queued.push(Queued {
            socket,
            to,
            tag,
            bytes: start..self.bytes.len(),
        });
    }

    /// Sends everything. Sockets go in the order of their first datagram, and each keeps its own
    /// order. `done` hears for every datagram whether the kernel took it.
    pub fn flush<'a>(
        &mut self,
        sockets: impl Fn(K) -> Option<&'a Socket>,
        mut done: impl FnMut(T, bool),
    ) {
        self.drain(|key, run, bytes| match sockets(key) {
            Some(socket) => send_all(Route::direct(socket), run, bytes, &mut |queued, outcome| {
                done(queued.tag, outcome.is_ok());
            }),
            None => run.iter().for_each(|queued| done(queued.tag, false)),
        });
    }

    /// Empties the batch, and hands each socket's datagrams to `send`, in the order of
    /// [`Self::flush`]. Their ranges are of the octets that come with them.
    pub(super) fn drain(&mut self, mut send: impl FnMut(K, &[Queued<K, T>], &[u8])) {
        while let Some(key) = self.queued.first().map(|first| first.socket) {
            let run: ArrayVec<_, BATCH> = self
                .queued
                .extract_if(.., |queued| queued.socket == key)
                .take(BATCH)
                .collect();
            send(key, &run, &self.bytes);
        }
        self.bytes.clear();
    }
}

/// How a port's datagrams reach the kernel.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    port: &'a Socket,
    /// Sends in the place of the port's own socket.
    overflow: Option<BorrowedFd<'a>>,
    /// This and preferred sources are given up for a datagram that the kernel refuses.
    segments: bool,
    sources: Sources,
}

impl<'a> Route<'a> {
    pub(super) fn direct(port: &'a Socket) -> Self {
        Self {
            port,
            overflow: None,
            segments: port.segmentation.load(Relaxed),
            sources: port
                .sources
                .as_ref()
                .map(|it| it.usable())
                .unwrap_or_default(),
        }
    }

    /// `overflow` comes from [`Socket::open_overflow`], and so has no source address of its own.
    pub(super) fn through(port: &'a Socket, overflow: BorrowedFd<'a>) -> Self {
        let mut route = Self::direct(port);
        route.overflow = Some(overflow);
        let bound = port.local().ip();
        if !bound.is_unspecified() {
            route.sources = Sources::only(bound);
        }
        route
    }

    fn destination(self, to: SocketAddr) -> SockAddr {
        match self.overflow {
            Some(_) => to.into(),
            None => self.port.destination(to),
        }
    }
}

/// Sends a run. A datagram that finds the send buffer full fails.
pub(super) fn send_all<K, T>(
    route: Route,
    mut run: &[Queued<K, T>],
    bytes: &[u8],
    done: &mut Done<K, T>,
) {
    while let [refused, rest @ ..] = &run[send_until_full(route, run, bytes, done)..] {
        done(refused, Err(Errno::AGAIN));
        run = rest;
    }
}

/// Sends a run of at most one batch, up to the first datagram that finds the send buffer full.
/// Returns how many came before that one. `done` hears only of those.
pub(super) fn send_until_full<K, T>(
    route: Route,
    run: &[Queued<K, T>],
    bytes: &[u8],
    done: &mut Done<K, T>,
) -> usize {
    let joins = |a: &Queued<K, T>, b: &Queued<K, T>| {
        route.segments
            && a.to == b.to
            && a.bytes.len() == b.bytes.len()
            && (1..=MAX_SEGMENT_LEN).contains(&a.bytes.len())
    };
    let mut messages = ArrayVec::<_, BATCH>::new();
    let mut names = ArrayVec::<SockAddr, BATCH>::new();
    let mut controls = ArrayVec::<_, BATCH>::new();
    for message in run.chunk_by(joins) {
        let first = &message[0];
        let segment_size = (message.len() > 1).then_some(first.bytes.len() as u16);
        messages.push(message);
        names.push(route.destination(first.to));
        controls.push(Controls::new(route.sources.toward(first.to), segment_size));
    }
    let mut vectors = ArrayVec::<_, BATCH>::new();
    vectors.extend(
        run.iter()
            .map(|queued| &bytes[queued.bytes.clone()])
            .map(|bytes| libc::iovec {
                iov_base: bytes.as_ptr().cast_mut().cast(),
                iov_len: bytes.len(),
            }),
    );
    let (mut headers, mut unused) = (ArrayVec::<_, BATCH>::new(), &mut vectors[..]);
    for ((message, name), controls) in messages.iter().zip(&names).zip(&controls) {
        let own;
        (own, unused) = unused.split_at_mut(message.len());
        // SAFETY: the header holds only integers and raw pointers, for which zero is valid.
        let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
        header.msg_hdr.msg_name = name.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = name.len();
        header.msg_hdr.msg_iov = own.as_mut_ptr();
        header.msg_hdr.msg_iovlen = own.len() as _;
        controls.attach(&mut header.msg_hdr);
        headers.push(header);
    }

    let descriptor = route.overflow.unwrap_or_else(|| route.port.as_fd());
    let mut next = 0;
    let mut settled = 0;
    while let rest @ [_, ..] = &mut headers[next..] {
        // SAFETY: the headers point into `names`, `vectors`, `controls` and `bytes`, which outlive
        // the call and which the kernel only reads. It writes only each header's own `msg_len`.
        let sent = unsafe {
            libc::sendmmsg(
                descriptor.as_raw_fd(),
                rest.as_mut_ptr(),
                rest.len() as _,
                libc::MSG_DONTWAIT as _,
            )
        };
        if let Ok(count @ 1..) = usize::try_from(sent) {
            for queued in messages[next..next + count].iter().copied().flatten() {
                done(queued, Ok(()));
                settled += 1;
            }
            next += count;
            continue;
        }
        let error = Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO);
        if error == Errno::INTR {
            continue;
        }
        let count = recover(route, messages[next], bytes, error, done);
        settled += count;
        if count < messages[next].len() {
            break;
        }
        next += 1;
    }
    settled
}

/// Deals with a message that the kernel has refused, so that it holds no other back. Returns what
/// [`send_until_full`] does.
#[cold]
fn recover<K, T>(
    mut route: Route,
    message: &[Queued<K, T>],
    bytes: &[u8],
    error: Errno,
    done: &mut Done<K, T>,
) -> usize {
    if error == Errno::AGAIN {
        return 0;
    }
    let to = message[0].to;
    // A full queue would refuse the message in any form.
    if error != Errno::NOBUFS {
        if to.ip().is_multicast() && route.port.follow_multicast_device().unwrap_or(false) {
            return send_until_full(route, message, bytes, done);
        }
        // Not every route can segment.
        if message.len() > 1 {
            route.segments = false;
            return send_until_full(route, message, bytes, done);
        }
        // The advertised address need not be one of this host's.
        if let Some(preferred) = &route.port.sources
            && route.sources.toward(to).is_some()
        {
            route.sources = Sources::default();
            return send_until_full(route, message, bytes, &mut |queued, outcome| {
                if outcome.is_ok() {
                    preferred.note_refusal(to);
                }
                done(queued, outcome);
            });
        }
    }
    message.iter().for_each(|queued| done(queued, Err(error)));
    message.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::{RecvBatch, SocketOptions};

    #[test]
    fn a_wildcard_socket_sends_from_the_advertised_address_if_the_host_has_it() {
        let options = SocketOptions {
            traffic_class: 0,
            buffer_bytes: 1 << 20,
            segmentation: true,
            coalescing: false,
        };
        let to = Socket::bind(([127, 0, 0, 1], 0).into(), &options).unwrap();
        for wildcard in ["0.0.0.0:0", "[::]:0"] {
            for (advertised, seen) in [("127.0.0.7", "127.0.0.7"), ("192.0.2.7", "127.0.0.1")] {
                // A host may have no IPv6 at all.
                let Ok(mut from) = Socket::bind(wildcard.parse().unwrap(), &options) else {
                    assert_eq!(wildcard, "[::]:0");
                    continue;
                };
                from.prefer_sources(&[advertised.parse().unwrap()]);
                let mut batch = SendBatch::default();
                for len in [40, 40, 7] {
                    batch.push((), to.local(), (), &[&vec![0; len]]);
                }
                batch.flush(|()| Some(&from), |(), sent| assert!(sent));
                let mut inbox = RecvBatch::default();
                inbox.receive(&to).unwrap();
                let sources: Vec<_> = inbox.iter().map(|it| it.source.ip().to_string()).collect();
                assert_eq!(sources, [seen; 3], "from {wildcard}");
            }
        }
    }

    #[test]
    fn segmented_runs_arrive_as_the_datagrams_that_were_queued() {
        let options = SocketOptions {
            traffic_class: 0,
            buffer_bytes: 1 << 20,
            segmentation: true,
            coalescing: true,
        };
        let [from, a, b] =
            [(); 3].map(|()| Socket::bind(([127, 0, 0, 1], 0).into(), &options).unwrap());
        let (mut batch, mut inbox, mut taken) = (SendBatch::default(), RecvBatch::default(), 0);
        let queued: Vec<_> = (0..60_u8)
            .map(|n| {
                (
                    if n % 11 == 0 { &b } else { &a },
                    vec![n; [0, 40, 40, 41, 3000][usize::from(n / 12)]],
                )
            })
            .collect();
        queued
            .iter()
            .for_each(|(to, bytes)| batch.push((), to.local(), (), &[bytes]));
        batch.flush(|()| Some(&from), |(), sent| taken += usize::from(sent));
        assert_eq!(taken, queued.len());
        for socket in [&b, &a] {
            let runs = inbox.receive(socket).unwrap();
            assert!(socket.local() == b.local() || runs < inbox.iter().count());
            let expected = queued
                .iter()
                .filter(|(to, _)| to.local() == socket.local())
                .map(|(_, bytes)| &bytes[..]);
            assert!(inbox.iter().map(|received| received.bytes).eq(expected));
        }
    }
}
