//! The semaphore: waiting for a slot of a lock, keeping it, and giving it back.
//!
//! The lock's record alone decides who holds it. The queue only decides who tries next, so nothing that goes wrong
//! there can give a slot twice.

mod contender;
mod queue;
mod store;

pub use self::contender::{Contender, DEFAULT_LEASE, Slot, Wish};
pub use self::queue::pass_on;
pub use self::store::LockStore;

/// Gives a command the number that grows with each grant.
pub const FENCE_VARIABLE: &str = "REMAPHORE_FENCE";
