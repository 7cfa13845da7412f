//! The commands that set up one node, and find its faults.

pub mod check;
pub mod doctor;
pub mod init;
pub mod peers;
pub mod verify;
pub mod watch;
pub mod whoami;
