//! A running process with captured output, and what is left of one that has ended.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Child;
use std::time::Duration;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, WaitIdStatus, kill_process, waitid};

use crate::wait::wait_within;
use crate::{Usage, WAIT_LIMIT, usage, wait_for};

/// How much of an output a failure shows, in characters.
const SHOWN: usize = 6000;

/// Killed on drop, with all that it started. If a test is failing, its log is printed then.
#[must_use = "the process is killed when this is dropped"]
pub struct Process {
    name: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    pub(crate) fn new(name: String, child: Child, stdout: File, stderr: File) -> Self {
        Self { name, child, stdout, stderr }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its stdout so far.
    pub fn out(&self) -> String {
        String::from_utf8_lossy(&contents(&self.stdout)).into()
    }

    /// Its stderr so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&contents(&self.stderr)).into()
    }

    /// The payloads that a listener with `--json` has acted on so far, in order.
    pub fn acted_on(&self) -> Vec<String> {
        let payload =
            |line: &str| serde_json::from_str::<serde_json::Value>(line).unwrap()["payload"].as_str().unwrap().into();
        self.out().lines().map(payload).collect()
    }

    /// Waits for a line on stderr that holds `text`, and gives it.
    #[track_caller]
    pub fn wait_log(&self, text: &str) -> String {
        self.wait_line(&self.stderr, text, 1)
    }

    /// Waits until `count` lines on stderr hold `text`, and gives the last of those.
    #[track_caller]
    pub fn wait_log_count(&self, text: &str, count: usize) -> String {
        self.wait_line(&self.stderr, text, count)
    }

    /// Waits for a line on stdout that holds `text`, and gives it.
    #[track_caller]
    pub fn wait_out(&self, text: &str) -> String {
        self.wait_line(&self.stdout, text, 1)
    }

    #[track_caller]
    fn wait_line(&self, file: &File, text: &str, count: usize) -> String {
        let text = not_empty(text);
        let line = wait_for(&format!("line {count} with {text:?} from {}", self.name), || {
            let ended = !self.is_running();
            let bytes = contents(file);
            let all = String::from_utf8_lossy(&bytes);
            let mut lines = all.split_inclusive('\n').filter(|line| line.ends_with('\n') && line.contains(text));
            let line = lines.nth(count - 1).map(|line| line.trim_end().to_owned());
            (ended || line.is_some()).then_some(line)
        });
        assert!(line.is_some(), "{} ended before it wrote line {count} with {text:?}", self.name);
        line.unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGHUP to a listener, and checks that the log's line on the outcome holds `outcome`. Gives that line.
    #[track_caller]
    pub fn reload_says(&self, outcome: &str) -> String {
        let before = self.log().lines().filter(|line| line.contains(" reload")).count();
        self.signal(Signal::HUP);
        let line = self.wait_log_count(" reload", before + 1);
        assert!(line.contains(not_empty(outcome)), "the reload should say {outcome:?}: {line}");
        line
    }

    /// A reload that must succeed.
    #[track_caller]
    pub fn reload(&self) {
        self.reload_says("reloaded");
    }

    pub fn is_running(&self) -> bool {
        self.status().is_none()
    }

    /// Memory, descriptors, threads and CPU time, now.
    pub fn usage(&self) -> Usage {
        Usage::of(self.pid())
    }

    /// The page of a listener that was started with `--metrics 127.0.0.1:0`.
    pub fn metrics(&self) -> String {
        let line = self.wait_log("metrics are at");
        crate::http::get(line.split('/').nth(2).unwrap(), "/metrics")
    }

    /// The value of one series on that page, such as `remaphore_disconnects_total`. An absent one is 0.
    pub fn metric(&self, series: &str) -> u64 {
        self.metrics().lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok()).unwrap_or(0)
    }

    /// Its children, zombies included.
    pub fn children(&self) -> Vec<u32> {
        usage::children(self.pid())
    }

    /// Waits for the end.
    #[track_caller]
    pub fn wait(&self) -> Finished {
        self.wait_within(WAIT_LIMIT)
    }

    /// For work that takes longer than [`WAIT_LIMIT`], such as a build.
    #[track_caller]
    pub fn wait_within(&self, limit: Duration) -> Finished {
        let status = wait_within(limit, &format!("the end of {}", self.name), || self.status());
        Finished {
            name: self.name.clone(),
            code: status.exit_status(),
            signal: status.terminating_signal(),
            stdout: contents(&self.stdout),
            stderr: self.log(),
        }
    }

    /// Sends SIGTERM, and waits for the end.
    #[track_caller]
    pub fn stop(&self) -> Finished {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Leaves the zombie, so that its id, and its session's, are nobody else's until the drop.
    fn status(&self) -> Option<WaitIdStatus> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.child)), options).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        for member in usage::session(self.pid()).into_iter().filter_map(|pid| Pid::from_raw(pid as i32)) {
            let _ = kill_process(member, Signal::KILL);
        }
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}{}", self.name, tail(&self.out()), tail(&self.log()));
        }
    }
}

/// Its checks chain: `.exits(2).says("line 3")`.
pub struct Finished {
    name: String,
    pub code: Option<i32>,
    pub signal: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Finished {
    pub fn out(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// For replies, whose order is not fixed.
    pub fn sorted_lines(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.out().lines().map(Into::into).collect();
        lines.sort();
        lines
    }

    /// Stdout as JSON Lines.
    #[track_caller]
    pub fn json(&self) -> Vec<serde_json::Value> {
        let values: Result<_, _> = self.out().lines().map(serde_json::from_str).collect();
        self.check(values.is_ok(), "should print JSON Lines");
        values.unwrap()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        self.check(self.code == Some(code), &format!("should exit {code}"));
        self
    }

    #[track_caller]
    pub fn dies_by(self, signal: Signal) -> Self {
        self.check(self.signal == Some(signal.as_raw()), &format!("should die by {signal:?}"));
        self
    }

    /// Stdout holds `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        self.check(self.out().contains(not_empty(text)), &format!("should print {text:?}"));
        self
    }

    /// Stderr holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        self.check(self.stderr.contains(not_empty(text)), &format!("should say {text:?} on stderr"));
        self
    }

    /// Neither stdout nor stderr holds `text`.
    #[track_caller]
    pub fn never_shows(self, text: &str) -> Self {
        self.check(!self.stderr.contains(text) && !self.out().contains(text), &format!("should not show {text:?}"));
        self
    }

    #[track_caller]
    fn check(&self, holds: bool, expectation: &str) {
        let Self { name, code, signal, stderr, .. } = self;
        assert!(
            holds,
            "{name} {expectation}\nexit {code:?}, signal {signal:?}\n--- stdout\n{}--- stderr\n{}",
            tail(&self.out()),
            tail(stderr)
        );
    }
}

/// Every output holds the empty text, so a check for it could not fail.
#[track_caller]
fn not_empty(expected: &str) -> &str {
    assert!(!expected.is_empty(), "name the text that is expected");
    expected
}

/// Reads without moving the offset, which the child shares.
fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

fn tail(text: &str) -> &str {
    text.char_indices().nth_back(SHOWN).map_or(text, |(start, _)| &text[start..])
}
