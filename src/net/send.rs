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

use super::Socket;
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
                Some(socket) => send_run(
                    socket,
                    &run,
                    &self.bytes,
                    socket.segmentation.load(Relaxed),
                    &mut done,
                ),
                None => run.iter().for_each(|queued| done(queued.tag, false)),
            }
        }
        self.bytes.clear();
    }
}

/// The control message that has the kernel cut one buffer into datagrams of this size.
#[repr(C)]
struct SegmentSize {
    header: libc::cmsghdr,
    octets: u16,
}

impl SegmentSize {
    fn new(octets: usize) -> Self {
        // SAFETY: the header holds only integers, for which zero is valid.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
        Self {
            header,
            octets: octets as u16,
        }
    }
}

fn send_run<K, T: Copy>(
    socket: &Socket,
    run: &[Queued<K, T>],
    bytes: &[u8],
    segments: bool,
    done: &mut impl FnMut(T, bool),
) {
    let joins = |a: &Queued<K, T>, b: &Queued<K, T>| {
        segments
            && a.to == b.to
            && a.bytes.len() == b.bytes.len()
            && (1..=MAX_SEGMENT_LEN).contains(&a.bytes.len())
    };
    let (mut messages, mut names, mut sizes) = (
        ArrayVec::<_, BATCH>::new(),
        ArrayVec::<SockAddr, BATCH>::new(),
        ArrayVec::<_, BATCH>::new(),
    );
    for message in run.chunk_by(joins) {
        messages.push(message);
        names.push(socket.destination(message[0].to));
        sizes.push(SegmentSize::new(message[0].bytes.len()));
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
    for ((message, name), size) in messages.iter().zip(&names).zip(&mut sizes) {
        let own;
        (own, unused) = unused.split_at_mut(message.len());
        // SAFETY: the header holds only integers and raw pointers, for which zero is valid.
        let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
        header.msg_hdr.msg_name = name.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = name.len();
        header.msg_hdr.msg_iov = own.as_mut_ptr();
        header.msg_hdr.msg_iovlen = own.len() as _;
        if own.len() > 1 {
            header.msg_hdr.msg_control = std::ptr::from_mut(size).cast();
            header.msg_hdr.msg_controllen = size_of::<SegmentSize>() as _;
        }
        headers.push(header);
    }

    let mut next = 0;
    while let rest @ [_, ..] = &mut headers[next..] {
        // SAFETY: the headers point into `names`, `vectors`, `sizes` and `bytes`, which outlive the
        // call and which the kernel only reads. It writes only each header's own `msg_len`.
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
            _ if messages[next].len() > 1 => send_run(socket, messages[next], bytes, false, done),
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
