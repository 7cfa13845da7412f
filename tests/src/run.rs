//! Building a command, and starting it apart from the test runner's terminal and signals.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex, PoisonError, mpsc};

use crate::{Finished, Process, Terminal, paths};

#[must_use]
pub struct Run {
    command: Command,
    stdout: File,
    stderr: File,
    on_terminal: bool,
}

impl Run {
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let mut command = Command::new(program);
        command.stdin(Stdio::null()).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        command.env("REMAPHORE_TOOLS", paths::tools()).env("XDG_CACHE_HOME", paths::cache());
        command.env("XDG_STATE_HOME", paths::target().join("test-state"));
        for from_systemd in ["CACHE_DIRECTORY", "STATE_DIRECTORY", "NOTIFY_SOCKET"] {
            command.env_remove(from_systemd);
        }
        Self { command, stdout, stderr, on_terminal: false }
    }

    /// Anything else that a [`Command`] can be told.
    pub fn with(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.command);
        self
    }

    pub fn arg(self, arg: impl AsRef<OsStr>) -> Self {
        self.with(|command| command.arg(arg))
    }

    pub fn args(self, args: &[&str]) -> Self {
        self.with(|command| command.args(args))
    }

    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.with(|command| command.env(name, value))
    }

    pub fn dir(self, dir: impl AsRef<Path>) -> Self {
        self.with(|command| command.current_dir(dir))
    }

    pub fn stdin(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).unwrap();
        self.with(|command| command.stdin(file))
    }

    /// Sends stdout there, and does not capture it.
    pub fn stdout(self, to: impl Into<Stdio>) -> Self {
        self.with(|command| command.stdout(to))
    }

    /// Sends stderr there, and does not capture it.
    pub fn stderr(self, to: impl Into<Stdio>) -> Self {
        self.with(|command| command.stderr(to))
    }

    /// Makes `terminal` the standard input and the controlling terminal.
    pub fn controlled_by(mut self, terminal: &Terminal) -> Self {
        self.on_terminal = true;
        self.with(|command| command.stdin(terminal.device()))
    }

    pub fn spawn(mut self) -> Process {
        let name = self.command.get_args().fold(self.command.get_program().display().to_string(), |line, arg| {
            format!("{line} {:.200}", arg.to_string_lossy())
        });
        let on_terminal = self.on_terminal;
        // SAFETY: `isolate` makes only system calls that are safe between fork and exec.
        unsafe { self.command.pre_exec(move || isolate(on_terminal)) };
        let child = spawn_for_good(self.command).unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Process::new(name, child, self.stdout, self.stderr)
    }

    /// Starts a listener, and waits for its `Ready`.
    #[track_caller]
    pub fn ready(self) -> Process {
        let process = self.spawn();
        process.wait_log("Ready");
        process
    }

    /// Runs to the end.
    #[track_caller]
    pub fn run(self) -> Finished {
        self.spawn().wait()
    }
}

fn isolate(on_terminal: bool) -> io::Result<()> {
    rustix::process::setsid()?;
    // Ctrl-C does not reach another session, so the child must die with the test runner.
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    // SAFETY: neither call touches our memory.
    unsafe {
        for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
            libc::signal(signal, libc::SIG_DFL);
        }
        if on_terminal && libc::ioctl(0, libc::TIOCSCTTY, 0) != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// A child shares our open files until its exec. A file that was being written just then would be
/// "busy" as a script, and "still open for writing" as a config, so writing and forking take turns.
pub(crate) fn between_forks<T>(work: impl FnOnce() -> T) -> T {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    work()
}

/// The death signal comes when the *thread* that forked ends, so one that never ends does the forking.
fn spawn_for_good(command: Command) -> io::Result<Child> {
    type SpawnRequest = (Command, mpsc::Sender<io::Result<Child>>);
    static REQUESTS: LazyLock<mpsc::Sender<SpawnRequest>> = LazyLock::new(|| {
        let (requests, queue) = mpsc::channel::<SpawnRequest>();
        std::thread::spawn(move || {
            queue.into_iter().for_each(|(mut command, done)| drop(done.send(between_forks(|| command.spawn()))))
        });
        requests
    });
    let (done, child) = mpsc::channel();
    REQUESTS.send((command, done)).unwrap();
    child.recv().unwrap()
}
