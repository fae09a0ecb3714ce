//! Memory that is shared with the kernel: the frames, and the rings that pass them back and forth.

use std::{
    io,
    marker::PhantomData,
    os::fd::{AsRawFd, BorrowedFd},
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use crate::prefetch::prefetch_range;

const VOICE_FRAME_LEN: usize = 192;

/// A range of mapped memory, which is unmapped on drop.
pub(super) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: a mapping belongs to no thread, and gives out only raw pointers.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(super) fn anonymous(len: usize) -> io::Result<Self> {
        let mapping = Self::new(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)?;
        // SAFETY: the range is this mapping's, and the advice changes none of its contents.
        unsafe { libc::madvise(mapping.start.cast(), len, libc::MADV_HUGEPAGE) };
        Ok(mapping)
    }

    fn new(len: usize, flags: libc::c_int, descriptor: i32, offset: u64) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let offset = libc::off_t::try_from(offset).map_err(io::Error::other)?;
        // SAFETY: the kernel chooses the address, so no memory that is in use is replaced.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, descriptor, offset) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = start.cast();
        Ok(Self { start, len })
    }

    /// The address of `len` octets at `offset`, if they lie within the mapping.
    #[inline]
    pub(super) fn range(&self, offset: u64, len: usize) -> Option<*mut u8> {
        let offset = usize::try_from(offset).ok()?;
        (offset <= self.len.checked_sub(len)?).then(|| self.start.wrapping_add(offset))
    }

    /// Starts loading the frame at `offset`, as far as one with voice reaches.
    #[inline]
    pub(super) fn prefetch_frame(&self, offset: u64) {
        if let Some(start) = self.range(offset, VOICE_FRAME_LEN) {
            prefetch_range(start, VOICE_FRAME_LEN);
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping's, and whoever has pointers into it also holds it.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

/// A ring with the kernel at its other end. `T` consists of integers. A ring is either only
/// extended or only drained.
pub(super) struct Ring<T> {
    mapping: Mapping,
    producer: usize,
    consumer: usize,
    entries: usize,
    /// A power of two.
    capacity: u32,
    entry: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// Maps one of a socket's rings. `layout` is as the kernel has reported it.
    pub(super) fn map(
        socket: BorrowedFd,
        offset: u64,
        layout: &libc::xdp_ring_offset,
        capacity: u32,
    ) -> io::Result<Self> {
        let entries = layout.desc as usize;
        let len = entries + capacity as usize * size_of::<T>();
        let flags = libc::MAP_SHARED | libc::MAP_POPULATE;
        Ok(Self {
            mapping: Mapping::new(len, flags, socket.as_raw_fd(), offset)?,
            producer: layout.producer as usize,
            consumer: layout.consumer as usize,
            entries,
            capacity,
            entry: PhantomData,
        })
    }

    /// How many entries the consumer has yet to take.
    #[inline]
    pub(super) fn len(&self) -> usize {
        let produced = self.index(self.producer).load(Acquire);
        produced.wrapping_sub(self.index(self.consumer).load(Acquire)) as usize
    }

    /// Hands entries to the kernel. The ring must have room for them.
    #[inline]
    pub(super) fn extend(&mut self, entries: impl IntoIterator<Item = T>) {
        let mut position = self.index(self.producer).load(Relaxed);
        for entry in entries {
            // SAFETY: the slot is in the mapping, and the kernel reads it only after the store below.
            unsafe { self.slot(position).write(entry) };
            position = position.wrapping_add(1);
        }
        self.index(self.producer).store(position, Release);
    }

    /// Takes up to `limit` entries from the kernel.
    #[inline]
    pub(super) fn drain(&mut self, limit: usize, mut take: impl FnMut(T)) {
        let mut position = self.index(self.consumer).load(Relaxed);
        for _ in 0..self.len().min(limit) {
            // SAFETY: the slot is in the mapping. The kernel has written it, and leaves it alone
            // until the store below.
            take(unsafe { self.slot(position).read() });
            position = position.wrapping_add(1);
        }
        self.index(self.consumer).store(position, Release);
    }

    #[inline]
    fn index(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: the kernel keeps an aligned index at this offset of the mapping, which lives as
        // long as `self`, and accesses it atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.start.add(offset).cast()) }
    }

    #[inline]
    fn slot(&self, position: u32) -> *mut T {
        let first = self.mapping.start.wrapping_add(self.entries).cast::<T>();
        first.wrapping_add((position & (self.capacity - 1)) as usize)
    }
}
