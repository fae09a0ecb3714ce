//! An AF_XDP socket that only transmits, in copy mode, which every driver has.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
    ptr,
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Release},
    },
};

use rustix::{
    io::Errno,
    mm::{self, MapFlags, ProtFlags},
    net::{
        self, AddressFamily, SendFlags, SocketFlags, SocketType, sockopt,
        xdp::{
            self, SocketAddrXdp, SocketAddrXdpFlags, XdpDesc, XdpDescOptions, XdpRingOffset,
            XdpUmemReg, XdpUmemRegFlags,
        },
    },
};

/// Also the size of each ring, so that neither can overflow.
const FRAMES: u32 = 1024;
const FRAME_LEN: u32 = 2048;

struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: the mapping is owned, and the kernel does not mind which thread uses it.
unsafe impl Send for Mapping {}

impl Mapping {
    /// Of a socket's ring, or else of fresh memory.
    fn new(len: usize, ring: Option<(&OwnedFd, u64)>) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: with a null address the kernel picks a range that nothing else uses.
        let start = unsafe {
            match ring {
                Some((socket, offset)) => mm::mmap(
                    ptr::null_mut(),
                    len,
                    access,
                    MapFlags::SHARED,
                    socket,
                    offset,
                ),
                None => mm::mmap_anonymous(ptr::null_mut(), len, access, MapFlags::PRIVATE),
            }
        };
        Ok(Self {
            start: start?.cast(),
            len,
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that was mapped, and no reference into it outlives `self`.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}

struct Ring {
    memory: Mapping,
    offsets: XdpRingOffset,
    entry_len: usize,
    /// Our own cursor: the next entry to write, or to read.
    next: u32,
}

impl Ring {
    fn new<T>(socket: &OwnedFd, offsets: XdpRingOffset, page_offset: u64) -> io::Result<Self> {
        let memory = Mapping::new(
            offsets.desc as usize + FRAMES as usize * size_of::<T>(),
            Some((socket, page_offset)),
        )?;
        Ok(Self {
            memory,
            offsets,
            entry_len: size_of::<T>(),
            next: 0,
        })
    }

    fn cursor(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset of an aligned word before the entries, and it too
        // accesses the word atomically.
        unsafe { AtomicU32::from_ptr(self.memory.start.add(offset as usize).cast()) }
    }

    /// Points into the mapping, at the entry that `next` was on.
    fn advance(&mut self) -> *mut u8 {
        let position = (self.next % FRAMES) as usize;
        self.next = self.next.wrapping_add(1);
        self.memory
            .start
            .wrapping_add(self.offsets.desc as usize + position * self.entry_len)
    }
}

pub(super) struct Transmitter {
    socket: OwnedFd,
    transmit: Ring,
    completions: Ring,
    frames: Mapping,
    /// Offsets of the frames that the kernel does not have.
    free: Vec<u64>,
}

impl Transmitter {
    /// Also returns the interface's Ethernet address.
    pub fn open(interface: &str, queue: u32) -> io::Result<(Self, [u8; 6])> {
        let probe = net::socket(AddressFamily::INET, SocketType::DGRAM, None)?;
        let (index, address) = (
            net::netdevice::name_to_index(&probe, interface)?,
            ethernet_address(&probe, interface)?,
        );
        let socket = net::socket_with(
            AddressFamily::XDP,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let frames = Mapping::new((FRAMES * FRAME_LEN) as usize, None)?;
        let region = XdpUmemReg {
            addr: frames.start as u64,
            len: frames.len as u64,
            chunk_size: FRAME_LEN,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(&socket, region)?;
        // Required even of a socket that receives nothing.
        sockopt::set_xdp_umem_fill_ring_size(&socket, 1)?;
        sockopt::set_xdp_umem_completion_ring_size(&socket, FRAMES)?;
        sockopt::set_xdp_tx_ring_size(&socket, FRAMES)?;
        let offsets = sockopt::xdp_mmap_offsets(&socket)?;
        let transmit = Ring::new::<XdpDesc>(&socket, offsets.tx, xdp::XDP_PGOFF_TX_RING)?;
        let completions =
            Ring::new::<u64>(&socket, offsets.cr, xdp::XDP_UMEM_PGOFF_COMPLETION_RING)?;
        net::bind(
            &socket,
            &SocketAddrXdp::new(SocketAddrXdpFlags::XDP_COPY, index, queue),
        )?;
        let free = (0..FRAMES)
            .map(|frame| u64::from(frame * FRAME_LEN))
            .collect();
        Ok((
            Self {
                socket,
                transmit,
                completions,
                frames,
                free,
            },
            address,
        ))
    }

    /// False if there is no room.
    pub fn push(&mut self, parts: &[&[u8]]) -> bool {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let Some(addr) = self.free.pop_if(|_| len <= FRAME_LEN as usize) else {
            return false;
        };
        // SAFETY: a free frame lies within the mapping, has room for `len`, and is ours alone.
        let mut frame =
            unsafe { std::slice::from_raw_parts_mut(self.frames.start.add(addr as usize), len) };
        for part in parts {
            let head;
            (head, frame) = frame.split_at_mut(part.len());
            head.copy_from_slice(part);
        }
        let entry = self.transmit.advance().cast::<XdpDesc>();
        // SAFETY: the ring has an entry for every frame, so the kernel is done with this one.
        unsafe {
            entry.write(XdpDesc {
                addr,
                len: len as u32,
                options: XdpDescOptions::empty(),
            })
        };
        true
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let ring = &self.transmit;
        ring.cursor(ring.offsets.producer).store(ring.next, Release);
        // Each call sends a few dozen. One that gets nowhere leaves the rest for the next flush.
        let mut taken = ring.cursor(ring.offsets.consumer).load(Acquire);
        while taken != ring.next {
            if net::send(&self.socket, &[], SendFlags::DONTWAIT) == Err(Errno::NXIO) {
                return Err(Errno::NXIO.into());
            }
            if std::mem::replace(&mut taken, ring.cursor(ring.offsets.consumer).load(Acquire))
                == taken
            {
                break;
            }
        }
        let ring = &mut self.completions;
        let completed = ring.cursor(ring.offsets.producer).load(Acquire);
        while ring.next != completed {
            // SAFETY: the kernel has written this entry: the offset of a frame that we gave it.
            self.free
                .push(unsafe { ring.advance().cast::<u64>().read() });
        }
        ring.cursor(ring.offsets.consumer).store(completed, Release);
        Ok(())
    }
}

fn ethernet_address(socket: &OwnedFd, interface: &str) -> io::Result<[u8; 6]> {
    // SAFETY: the request holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request
        .ifr_name
        .iter_mut()
        .take(libc::IFNAMSIZ - 1)
        .zip(interface.bytes())
        .for_each(|(slot, octet)| *slot = octet as _);
    // SAFETY: this call reads the name and writes within the request.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFHWADDR as _, &mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call has filled this member.
    let address = unsafe { request.ifr_ifru.ifru_hwaddr };
    if address.sa_family != libc::ARPHRD_ETHER {
        return Err(io::Error::other("it is not an Ethernet interface"));
    }
    Ok(std::array::from_fn(|i| address.sa_data[i] as u8))
}
