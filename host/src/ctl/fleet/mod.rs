//! The commands of a managed fleet: `fleet`, `join` and `storage`.

mod accept;
mod apply;
mod init;
mod invite;
pub mod join;
mod pull;
mod remove;
mod session;
mod status;

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use crate::config::Config;
use crate::terminal::{OrExit, Outcome};

#[derive(Args)]
pub struct Fleet {
    /// The fleet's folder
    #[arg(long, global = true, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Found a fleet, with this node as its only signer
    Init(init::Init),
    /// Print a token with which nodes can ask to join
    Invite(invite::Invite),
    /// Add nodes that asked to join to fleet.toml, or list them
    Accept(accept::Accept),
    /// Take members out of fleet.toml, and revoke their keys
    Remove(remove::Remove),
    /// Say what applying the folder would change
    Plan(apply::Plan),
    /// Sign and publish the folder, and wait for each node's word
    Apply(apply::Apply),
    /// Show who is up, and what each node serves
    Status(status::Status),
    /// Write the live revision into the folder
    Pull(pull::Pull),
}

impl Fleet {
    pub async fn run(self, path: &Path) -> Outcome {
        let (dir, config) = (&self.dir, || Config::load(path).or_usage());
        match self.command {
            Command::Init(init) => init.run(path, dir).await,
            Command::Invite(invite) => invite.run(&config()?).await,
            Command::Accept(accept) => accept.run(&config()?, dir).await,
            Command::Remove(remove) => remove.run(dir),
            Command::Plan(plan) => plan.run(&config()?, dir).await,
            Command::Apply(apply) => apply.run(&config()?, dir).await,
            Command::Status(status) => status.run(&config()?).await,
            Command::Pull(pull) => pull.run(&config()?, dir).await,
        }
    }
}
