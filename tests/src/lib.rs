//! Real servers and processes for tests and benchmarks. It shares no code with the product.
//!
//! ```text
//! let fleet = Fleet::new();
//! let _listener = fleet.listen(&[&fleet.script("echo \"got $2\"")]);
//! assert_eq!(fleet.ask(&["hello"]).exits(0).out(), "net.web1,0,got hello\n");
//! ```
//!
//! Everything is synchronous, stays on loopback, panics on failure, and is cleaned up on drop.

pub mod acme;
mod config;
mod document;
mod envelope;
mod fleet;
mod folder;
mod gate;
pub mod http;
pub mod paths;
mod port;
mod process;
mod relay;
mod run;
mod server;
pub mod store;
mod tap;
mod terminal;
mod usage;
mod wait;
pub mod web;
mod wire;

pub use rustix::process::Signal;

pub use self::config::{Config, creds_file};
pub use self::document::Document;
pub use self::envelope::Envelope;
pub use self::fleet::{Fleet, Node};
pub use self::folder::Folder;
pub use self::gate::Gate;
pub use self::port::Port;
pub use self::process::{Finished, Process};
pub use self::relay::Relay;
pub use self::run::Run;
pub use self::server::{Server, ServerBuilder};
pub use self::tap::{Heard, Tap};
pub use self::terminal::Terminal;
pub use self::usage::{Usage, is_running};
pub use self::wait::{WAIT_LIMIT, takes_seconds, wait_ended, wait_for, wait_until};
pub use self::wire::{Key, Message, now_ns, reply_subject, sha256_hex};
