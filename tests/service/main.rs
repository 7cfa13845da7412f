//! A listener as a service: its records, its metrics, its state, its reloads and systemd.

mod audit;
mod jobs;
mod metrics;
mod reload;
mod state;
mod stopping;
mod systemd;

use harness::Process;

/// Makes the process's writes past `bytes` of any file fail, as on a full disk. None lifts that.
fn limit_files(process: &Process, bytes: Option<u64>) {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    prlimit(Pid::from_raw(process.pid() as i32), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
}
