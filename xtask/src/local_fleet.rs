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
        Ok(Self { server: Server::start(), folder: Folder::new(), programs: path::absolute(programs)? })
    }

    /// Runs one of our programs to a successful end, and shows and returns what it printed.
    pub fn run(&self, program: &str, args: &[&str]) -> String {
        let output = self.show(program, args, "").run().exits(0).out();
        print!("{output}");
        output.trim_end().to_owned()
    }

    /// Starts a listener, and waits until it is ready.
    pub fn listen(&self, args: &[&str]) -> Process {
        self.show("remaphore", args, " &").ready()
    }

    /// Writes NAME.conf with a fresh key, and returns the line by which others may trust it with `verbs`.
    pub fn add_node(&self, name: &str, destination: &str, verbs: &str) -> String {
        let (config, server) = (format!("{name}.conf"), self.server.url());
        self.run("remaphorectl", &["init", "-c", &config, "--server", &server, "--destination", destination]);
        // With the usual few seconds, a busy machine would refuse the demo's replay as late, and not as a replay.
        self.folder.write(&config, self.folder.read(&config).replace("allow_skew: 5s", "allow_skew: 2m"));
        self.run("remaphorectl", &["whoami", "-c", &config, "--verbs", verbs])
    }

    /// Adds a line from `add_node` to NAME.conf.
    pub fn trust(&self, name: &str, peer: &str) {
        self.run("remaphorectl", &["peer", "add", "-c", &format!("{name}.conf"), peer]);
    }

    /// Returns on a signal, and fails if the server ends first.
    pub fn wait_for_interrupt(&self) -> Result<()> {
        while poll(WAIT_LIMIT, || Ok(interrupted().then_some(())))?.is_none() {
            ensure!(self.server.process().is_running(), "nats-server has ended:\n{}", self.server.process().log());
        }
        Ok(())
    }

    fn show(&self, program: &str, args: &[&str], suffix: &str) -> Run {
        println!("$ {program} {}{suffix}", args.iter().map(quote).collect::<Vec<_>>().join(" "));
        // Compiled policies then go with the folder.
        Run::new(self.programs.join(program)).args(args).dir(self.folder.dir()).env("XDG_CACHE_HOME", self.folder.dir())
    }
}
