//! Finds and runs other programs, and says which one failed.

use anyhow::{Context, Result, bail, ensure};
use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

/// Announces a step that may take a while.
pub fn step(title: impl AsRef<str>) {
    eprintln!("==> {}", title.as_ref());
}

/// A command without the variables by which `cargo run` described xtask itself.
///
/// Some build scripts watch those variables, so passing them on would rebuild half the dependencies.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

pub fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

pub fn on_path(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| is_executable(path))
}

/// Fails unless each program is on PATH, so that a long task does not fail at its end. Each has its Debian package.
pub fn require(programs: &[(&str, &str)]) -> Result<()> {
    let (names, packages): (Vec<_>, Vec<_>) =
        programs.iter().copied().filter(|(name, _)| on_path(name).is_none()).unzip();
    ensure!(names.is_empty(), "cannot find {}: run `apt install {}`", names.join(", "), packages.join(" "));
    Ok(())
}

/// A word as a shell needs it written.
pub fn quote(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    let plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-+=.,:/@%".contains(c));
    if plain { word.into_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Asks again and again until there is an answer, or `limit` has passed.
pub fn poll<T>(limit: Duration, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<Option<T>> {
    let deadline = Instant::now() + limit;
    loop {
        let answer = ask()?;
        if answer.is_some() || Instant::now() >= deadline {
            return Ok(answer);
        }
        thread::sleep(Duration::from_millis(20));
    }
}

/// Ways to run a command whose errors name it.
pub trait RunCommand {
    /// The command as one would type it.
    fn line(&self) -> String;
    fn start(&mut self) -> Result<Child>;
    /// Runs to a successful end, with its output on the terminal.
    fn run(&mut self) -> Result<()>;
    /// As `run`, but killed after `limit`.
    fn run_within(&mut self, limit: Duration) -> Result<()>;
    /// Runs to a successful end, and returns its trimmed stdout. Its stderr shows only in an error.
    fn read(&mut self) -> Result<String>;
}

impl RunCommand for Command {
    fn line(&self) -> String {
        let program = Path::new(self.get_program());
        let name = program.file_name().unwrap_or(program.as_os_str());
        [name].into_iter().chain(self.get_args()).map(quote).collect::<Vec<_>>().join(" ")
    }

    fn start(&mut self) -> Result<Child> {
        self.spawn().with_context(|| format!("cannot start {}: is it installed?", self.get_program().display()))
    }

    fn run(&mut self) -> Result<()> {
        let status = self.start()?.wait()?;
        succeeded(self, status)
    }

    fn run_within(&mut self, limit: Duration) -> Result<()> {
        let mut child = self.start()?;
        let Some(status) = poll(limit, || Ok(child.try_wait()?))? else {
            child.kill()?;
            child.wait()?;
            bail!("`{}` did not end within {} s", self.line(), limit.as_secs());
        };
        succeeded(self, status)
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stdout(Stdio::piped()).stderr(Stdio::piped()).start()?.wait_with_output()?;
        let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        ensure!(
            output.status.success(),
            "`{}` failed ({}):\n{stdout}{}",
            self.line(),
            output.status,
            stderr.trim_end()
        );
        Ok(stdout.trim().to_owned())
    }
}

fn succeeded(command: &Command, status: ExitStatus) -> Result<()> {
    ensure!(status.success(), "`{}` failed ({status})", command.line());
    Ok(())
}
