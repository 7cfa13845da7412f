//! The protocol as plain functions: no I/O, and the time is always an argument.

pub mod destination;
pub mod expected;
pub mod filter;
pub mod keys;
pub mod peers;
pub mod replay;
pub mod reply;
pub mod trust;
pub mod wire;
