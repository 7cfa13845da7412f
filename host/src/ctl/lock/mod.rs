//! `lock`: the semaphore.

mod acquire;
mod list;
mod release;
mod run;
mod waiting;

use std::path::Path;

use clap::Subcommand;

use self::run::own_failure;
pub use self::run::usage_failure;
use crate::config::Config;
use crate::terminal::{OrExit, Outcome};

#[derive(Subcommand)]
pub enum LockCommand {
    /// Wait for a slot, run a command, and release the slot
    Run(run::Run),
    /// Hold a slot in this node's name, across processes and reboots
    Acquire(acquire::Acquire),
    /// Release the slot that this node has acquired, or free another's
    Release(release::Release),
    /// Show who holds and who waits
    List(list::List),
}

impl LockCommand {
    pub async fn run(self, path: &Path) -> Outcome {
        let config = Config::load(path).or_usage();
        match self {
            Self::Run(run) => run.run(&config.map_err(own_failure)?).await,
            Self::Acquire(acquire) => acquire.run(&config?).await,
            Self::Release(release) => release.run(config?).await,
            Self::List(list) => list.run(config?).await,
        }
    }
}
