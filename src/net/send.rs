//! Collects datagrams for many sockets and sends them with one `sendmmsg` for each socket.

use std::{
    io,
    net::SocketAddr,
    ops::Range,
    os::fd::{AsFd, AsRawFd},
};

use arrayvec::ArrayVec;
use socket2::SockAddr;

use super::Socket;
use crate::srtp::MAX_PACKET_LEN;

/// Small enough that the first datagram of a large fan-out does not wait for the rest.
const BATCH: usize = 64;
/// Room for the longest packet inside the MB2-U headers.
const MAX_DATAGRAM_LEN: usize = MAX_PACKET_LEN + 64;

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
                Some(socket) => send_run(socket, &run, &self.bytes, &mut done),
                None => run.iter().for_each(|queued| done(queued.tag, false)),
            }
        }
        self.bytes.clear();
    }
}

fn send_run<K, T: Copy>(
    socket: &Socket,
    run: &[Queued<K, T>],
    bytes: &[u8],
    done: &mut impl FnMut(T, bool),
) {
    let names: ArrayVec<SockAddr, BATCH> = run
        .iter()
        .map(|queued| socket.destination(queued.to))
        .collect();
    let vector = |queued: &Queued<K, T>| {
        let bytes = &bytes[queued.bytes.clone()];
        libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        }
    };
    let mut vectors: ArrayVec<_, BATCH> = run.iter().map(vector).collect();
    let header = |(name, vector): (&SockAddr, &mut libc::iovec)| {
        // SAFETY: the header holds only integers and raw pointers, for which zero is valid.
        let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
        header.msg_hdr.msg_name = name.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = name.len();
        header.msg_hdr.msg_iov = vector;
        header.msg_hdr.msg_iovlen = 1;
        header
    };
    let mut headers: ArrayVec<_, BATCH> = names.iter().zip(&mut vectors).map(header).collect();

    let mut next = 0;
    while let rest @ [_, ..] = &mut headers[next..] {
        // SAFETY: the headers point into `names`, `vectors` and `bytes`, which outlive the call
        // and which the kernel only reads. It writes only each header's own `msg_len`.
        let sent = unsafe {
            libc::sendmmsg(
                socket.as_fd().as_raw_fd(),
                rest.as_mut_ptr(),
                rest.len() as _,
                libc::MSG_DONTWAIT as _,
            )
        };
        let (count, taken) = match usize::try_from(sent) {
            Ok(count @ 1..) => (count, true),
            _ if sent < 0 && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {
                continue;
            }
            // One unreachable destination must not hold back the others.
            _ => (1, false),
        };
        run[next..next + count]
            .iter()
            .for_each(|queued| done(queued.tag, taken));
        next += count;
    }
}
