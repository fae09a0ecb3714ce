//! Collects datagrams for many sockets and sends them with one `sendmmsg` for each socket.

use std::{
    io,
    net::SocketAddr,
    ops::Range,
    os::fd::{AsFd, AsRawFd},
    sync::atomic::Ordering::Relaxed,
};

use arrayvec::ArrayVec;
use socket2::SockAddr;

use super::{Socket, control::Controls, source::Sources};
use crate::srtp::MAX_PACKET_LEN;

/// Small enough that the first datagram of a large fan-out does not wait for the rest.
const BATCH: usize = 64;
/// Room for the longest packet inside the MB2-U headers.
const MAX_DATAGRAM_LEN: usize = MAX_PACKET_LEN + 64;

/// A whole batch of these fits one UDP datagram, and each fits any path.
const MAX_SEGMENT_LEN: usize = 1000;

struct Queued<K, T> {
    socket: K,
    to: SocketAddr,
    tag: T,
    bytes: Range<usize>,
}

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
        while let Some(key) = self.queued.first().map(|first| first.socket) {
            let run: ArrayVec<_, BATCH> = self
                .queued
                .extract_if(.., |queued| queued.socket == key)
                .take(BATCH)
                .collect();
            match sockets(key) {
                Some(socket) => {
                    let how = How {
                        segments: socket.segmentation.load(Relaxed),
                        sources: socket
                            .sources
                            .as_ref()
                            .map(|it| it.usable())
                            .unwrap_or_default(),
                    };
                    send_run(socket, &run, &self.bytes, how, &mut done);
                }
                None => run.iter().for_each(|queued| done(queued.tag, false)),
            }
        }
        self.bytes.clear();
    }
}

/// What is asked of the kernel for a run. Each is given up for a datagram that it refuses.
#[derive(Clone, Copy)]
struct How {
    segments: bool,
    sources: Sources,
}

fn send_run<K, T: Copy>(
    socket: &Socket,
    run: &[Queued<K, T>],
    bytes: &[u8],
    how: How,
    done: &mut dyn FnMut(T, bool),
) {
    let joins = |a: &Queued<K, T>, b: &Queued<K, T>| {
        how.segments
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
        names.push(socket.destination(first.to));
        controls.push(Controls::new(how.sources.toward(first.to), segment_size));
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

    let mut next = 0;
    while let rest @ [_, ..] = &mut headers[next..] {
        // SAFETY: the headers point into `names`, `vectors`, `controls` and `bytes`, which outlive
        // the call and which the kernel only reads. It writes only each header's own `msg_len`.
        let sent = unsafe {
            libc::sendmmsg(
                socket.as_fd().as_raw_fd(),
                rest.as_mut_ptr(),
                rest.len() as _,
                libc::MSG_DONTWAIT as _,
            )
        };
        match usize::try_from(sent) {
            Ok(count @ 1..) => {
                messages[next..next + count]
                    .iter()
                    .copied()
                    .flatten()
                    .for_each(|queued| done(queued.tag, true));
                next += count;
                continue;
            }
            _ if sent < 0 && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {
                continue;
            }
            // Not every route can segment.
            _ if messages[next].len() > 1 => {
                let how = How {
                    segments: false,
                    ..how
                };
                send_run(socket, messages[next], bytes, how, done);
            }
            // The advertised address need not be one of this host's.
            _ if how.sources.toward(messages[next][0].to).is_some() => {
                let how = How {
                    sources: Sources::default(),
                    ..how
                };
                send_run(socket, messages[next], bytes, how, &mut |tag, sent| {
                    if let (Some(sources), true) = (&socket.sources, sent) {
                        sources.note_refusal(messages[next][0].to);
                    }
                    done(tag, sent);
                });
            }
            // One unreachable destination must not hold back the others.
            _ => done(messages[next][0].tag, false),
        }
        next += 1;
    }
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
