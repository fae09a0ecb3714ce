//! An AF_XDP socket.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use libc::c_int;
use rustix::net::SendFlags;
use socket2::{Domain, Type};

use super::memory::Ring;
use crate::net::socket::{set_buffer, set_option};

/// How many frames one system call may send. Older kernels lack the option.
const XDP_MAX_TX_SKB_BUDGET: c_int = 9;

/// The four rings that a socket can have.
#[derive(Clone, Copy)]
pub(super) enum RingKind {
    /// Frames that have arrived.
    Receive,
    /// Frames that are to be sent.
    Transmit,
    /// Empty frames, for the kernel to receive into.
    Fill,
    /// Frames that the kernel has finished sending.
    Completion,
}

/// One receive and transmit queue of a device.
#[derive(Clone, Copy)]
pub(super) struct QueueId {
    pub device_index: u32,
    pub number: u32,
}

/// An AF_XDP socket. It is given its rings, and then bound.
pub(super) struct XdpSocket(socket2::Socket);

impl XdpSocket {
    pub(super) fn new() -> io::Result<Self> {
        socket2::Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None).map(Self)
    }

    /// Gives the socket the memory for its frames.
    ///
    /// # Safety
    ///
    /// The kernel may from now on write any frame whose offset is put into the fill ring.
    pub(super) unsafe fn register(&self, start: *mut u8, len: usize, chunk: u32) -> io::Result<()> {
        let memory = libc::xdp_umem_reg {
            addr: start as u64,
            len: len as u64,
            chunk_size: chunk,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        set_option(&self.0, libc::SOL_XDP, libc::XDP_UMEM_REG, &memory)
    }

    /// Makes a ring. `T` is `xdp_desc` for the first two kinds, and a frame's offset for the others.
    pub(super) fn ring<T: Copy>(&self, kind: RingKind, capacity: u32) -> io::Result<Ring<T>> {
        // SAFETY: the structure holds only integers.
        let layouts: libc::xdp_mmap_offsets = unsafe { self.option(libc::XDP_MMAP_OFFSETS) }?;
        let (option, offset, layout) = match kind {
            RingKind::Receive => (libc::XDP_RX_RING, 0, layouts.rx),
            RingKind::Transmit => (libc::XDP_TX_RING, 0x8000_0000, layouts.tx),
            RingKind::Fill => (libc::XDP_UMEM_FILL_RING, 0x1_0000_0000, layouts.fr),
            RingKind::Completion => (libc::XDP_UMEM_COMPLETION_RING, 0x1_8000_0000, layouts.cr),
        };
        set_option(&self.0, libc::SOL_XDP, option, &capacity)?;
        Ring::map(self.as_fd(), offset, &layout, capacity)
    }

    /// Binds the socket that has the memory. In copy mode every driver behaves alike, and a send
    /// says at once what has become of its frames.
    pub(super) fn bind(&self, queue: QueueId) -> io::Result<()> {
        self.bind_with(queue, libc::XDP_COPY, 0)
    }

    /// Binds a further socket to the queue and the memory of `first`.
    pub(super) fn bind_beside(&self, first: &Self, queue: QueueId) -> io::Result<()> {
        self.bind_with(queue, libc::XDP_SHARED_UMEM, first.0.as_raw_fd() as u32)
    }

    /// Lets one system call send `batch` frames, and lets `bytes` wait for the device.
    pub(super) fn raise_send_limits(&self, batch: u32, bytes: c_int) -> io::Result<()> {
        // Without it, a batch takes more calls.
        let _ = set_option(&self.0, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &batch);
        set_buffer(&self.0, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, bytes)
    }

    /// Has the kernel send what is in the transmit ring.
    pub(super) fn send(&self) -> rustix::io::Result<()> {
        rustix::net::send(self, &[], SendFlags::DONTWAIT).map(drop)
    }

    /// Frames that the kernel has dropped because the receive ring was full or the fill ring empty.
    pub(super) fn kernel_drops(&self) -> io::Result<u64> {
        // SAFETY: the structure holds only integers.
        let counts: libc::xdp_statistics = unsafe { self.option(libc::XDP_STATISTICS) }?;
        Ok(counts.rx_dropped + counts.rx_ring_full)
    }

    fn bind_with(&self, queue: QueueId, flags: u16, shared_with: u32) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: queue.device_index,
            sxdp_queue_id: queue.number,
            sxdp_shared_umem_fd: shared_with,
        };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel only reads `len` octets at `address`, which has that size.
        if unsafe { libc::bind(self.0.as_raw_fd(), (&raw const address).cast(), len) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }

    /// Reads an option.
    ///
    /// # Safety
    ///
    /// Any pattern of bits must be a valid `T`.
    unsafe fn option<T>(&self, name: c_int) -> io::Result<T> {
        let mut value = std::mem::MaybeUninit::<T>::zeroed();
        let mut len = size_of::<T>() as libc::socklen_t;
        let address = value.as_mut_ptr().cast();
        // SAFETY: `value` is writable for the `len` octets that the kernel is allowed to fill.
        if unsafe { libc::getsockopt(self.0.as_raw_fd(), libc::SOL_XDP, name, address, &mut len) }
            != 0
        {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: every octet has been set, and the caller vouches for any value.
        Ok(unsafe { value.assume_init() })
    }
}

impl AsFd for XdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
