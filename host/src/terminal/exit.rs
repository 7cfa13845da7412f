//! The one place where outcomes become exit statuses.

use std::fmt::Display;
use std::process::ExitCode;

use super::log;
use crate::os::signals::Signal;
use crate::os::{file, signals};
use crate::text::escape;

/// Every way to end but success.
#[derive(Debug)]
pub enum Exit {
    /// 1: nothing came in time, or a check found a fault. What there was to say has been said.
    Negative,
    /// 2: the command line or a file is wrong.
    Usage(String),
    /// 3: anything else went wrong.
    Failure(String),
    /// 4: under `--strict`, a node failed or stayed silent.
    Incomplete,
    /// A command's own status, or one of `timeout`'s, with what there is to say.
    Status(u8, Option<String>),
    /// The process ends by this signal, as if it had never been caught.
    Signal(Signal),
}

pub type Outcome<T = ()> = Result<T, Exit>;

/// Says which exit status an error deserves.
pub trait OrExit<T> {
    fn or_usage(self) -> Outcome<T>;
    fn or_failure(self) -> Outcome<T>;
}

impl<T, E: Display> OrExit<T> for Result<T, E> {
    fn or_usage(self) -> Outcome<T> {
        self.map_err(|error| Exit::Usage(format!("{error:#}")))
    }

    fn or_failure(self) -> Outcome<T> {
        self.map_err(|error| Exit::Failure(format!("{error:#}")))
    }
}

/// For a path that the user named. A full or failing disk is no fault of the command line, and
/// systemd tries again only if the status says so.
pub fn or_usage_unless_transient<T>(result: anyhow::Result<T>) -> Outcome<T> {
    match &result {
        Err(error) if error.chain().filter_map(|cause| cause.downcast_ref()).any(file::is_transient) => {
            result.or_failure()
        }
        _ => result.or_usage(),
    }
}

pub fn finish(program: &str, outcome: Outcome) -> ExitCode {
    let complain = |status: u8, message: String| {
        log::note(&format!("{program}: {}\n", escape::block(message.trim_end())));
        status
    };
    ExitCode::from(match outcome {
        Ok(()) => 0,
        Err(Exit::Negative) => 1,
        Err(Exit::Usage(message)) => complain(2, message),
        Err(Exit::Failure(message)) => complain(3, message),
        Err(Exit::Incomplete) => 4,
        Err(Exit::Status(status, message)) => message.map_or(status, |message| complain(status, message)),
        Err(Exit::Signal(signal)) => signals::die_by(signal),
    })
}
