//! Asks the processor for memory that is about to be used.

const CACHE_LINE: usize = 64;

/// Starts loading all of `value`, and does not wait for it.
#[inline]
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_range(std::ptr::from_ref(value).cast(), size_of::<T>());
}

/// The same for `len` octets at `start`, which are never read.
#[inline]
pub(crate) fn prefetch_range(start: *const u8, len: usize) {
    let last = len.saturating_sub(1);
    for offset in (0..last).step_by(CACHE_LINE).chain([last]) {
        branches::prefetch_read_data::<_, 0>(start.wrapping_add(offset));
    }
}
