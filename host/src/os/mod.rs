//! Every call that is particular to Linux. A port to another system would change this folder alone.

pub mod access;
pub mod clock;
pub mod facts;
pub mod file;
pub mod memory;
pub mod process;
pub mod signals;
pub mod systemd;
pub mod threads;
