//! Asks the processor for memory that is about to be read.

const CACHE_LINE: usize = 64;

/// Starts loading all of `value`, and does not wait for it.
pub(crate) fn prefetch<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let last = size_of::<T>().saturating_sub(1);
    for offset in (0..last).step_by(CACHE_LINE).chain([last]) {
        branches::prefetch_read_data::<_, 0>(start.wrapping_add(offset));
    }
}
