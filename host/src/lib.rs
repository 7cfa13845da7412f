//! The inside of the `remaphore` and `remaphorectl` programs.
//!
//! **These modules are no public API**, and change without notice. What stays stable is the command
//! lines, the wire, the config, the manifest, the JSON output, the WIT and the `remaphore-sdk` crate.

#![doc(hidden)]

mod broker;
mod clerk;
pub mod cli;
pub mod clock;
pub mod config;
pub mod ctl;
pub mod exit;
mod held;
mod listen;
pub mod log;
mod memory;
mod output;
pub mod policy;
mod process;
pub mod protocol;
pub mod sandbox;
mod send;
mod signals;
pub mod store;
pub mod text;

use std::sync::{Mutex, MutexGuard, PoisonError};

use exit::{OrExit, Outcome};

/// A panic while one message is handled must not lock out the messages after it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs a mode of either program on the calling thread.
fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().or_failure()?;
    let outcome = runtime.block_on(work);
    // A name lookup or a compilation may still be running, and nobody needs its result.
    runtime.shutdown_background();
    outcome
}

/// Sleeps until `deadline`; with none, for ever and without a timer.
async fn sleep_until(deadline: Option<tokio::time::Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
