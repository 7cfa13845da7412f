//! What both programs do with a command line: parse it, and run its work on one thread.

use std::ffi::OsString;

use clap::{ArgMatches, Command};

use crate::terminal::{Exit, OrExit, Outcome, output};

/// None when the words asked for help or the version, which has then been printed.
pub fn parse(command: &mut Command, words: impl IntoIterator<Item = OsString>) -> Outcome<Option<ArgMatches>> {
    match command.try_get_matches_from_mut(words) {
        Ok(matches) => Ok(Some(matches)),
        Err(error) if error.use_stderr() => {
            Err(Exit::Usage(error.to_string().trim_start_matches("error: ").to_owned()))
        }
        Err(help) => output::print(help.to_string()).map(|()| None),
    }
}

/// Runs a mode of either program on the calling thread.
pub fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().or_failure()?;
    let outcome = runtime.block_on(work);
    // A name lookup or a compilation may still be running, and nobody needs its result.
    runtime.shutdown_background();
    outcome
}
