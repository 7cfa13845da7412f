//! Waiting for a condition, with a bound.

use std::time::{Duration, Instant};

/// The bound on every wait. It is long, because only a failing test waits it out.
pub const WAIT_LIMIT: Duration = Duration::from_secs(120);

/// Calls `poll` until it gives a value. `what` completes "gave up waiting for …".
#[track_caller]
pub fn wait_for<T>(what: &str, poll: impl FnMut() -> Option<T>) -> T {
    wait_within(WAIT_LIMIT, what, poll)
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Runs work that a deadline of `seconds` ends, and checks that it took that long, and under 5 s more.
/// That is room for a loaded machine, and from 5 s up it is too little for a deadline that is doubled.
#[track_caller]
pub fn takes_seconds<T>(seconds: u64, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let value = work();
    let took = start.elapsed();
    assert!((seconds..seconds + 5).contains(&took.as_secs()), "it should take {seconds} s, and took {took:.1?}");
    value
}

/// Waits until none of these processes runs. The ids have spaces between them.
#[track_caller]
pub fn wait_ended(pids: &str) {
    wait_until(&format!("the end of {pids}"), || !pids.split(' ').any(|pid| crate::is_running(pid.parse().unwrap())));
}

#[track_caller]
pub(crate) fn wait_within<T>(limit: Duration, what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = poll() {
            return value;
        }
        assert!(start.elapsed() < limit, "gave up waiting for {what} after {limit:?}");
        std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(25)));
    }
}
