//! The semaphore's signed formats, and its rules as plain functions.
//!
//! A lock is one [`Record`], and every change of it is a compare-and-set. A [`Lease`] tells a holder when it must have
//! stopped, by its own clock. Others drop its hold only by the broker's timestamps, and only later than that.

mod claim;
mod lease;
mod record;

pub use self::claim::{Claim, Freeing, LockName, MAX_SLOTS, check_slots};
pub use self::lease::Lease;
pub use self::record::{Denial, Hold, Record};
