//! One lock and those who contend for it: each starts another `lock run` when its last one has ended.

use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};

use harness::{Folder, Node, Signal, paths};

use super::LEASE;
use crate::children::OwnedChild;
use crate::meter::monotonic_ns;

struct Contender {
    config: String,
    run: Option<OwnedChild>,
    thaws_at: Option<Instant>,
    is_killed: bool,
}

pub struct Contenders {
    all: Vec<Contender>,
    pub slots: usize,
    pub folder: Folder,
    /// The runs that exited 0.
    pub finished: usize,
    pub lost_leases: usize,
    /// The runs that failed before they had a slot.
    pub turned_away: usize,
}

impl Contenders {
    pub fn new(nodes: &[Node], slots: usize) -> Self {
        let contender =
            |node: &Node| Contender { config: node.config_path.clone(), run: None, thaws_at: None, is_killed: false };
        let all = nodes.iter().map(contender).collect();
        Self { all, slots, folder: Folder::new(), finished: 0, lost_leases: 0, turned_away: 0 }
    }

    /// Thaws those that are due, counts the runs that have ended, and with `renews`, replaces them.
    pub fn tend(&mut self, renews: bool) {
        for (place, contender) in self.all.iter_mut().enumerate() {
            let log = format!("log{place}");
            if let Some(run) = &mut contender.run {
                if contender.thaws_at.take_if(|due| *due <= Instant::now()).is_some() {
                    run.signal(Signal::CONT);
                }
                let Some(status) = run.try_wait().unwrap() else { continue };
                let log = self.folder.read(&log);
                match status.code() {
                    Some(0) => self.finished += 1,
                    Some(125) if log.contains("is lost") => self.lost_leases += 1,
                    Some(125) => self.turned_away += 1,
                    None if contender.is_killed && status.signal() == Some(libc::SIGKILL) => {}
                    _ => panic!("`lock run` ended with {status}: {log}"),
                }
                (contender.run, contender.thaws_at, contender.is_killed) = (None, None, false);
            }
            if renews {
                let (slots, lease) = (self.slots.to_string(), format!("{}s", LEASE.as_secs()));
                let mut command = Command::new(paths::remaphorectl());
                command.args(["-c", &contender.config, "lock", "run", &format!("of{slots}"), "-n", &slots]);
                command.args(["--lease", &lease, "--"]).arg(std::env::current_exe().unwrap());
                command.args(["occupy", &slots, &monotonic_ns().to_string()]).current_dir(self.folder.dir());
                contender.run = Some(OwnedChild::spawn(command.stderr(File::create(self.folder.path(&log)).unwrap())));
            }
        }
    }

    pub fn have_ended(&self) -> bool {
        self.all.iter().all(|contender| contender.run.is_none())
    }

    pub fn are_thawed(&self) -> bool {
        self.all.iter().all(|contender| contender.thaws_at.is_none())
    }

    /// Has the next command stay for two leases.
    pub fn ask_to_stay(&self) {
        // A command may take the file at once, so `Folder::write` could not set its mode.
        for name in ["staying", "stay"] {
            File::create(self.folder.path(name)).unwrap();
        }
    }

    /// The place of that command's holder, once it is in. If it has already lost its slot, the next is asked.
    pub fn stayer(&self) -> Option<usize> {
        let pid: u32 = self.folder.read("staying").strip_suffix('\n')?.parse().unwrap();
        let place = self.all.iter().position(|contender| contender.run.as_ref().is_some_and(|run| run.id() == pid));
        if place.is_none() {
            self.ask_to_stay();
        }
        place
    }

    /// Only `remaphorectl`: its command is left to the watchdog.
    pub fn kill(&mut self, place: usize) {
        self.signal(place, Signal::KILL).is_killed = true;
    }

    pub fn freeze(&mut self, place: usize, time: Duration) {
        self.signal(place, Signal::STOP).thaws_at = Some(Instant::now() + time);
    }

    fn signal(&mut self, place: usize, signal: Signal) -> &mut Contender {
        let contender = &mut self.all[place];
        contender.run.as_ref().expect("the contender has no run").signal(signal);
        contender
    }
}

impl Drop for Contenders {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the logs of the last runs with -n {}", self.slots);
            (0..self.all.len()).for_each(|place| eprint!("{}", self.folder.read(&format!("log{place}"))));
        }
    }
}
