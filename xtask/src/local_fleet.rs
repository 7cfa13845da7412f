//! A temporary folder with a nats-server of its own, where commands are shown and then run.
//!
//! It is built on the tests' harness, so a command that fails is a panic that shows its output. A signal only
//! raises a flag, so that the processes and the folder are still cleaned up.

use std::path::{self, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::{Result, ensure};
use harness::{Folder, Process, Run, Server, WAIT_LIMIT};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::program::{self, poll, quote};

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// A token would fill ten lines.
fn brief(text: &str) -> String {
    if text.starts_with("remaphore1_") { format!("{text:.24}…") } else { text.into() }
}

pub struct LocalFleet {
    pub server: Server,
    pub folder: Folder,
    /// The folder of the remaphore and remaphorectl to run.
    pub programs: PathBuf,
}

impl LocalFleet {
    pub fn new(programs: &Path) -> Result<Self> {
        for program in ["remaphore", "remaphorectl"] {
            ensure!(program::is_executable(&programs.join(program)), "{} has no {program}", programs.display());
        }
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, INTERRUPTED.clone())?;
        }
        let folder = Folder::new();
        let server = Server::builder().config(&format!("jetstream {{ store_dir: {:?} }}", folder.path("nats"))).start();
        Ok(Self { server, folder, programs: path::absolute(programs)? })
    }

    /// Runs one of our programs to a successful end, and shows and returns its stdout.
    pub fn run(&self, program: &str, args: &[&str]) -> String {
        let output = self.show(program, args, "").run().exits(0).out();
        output.lines().for_each(|line| println!("{}", brief(line)));
        output.trim_end().to_owned()
    }

    /// Starts a listener, and waits until it is ready.
    pub fn listen(&self, args: &[&str]) -> Process {
        self.show("remaphore", args, " &").ready()
    }

    /// Runs a command that writes NAME.conf, with a fresh key.
    pub fn configure(&self, name: &str, command: &[&str]) {
        let config = format!("{name}.conf");
        self.run("remaphorectl", &[&["-c", &config], command].concat());
        // With the usual few seconds, a busy machine would refuse the demo's replay as late, and not as a replay.
        self.folder.write(&config, self.folder.read(&config).replace("allow_skew: 5s", "allow_skew: 2m"));
    }

    /// Shows `text`, and adds it to the end of a file.
    pub fn append(&self, name: &str, text: &str) {
        println!("$ cat >> {name} <<'END'\n{text}END");
        let before = if self.folder.has(name) { self.folder.read(name) + "\n" } else { String::new() };
        self.folder.write(name, before + text);
    }

    /// Returns on a signal, and fails if the server ends first.
    pub fn wait_for_interrupt(&self) -> Result<()> {
        while poll(WAIT_LIMIT, || Ok(interrupted().then_some(())))?.is_none() {
            ensure!(self.server.process().is_running(), "nats-server has ended:\n{}", self.server.process().log());
        }
        Ok(())
    }

    fn show(&self, program: &str, args: &[&str], suffix: &str) -> Run {
        println!("$ {program} {}{suffix}", args.iter().map(|arg| brief(&quote(arg))).collect::<Vec<_>>().join(" "));
        // Compiled policies and kept revisions then go with the folder.
        let run = Run::new(self.programs.join(program)).args(args).dir(self.folder.dir());
        run.env("XDG_CACHE_HOME", self.folder.dir()).env("XDG_STATE_HOME", self.folder.dir())
    }
}
