//! Every call that is particular to Linux. A port to another system would change this folder alone.

pub mod access;
pub mod clock;
pub mod facts;
pub mod file;
pub mod memory;
pub mod names;
pub mod process;
pub mod signals;
pub mod systemd;
mod threads;

pub use self::clock::sleep_until;
pub use self::memory::CountedBytes;
pub use self::signals::{CaughtSignal, Signals};
pub use self::threads::{BlockingThread, lock};
