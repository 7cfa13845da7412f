//! What a user sees of either program: the log, stdout and the exit status.

mod exit;
pub mod log;
pub mod output;
pub mod progress;
mod throttle;

use std::env::ArgsOs;
use std::process::ExitCode;

pub use self::exit::{Exit, OrExit, Outcome, or_usage_unless_transient};
pub use self::throttle::LogThrottle;

/// Runs a program on its command line.
pub fn main(name: &str, run: impl FnOnce(ArgsOs) -> Outcome) -> ExitCode {
    crate::os::names::use_only_files_and_dns();
    log::init();
    exit::finish(name, run(std::env::args_os()))
}
