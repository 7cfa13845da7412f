//! A temporary folder with a nats-server of its own, where commands are shown and then run.
//!
//! Whatever was started ends when its owner is dropped. A signal only raises a flag that each wait looks at,
//! so that the drops still happen.

use std::fs::{self, File};
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::{NamedTempFile, TempDir};

use crate::program::{self, RunCommand, command, poll};
use crate::tools::ToolCache;

/// The bound on each wait. It is long, because only a failure waits it out.
pub const WAIT_LIMIT: Duration = Duration::from_secs(120);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

pub struct LocalFleet {
    // Dropped in this order: the folder must outlast the server.
    server: LoggedProcess,
    folder: TempDir,
    programs: PathBuf,
    /// The server's, as host:port.
    pub address: String,
}

impl LocalFleet {
    /// `programs` is the folder of the remaphore and remaphorectl to run.
    pub fn new(tools: &ToolCache, programs: &Path) -> Result<Self> {
        for program in ["remaphore", "remaphorectl"] {
            ensure!(program::is_executable(&programs.join(program)), "{} has no {program}", programs.display());
        }
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, INTERRUPTED.clone())?;
        }
        let folder = TempDir::with_prefix("remaphore-demo-")?;
        // Port -1 lets the server choose a free one.
        let mut server = command(tools.find("nats-server")?);
        let mut server =
            LoggedProcess::start(server.args(["--addr", "127.0.0.1", "--port", "-1"]), folder.path(), " &")?;
        let listening = server.wait_for_log("Listening for client connections on")?;
        let address = listening.rsplit(' ').next().unwrap_or_default().to_owned();
        server.wait_for_log("Server is ready")?;
        Ok(Self { server, folder, programs: path::absolute(programs)?, address })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn programs(&self) -> &Path {
        &self.programs
    }

    /// Runs one of our programs to a successful end, and shows and returns what it printed.
    pub fn run(&self, program: &str, args: &[&str]) -> Result<String> {
        LoggedProcess::start(self.command(program).args(args), self.folder(), "")?.finish()
    }

    /// Starts a listener, and waits until it is ready.
    pub fn listen(&self, args: &[&str]) -> Result<LoggedProcess> {
        let mut listener = LoggedProcess::start(self.command("remaphore").args(args), self.folder(), " &")?;
        listener.wait_for_log("Ready")?;
        Ok(listener)
    }

    /// Writes NAME.conf with a fresh key, and returns the line by which others may trust it with `verbs`.
    pub fn add_node(&self, name: &str, destination: &str, verbs: &str) -> Result<String> {
        let (config, server) = (format!("{name}.conf"), format!("nats://{}", self.address));
        let init = ["init", "-c", &config, "--server", &server, "--credentials", "none", "--destination", destination];
        LoggedProcess::start(self.command("remaphorectl").args(init), self.folder(), "")?.wait()?;
        // With the usual few seconds, a busy machine would refuse the demo's replay as late, and not as a replay.
        let path = self.folder().join(&config);
        let written = fs::read_to_string(&path)?;
        let rest: String = written.split_inclusive('\n').filter(|line| !line.starts_with("allow_skew")).collect();
        fs::write(path, format!("allow_skew: {}s\n{rest}", WAIT_LIMIT.as_secs()))?;
        self.run("remaphorectl", &["whoami", "-c", &config, "--verbs", verbs])
    }

    /// Adds a line from `add_node` to NAME.conf.
    pub fn trust(&self, name: &str, peer: &str) -> Result<()> {
        let add = ["peer", "add", "-c", &format!("{name}.conf"), peer];
        LoggedProcess::start(self.command("remaphorectl").args(add), self.folder(), "")?.wait()
    }

    /// Returns on a signal, and fails if the server ends first.
    pub fn wait_for_interrupt(&mut self) -> Result<()> {
        while poll(WAIT_LIMIT, || Ok(interrupted().then_some(())))?.is_none() {
            ensure!(self.server.child.try_wait()?.is_none(), "nats-server has ended:\n{}", self.server.log()?);
        }
        Ok(())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = command(self.programs.join(program));
        // Compiled policies then go with the folder.
        command.env("XDG_CACHE_HOME", self.folder()).env_remove("CACHE_DIRECTORY");
        command
    }
}

/// A program whose output goes to files, and which is killed on drop.
pub struct LoggedProcess {
    line: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl LoggedProcess {
    /// Shows the command, followed by `suffix`, and starts it.
    fn start(command: &mut Command, folder: &Path, suffix: &str) -> Result<Self> {
        let line = command.line();
        println!("$ {line}{suffix}");
        let [stdout, stderr] = [NamedTempFile::new_in(folder)?, NamedTempFile::new_in(folder)?];
        let child =
            command.current_dir(folder).stdout(File::create(&stdout)?).stderr(File::create(&stderr)?).start()?;
        Ok(Self { line, child, stdout, stderr })
    }

    pub fn log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(&self.stderr)?).into_owned())
    }

    /// Waits for a whole line on stderr that holds `text`, and returns it.
    pub fn wait_for_log(&mut self, text: &str) -> Result<String> {
        self.wait_until(&format!("log \"{text}\""), |process| {
            let ended = process.child.try_wait()?.is_some();
            let log = process.log()?;
            let line = log.split_inclusive('\n').find(|line| line.contains(text) && line.ends_with('\n'));
            ensure!(line.is_some() || !ended, "it has ended");
            Ok(line.map(|line| line.trim_end().to_owned()))
        })
    }

    /// Waits for a successful end, and shows and returns stdout.
    pub fn finish(mut self) -> Result<String> {
        self.wait()?;
        let output = String::from_utf8_lossy(&fs::read(&self.stdout)?).into_owned();
        print!("{output}");
        Ok(output.trim_end().to_owned())
    }

    fn wait(&mut self) -> Result<()> {
        self.wait_until("succeed", |process| match process.child.try_wait()? {
            Some(status) if !status.success() => bail!("{status}"),
            status => Ok(status.map(drop)),
        })
    }

    fn wait_until<T>(&mut self, goal: &str, mut ask: impl FnMut(&mut Self) -> Result<Option<T>>) -> Result<T> {
        let answer = poll(WAIT_LIMIT, || {
            ensure!(!interrupted(), "interrupted");
            ask(self)
        });
        answer.and_then(|answer| answer.with_context(|| format!("gave up after {WAIT_LIMIT:?}"))).or_else(|cause| {
            bail!("`{}` did not {goal}: {cause:#}\n{}", self.line, self.log()?);
        })
    }
}

impl Drop for LoggedProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
