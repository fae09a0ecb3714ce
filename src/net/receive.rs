//! Receives many datagrams with one `recvmmsg`.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, SocketAddrV6},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use super::{Socket, canonical};

const BATCH: usize = 64;
/// Room for a run of datagrams that the kernel has joined (UDP GRO). Only what is filled comes to
/// be backed by memory. The odd size keeps the buffers out of each other's cache sets.
const BUFFER_LEN: usize = (1 << 16) + 192;

#[repr(C)]
struct Control<T> {
    header: libc::cmsghdr,
    value: T,
}

/// The control messages that the sockets ask for, in the order in which the kernel writes them.
#[repr(C)]
struct Controls {
    stamp: Control<libc::timespec>,
    /// Present only for a joined run.
    segment_len: Control<libc::c_int>,
}

#[repr(C)]
struct Slot {
    /// Large enough for either family; see [`source`].
    name: libc::sockaddr_in6,
    controls: Controls,
    vector: libc::iovec,
    data: [u8; BUFFER_LEN],
}

#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    pub source: SocketAddr,
    /// The kernel's stamp, since 1970.
    pub arrived: Option<Duration>,
    pub bytes: &'a [u8],
}

pub struct RecvBatch {
    /// Not a `Box`, which would claim sole access anew each time the batch is moved.
    slots: Vec<Slot>,
    headers: Box<[libc::mmsghdr]>,
    filled: usize,
}

// SAFETY: the raw pointers point only into the batch's own heap buffers, which never move.
unsafe impl Send for RecvBatch {}

impl Default for RecvBatch {
    fn default() -> Self {
        // SAFETY: both types hold only integers and raw pointers, for which zero is valid.
        let (slots, headers): (Box<[Slot]>, _) = unsafe {
            (
                Box::new_zeroed_slice(BATCH).assume_init(),
                Box::new_zeroed_slice(BATCH).assume_init(),
            )
        };
        Self {
            slots: slots.into(),
            headers,
            filled: 0,
        }
    }
}

impl RecvBatch {
    /// Takes what is waiting, without blocking, and says how many datagrams or runs that was.
    pub fn receive(&mut self, socket: &Socket) -> io::Result<usize> {
        // The kernel changes only the headers that it fills.
        let stale = if self.headers[0].msg_hdr.msg_iov.is_null() {
            BATCH
        } else {
            self.filled
        };
        self.filled = 0;
        for (slot, header) in self.slots.iter_mut().zip(&mut self.headers).take(stale) {
            slot.vector = libc::iovec {
                iov_base: slot.data.as_mut_ptr().cast(),
                iov_len: BUFFER_LEN,
            };
            let message = &mut header.msg_hdr;
            message.msg_name = (&raw mut slot.name).cast();
            message.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            message.msg_iov = &raw mut slot.vector;
            message.msg_iovlen = 1;
            message.msg_control = (&raw mut slot.controls).cast();
            message.msg_controllen = size_of::<Controls>() as _;
        }
        // SAFETY: each of the BATCH headers points at buffers in `slots` of the sizes that it
        // states, and `&mut self` keeps them alive and unaliased during the call.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_fd().as_raw_fd(),
                self.headers.as_mut_ptr(),
                BATCH as _,
                libc::MSG_DONTWAIT as _,
                std::ptr::null_mut(),
            )
        };
        match usize::try_from(count).map_err(|_| io::Error::last_os_error()) {
            Ok(count) => self.filled = count,
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) => {}
            Err(error) => return Err(error),
        }
        Ok(self.filled)
    }

    /// Whether the last [`Self::receive`] may have left some waiting.
    pub fn is_full(&self) -> bool {
        self.filled == BATCH
    }

    /// The datagrams of the last [`Self::receive`].
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> {
        let filled = self.slots.iter().zip(&self.headers).take(self.filled);
        filled.flat_map(|(slot, header)| slot.datagrams(header))
    }
}

impl Slot {
    fn datagrams(&self, header: &libc::mmsghdr) -> impl Iterator<Item = Received<'_>> + use<'_> {
        let Controls { stamp, segment_len } = &self.controls;
        let written: usize = header.msg_hdr.msg_controllen as _;
        let arrived = (written > 0 && stamp.header.cmsg_type == libc::SCM_TIMESTAMPNS)
            .then(|| Duration::new(stamp.value.tv_sec.max(0) as u64, stamp.value.tv_nsec as u32));
        let is_run = written > size_of_val(stamp) && segment_len.header.cmsg_type == libc::UDP_GRO;
        let step = match usize::try_from(segment_len.value) {
            Ok(len @ 1..) if is_run => len,
            _ => BUFFER_LEN,
        };
        let source = source(&self.name);
        // Not `chunks`, because an empty datagram is one too.
        let mut rest = Some(&self.data[..BUFFER_LEN.min(header.msg_len as usize)]);
        std::iter::from_fn(move || {
            let (bytes, after) = rest.map(|rest| rest.split_at(step.min(rest.len())))?;
            rest = Some(after).filter(|after| !after.is_empty());
            Some(Received {
                source,
                arrived,
                bytes,
            })
        })
    }
}

fn source(name: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    if libc::c_int::from(name.sin6_family) == libc::AF_INET {
        // A sockaddr_in has its address where a sockaddr_in6 has its flow label.
        return (Ipv4Addr::from(name.sin6_flowinfo.to_ne_bytes()), port).into();
    }
    canonical(SocketAddrV6::new(name.sin6_addr.s6_addr.into(), port, 0, name.sin6_scope_id).into())
}
