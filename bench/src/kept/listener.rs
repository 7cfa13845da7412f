//! A listener with `--since` and a state folder, and what it has said in all of its lives.

use std::collections::{HashSet, VecDeque};
use std::io::{BufRead, BufReader, PipeWriter};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

use harness::{Node, Process, Signal, wait_until};

use super::message::{self, KEEP};
use crate::generator::CHANNEL;

const KEPT_LINES: usize = 30;

#[derive(Default)]
pub struct Said {
    /// The serial numbers in its `--json` output, in order.
    pub begun: Vec<usize>,
    pub interrupted: HashSet<usize>,
    /// Those that are in either.
    pub taken: HashSet<usize>,
    pub ready_at: Option<Instant>,
    pub last_begun_at: Option<Instant>,
    /// The last lines of the log that are not routine.
    remarks: VecDeque<String>,
}

impl Said {
    fn take_output(&mut self, line: String) {
        let run: serde_json::Value = serde_json::from_str(&line).unwrap();
        let serial = message::serial(run["id"].as_str().unwrap());
        self.begun.push(serial);
        self.taken.insert(serial);
        self.last_begun_at = Some(Instant::now());
    }

    fn take_log(&mut self, line: String) {
        if line.contains("handled by") {
            return;
        }
        if line.contains("): interrupted: ") {
            let serial = message::serial(line.split_once("kept, id ").unwrap().1.split(',').next().unwrap());
            self.interrupted.insert(serial);
            self.taken.insert(serial);
            return;
        }
        if line.contains("Ready") {
            self.ready_at = Some(Instant::now());
        }
        if self.remarks.len() == KEPT_LINES {
            self.remarks.pop_front();
        }
        self.remarks.push_back(line);
    }
}

pub struct KeptListener {
    args: Vec<String>,
    process: Option<Process>,
    readers: Vec<JoinHandle<()>>,
    said: Arc<Mutex<Said>>,
    pub kills: usize,
}

impl KeptListener {
    /// `handler` is the arguments for its policy or its script.
    pub fn start(node: &Node, state_dir: &str, handler: &[&str]) -> Self {
        let own = ["-S", CHANNEL, "--json", "--since", KEEP, "--state-dir", state_dir];
        let args = own.iter().chain(handler).map(|&arg| arg.into()).collect();
        let mut listener = Self { args, process: None, readers: Vec::new(), said: Arc::default(), kills: 0 };
        listener.start_again(node);
        listener
    }

    /// Waits for its `Ready`.
    pub fn start_again(&mut self, node: &Node) {
        self.said().ready_at = None;
        let run = node.command(&[]).with(|command| command.args(&self.args));
        self.process = Some(run.stdout(self.pipe(Said::take_output)).stderr(self.pipe(Said::take_log)).spawn());
        self.wait("the listener's Ready", |said| said.ready_at.is_some());
    }

    fn pipe(&mut self, take: fn(&mut Said, String)) -> PipeWriter {
        let ((reader, writer), said) = (std::io::pipe().unwrap(), self.said.clone());
        self.readers.push(std::thread::spawn(move || {
            for line in BufReader::with_capacity(1 << 16, reader).lines() {
                take(&mut said.lock().unwrap(), line.unwrap());
            }
        }));
        writer
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the listener is down")
    }

    pub fn said(&self) -> MutexGuard<'_, Said> {
        self.said.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[track_caller]
    pub fn wait(&self, what: &str, holds: impl Fn(&Said) -> bool) {
        wait_until(what, || {
            assert!(self.process().is_running(), "the listener has ended");
            holds(&self.said())
        });
    }

    /// Waits until it has begun each of these, or reported it as interrupted.
    pub fn wait_taken(&self, serials: impl IntoIterator<Item = usize>) {
        for serial in serials {
            if !self.said().taken.contains(&serial) {
                self.wait(&format!("a listener to take message {serial}"), |said| said.taken.contains(&serial));
            }
        }
    }

    /// SIGKILL, also for its scripts.
    pub fn kill(&mut self) {
        self.process().signal(Signal::KILL);
        self.process().wait().dies_by(Signal::KILL);
        self.kills += 1;
        self.read_rest();
    }

    /// SIGTERM.
    pub fn stop(&mut self) {
        self.process().stop();
        self.read_rest();
    }

    fn read_rest(&mut self) {
        self.process = None;
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
    }
}

impl Drop for KeptListener {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the end of the log of remaphore {}", self.args.join(" "));
            self.said().remarks.iter().for_each(|line| eprintln!("{line}"));
        }
    }
}
