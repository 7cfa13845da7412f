//! The benchmark and the soak. docs/performance.md and docs/measuring.md describe their method.
//!
//! Tables go to stdout as Markdown, and progress to stderr. Like the harness that it is built on,
//! this panics when the product misbehaves, and prints the logs of the processes involved.

mod bin_dir;
mod children;
mod figures;
mod generator;
mod kept;
mod machine;
mod measured;
mod meter;
mod peers;
mod requests;
mod rows;
mod soak;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use harness::paths;

/// Measures the remaphore that was built beside this program, through a real nats-server
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
struct Arguments {
    #[command(subcommand)]
    task: Task,
    /// Measure the remaphore and remaphorectl in this folder, such as the shipped ones
    #[arg(long, global = true, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Task {
    /// Measure remaphore beside the original, which REMAPHORE_ORIGINAL names
    Bench(rows::Options),
    /// Run a long mixed load, account for every message, and watch for leaks
    Soak(soak::Options),
    /// The command that the soak runs under a lock
    #[command(hide = true)]
    Occupy(soak::Occupant),
}

fn main() {
    // Keeps the floor and the fleet, which the harness does not start, out of the user's compile cache.
    // SAFETY: no other thread exists yet.
    unsafe { std::env::set_var("CACHE_DIRECTORY", paths::cache().join("remaphore")) };
    let Arguments { task, bin_dir } = Arguments::parse();
    bin_dir.inspect(|dir| bin_dir::switch_to(dir));
    match task {
        Task::Bench(options) => rows::run(options),
        Task::Soak(options) => soak::run(&options),
        Task::Occupy(occupant) => occupant.run(),
    }
}
