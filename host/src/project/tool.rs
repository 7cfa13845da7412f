//! Finding and running the programs of a toolchain.

use std::env;
use std::io;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Context;

use crate::os::process;
use crate::terminal::{Exit, OrExit, Outcome, log, progress};

pub struct Tool {
    /// The names that it goes by, the usual one first.
    pub names: &'static [&'static str],
    /// How to get it from its makers.
    pub install: &'static str,
}

impl Tool {
    /// Looks in the tools cache, then on PATH.
    pub fn find(&self) -> Option<PathBuf> {
        let path = env::var_os("PATH").unwrap_or_default();
        cache()
            .map(|cache| cache.join("bin"))
            .into_iter()
            .chain(env::split_paths(&path))
            .flat_map(|folder| self.names.iter().map(move |name| folder.join(name)))
            .find(|file| process::check_executable(file).is_ok())
            .and_then(|file| path::absolute(file).ok())
    }

    /// A command that will run in `folder`.
    pub fn command(&self, folder: &Path) -> Outcome<Command> {
        let mut command = Command::new(self.find().ok_or_else(|| missing(self.names[0], self.install))?);
        command.current_dir(folder).stdin(Stdio::null());
        Ok(command)
    }
}

pub fn missing(what: &str, install: &str) -> Exit {
    Exit::Failure(format!("this build needs {what}, which is not installed. To install it:\n  {install}"))
}

/// Where `cargo xtask tools` leaves what it fetches.
fn cache() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("REMAPHORE_TOOLS").or_else(|| {
        Some(variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")))?.join("remaphore-tools"))
    })
}

/// Announces a step and runs it, with all that it prints on stderr.
pub fn run(step: &str, command: &mut Command) -> Outcome {
    capture(step, command.stdout(io::stderr())).map(drop)
}

/// As `run`, but returns what the step wrote to stdout.
pub fn capture(step: &str, command: &mut Command) -> Outcome<Vec<u8>> {
    let program = PathBuf::from(command.get_program());
    let name = program.file_name().unwrap_or_default().display();
    log::note(&format!("{step} with {name}\n"));
    let report = |seconds| log::note(&format!("  {name} is still working, after {seconds} s\n"));
    let output = progress::during(report, || command.stderr(Stdio::inherit()).output());
    let output = output.with_context(|| format!("cannot run {}", program.display())).or_failure()?;
    match output.status.code() {
        Some(0) => Ok(output.stdout),
        Some(_) => Err(Exit::Usage(format!("{name} failed: mend what it reports above, and build again"))),
        None => Err(Exit::Failure(format!("{name} did not finish ({})", output.status))),
    }
}
