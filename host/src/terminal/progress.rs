//! Showing that long work goes on.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(3);

/// Does `work`, and meanwhile calls `report` every few seconds, with the seconds so far.
pub fn during<T>(report: impl Fn(u64) + Send, work: impl FnOnce() -> T) -> T {
    let (start, (running, ended)) = (Instant::now(), mpsc::channel::<()>());
    std::thread::scope(|scope| {
        // With no thread to be had, the work is done in silence.
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                report(start.elapsed().as_secs());
            }
        });
        let _running = running;
        work()
    })
}
