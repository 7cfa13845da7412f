//! The command that runs under the lock, and keeps the record of its own life.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use clap::Args;

use super::LEASE;
use crate::meter::monotonic_ns;

const HEARTBEAT: Duration = Duration::from_millis(5);

/// It runs in a folder that all of one lock's commands share.
#[derive(Args)]
pub struct Occupant {
    slots: usize,
    /// When its `lock run` was started.
    asked_ns: u64,
}

impl Occupant {
    pub fn run(&self) {
        let fence: u64 = std::env::var("REMAPHORE_FENCE").unwrap().parse().unwrap();
        // The fence is a time in µs, so its last digits serve as dice.
        if fence.is_multiple_of(2) {
            // SAFETY: it touches none of our memory.
            unsafe { libc::signal(libc::SIGTERM, libc::SIG_IGN) };
        }
        // The kernel frees a seat only at death. All try them in one order, so each of N at once finds one.
        let seat = (0..self.slots)
            .map(|seat| File::create(format!("seat{seat}")).unwrap())
            .find(|seat| seat.try_lock().is_ok());
        let mut history = File::options().create(true).append(true).open("history").unwrap();
        let mut record = |event: &str| {
            let now = monotonic_ns();
            history.write_all(format!("{} {fence} {now} {event}\n", self.asked_ns).as_bytes()).unwrap();
            now
        };
        let entered = record(if seat.is_some() { "entry" } else { "crowded" });
        let stay = if fs::remove_file("stay").is_ok() {
            fs::write("staying", format!("{}\n", std::os::unix::process::parent_id())).unwrap();
            // Unless it is ended, it is still here when the slot passes on.
            LEASE * 2
        } else if fence.is_multiple_of(31) {
            // Past a renewal.
            LEASE / 6
        } else {
            Duration::from_millis(fence % 47)
        };
        while record("alive") < entered + stay.as_nanos() as u64 {
            std::thread::sleep(HEARTBEAT);
        }
        record("exit");
    }
}
