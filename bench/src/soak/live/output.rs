//! What the listener itself says: which messages it ran, and when it reloaded.
//!
//! Its output comes through pipes, as a million lines are too many to keep.

use std::collections::{HashMap, VecDeque};
use std::io::{BufRead, BufReader, PipeWriter};
use std::sync::{Arc, Mutex, MutexGuard};

use harness::{Message, Process, Run, wait_for, wait_until};

const KEPT_LINES: usize = 30;
/// The length in hex of an id that is a serial number. A random one is longer.
const SERIAL_CHARS: usize = 16;

#[derive(Default)]
pub struct ListenerHistory {
    /// For each serial number that ran, how many messages ran before it.
    pub order: HashMap<usize, usize>,
    /// The same for the other messages, by id.
    others: HashMap<String, usize>,
    pub ran_again: Vec<usize>,
    pub reloads: usize,
    is_ready: bool,
    /// The last lines of the log that are not routine.
    remarks: VecDeque<String>,
}

pub struct ListenerOutput(Arc<Mutex<ListenerHistory>>);

impl ListenerOutput {
    /// Starts a listener that has `--json`, and waits for its `Ready`.
    pub fn start(run: Run) -> (Self, Process) {
        let output = Self(Arc::default());
        let listener =
            run.stdout(output.pipe(ListenerHistory::take_run)).stderr(output.pipe(ListenerHistory::take_log)).spawn();
        wait_until("the listener's Ready", || {
            assert!(listener.is_running(), "the listener has ended");
            output.history().is_ready
        });
        (output, listener)
    }

    fn pipe(&self, take: fn(&mut ListenerHistory, String)) -> PipeWriter {
        let ((reader, writer), history) = (std::io::pipe().unwrap(), self.0.clone());
        std::thread::spawn(move || {
            for line in BufReader::with_capacity(1 << 16, reader).lines() {
                take(&mut history.lock().unwrap(), line.unwrap());
            }
        });
        writer
    }

    pub fn history(&self) -> MutexGuard<'_, ListenerHistory> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// How many messages ran before this one, which has a random id.
    pub fn runs_before(&self, message: &Message) -> usize {
        let id = hex::encode(&message.id);
        wait_for("a message in the listener's output", || self.history().others.get(&id).copied())
    }
}

impl ListenerHistory {
    fn take_run(&mut self, line: String) {
        let run: serde_json::Value = serde_json::from_str(&line).unwrap();
        let (id, before) = (run["id"].as_str().unwrap(), self.order.len());
        if id.len() != SERIAL_CHARS {
            self.others.insert(id.into(), before);
            return;
        }
        let serial = usize::from_str_radix(id, 16).unwrap();
        if self.order.insert(serial, before).is_some() {
            self.ran_again.push(serial);
        }
    }

    fn take_log(&mut self, line: String) {
        if line.contains("handled by") {
            return;
        }
        self.is_ready |= line.contains("Ready");
        self.reloads += usize::from(line.contains("reloaded:"));
        if self.remarks.len() == KEPT_LINES {
            self.remarks.pop_front();
        }
        self.remarks.push_back(line);
    }
}

impl Drop for ListenerOutput {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the end of the listener's log");
            self.history().remarks.iter().for_each(|line| eprintln!("{line}"));
        }
    }
}
