//! The clock that interrupts running WebAssembly. It ticks only while some policy runs.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// The longest that a policy computes before others get their turn.
const TICK: Duration = Duration::from_millis(5);

#[derive(Default)]
struct TickerState {
    running: AtomicUsize,
    /// Whether a call began since the last tick. It keeps the thread awake between the messages of
    /// a steady stream, which would otherwise each pay for waking it.
    recent: AtomicBool,
    closed: AtomicBool,
    /// Wasmtime does not show its own count.
    ticks: AtomicU64,
}

pub struct Ticker {
    activity: Arc<TickerState>,
    thread: Thread,
}

/// Keeps the clock ticking until dropped.
pub struct Ticking<'a>(&'a TickerState);

impl Ticker {
    pub fn start(engine: Engine) -> io::Result<Self> {
        let activity = Arc::new(TickerState::default());
        let seen = activity.clone();
        let ticking = thread::Builder::new().name("ticker".into()).spawn(move || {
            while !seen.closed.load(SeqCst) {
                if seen.recent.swap(false, SeqCst) || seen.running.load(SeqCst) > 0 {
                    thread::sleep(TICK);
                    seen.ticks.fetch_add(1, SeqCst);
                    engine.increment_epoch();
                } else {
                    thread::park();
                }
            }
        })?;
        Ok(Self { activity, thread: ticking.thread().clone() })
    }

    pub fn ticks(&self) -> u64 {
        self.activity.ticks.load(SeqCst)
    }

    pub fn run(&self) -> Ticking<'_> {
        self.activity.running.fetch_add(1, SeqCst);
        self.activity.recent.store(true, SeqCst);
        self.thread.unpark();
        Ticking(&self.activity)
    }
}

impl Drop for Ticking<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.activity.closed.store(true, SeqCst);
        self.thread.unpark();
    }
}
