//! Counting the bytes that work under way holds.

use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Bytes that count towards a total until this is dropped, however the work ends.
pub struct Held<Total: Deref<Target = AtomicUsize>> {
    total: Total,
    bytes: usize,
    /// The total without these bytes, when they were added.
    pub before: usize,
}

impl<Total: Deref<Target = AtomicUsize>> Held<Total> {
    pub fn add(total: Total, bytes: usize) -> Self {
        Self { before: total.fetch_add(bytes, Relaxed), total, bytes }
    }
}

impl<Total: Deref<Target = AtomicUsize>> Drop for Held<Total> {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}
