//! The inside of the `remaphore` and `remaphorectl` programs.
//!
//! **These modules are no public API**, and change without notice. What stays stable is the command
//! lines, the wire, the config, the manifest, the JSON output, the WIT and the `remaphore-sdk` crate.

#![doc(hidden)]

mod audit;
mod broker;
pub mod cli;
pub mod config;
pub mod ctl;
pub mod fleet;
mod kept;
mod listen;
mod lock;
pub mod manifest;
mod os;
pub mod policy;
mod project;
pub mod protocol;
pub mod sandbox;
mod send;
pub mod store;
pub mod terminal;
pub mod text;
