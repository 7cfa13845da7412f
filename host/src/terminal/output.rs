//! Writing to stdout as a Unix tool should.

use std::io::ErrorKind;

use super::exit::{Exit, Outcome};
use crate::os::{file, signals};

/// Writes all of `bytes`. A reader that has gone ends the process quietly, by SIGPIPE.
pub fn print(bytes: impl AsRef<[u8]>) -> Outcome {
    file::write_stdout(bytes.as_ref()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Exit::Signal(signals::SIGPIPE),
        _ => Exit::Failure(format!("cannot write to standard output: {error}")),
    })
}
