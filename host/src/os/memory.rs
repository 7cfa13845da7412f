//! Keeping a long-lived process small: the allocator, and a count of the bytes that work under way holds.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

/// Whether `ulimit -v` is set.
pub fn has_address_limit() -> bool {
    getrlimit(Resource::As).current.is_some()
}

/// Left alone, glibc answers large allocations by keeping up to 64 MiB for each thread, out of
/// [`trim_heap`]'s reach.
pub fn return_large_blocks_at_once() {
    #[cfg(target_env = "gnu")]
    for threshold in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: it only changes when memory goes back to the system.
        unsafe { libc::mallopt(threshold, 2 << 20) };
    }
}

/// Returns what the allocator holds unused, as it does after compiling.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it frees nothing that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Bytes that count towards a total until this is dropped, however the work ends.
pub struct CountedBytes<Total: Deref<Target = AtomicUsize>> {
    total: Total,
    bytes: usize,
    /// The total without these bytes, when they were added.
    pub before: usize,
}

impl<Total: Deref<Target = AtomicUsize>> CountedBytes<Total> {
    pub fn add(total: Total, bytes: usize) -> Self {
        Self { before: total.fetch_add(bytes, Relaxed), total, bytes }
    }
}

impl<Total: Deref<Target = AtomicUsize>> Drop for CountedBytes<Total> {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}
