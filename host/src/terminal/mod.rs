//! What a user sees of either program: the log, stdout and the exit status.

pub mod exit;
pub mod log;
pub mod output;
pub mod throttle;

use std::env::ArgsOs;
use std::process::ExitCode;

use self::exit::Outcome;

/// Runs a program on its command line.
pub fn main(name: &str, run: impl FnOnce(ArgsOs) -> Outcome) -> ExitCode {
    log::init();
    exit::finish(name, run(std::env::args_os()))
}
