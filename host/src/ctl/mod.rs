//! `remaphorectl`: everything that needs a subcommand.

mod fleet;
mod generate;
mod job;
mod lock;
mod node;
mod policy;
mod session;
mod storage;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::node::{check, doctor, init, peers, verify, watch, whoami};
use crate::cli::block_on;
use crate::config::Config;
use crate::terminal::{OrExit, Outcome};
use crate::{cli, config};

/// Sets up remaphore, runs a fleet, finds out why a message did nothing, and helps to write policies
#[derive(Parser)]
#[command(name = "remaphorectl", version)]
struct Ctl {
    /// The config file
    #[arg(short = 'c', long, global = true, value_name = "PATH", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a fleet from one folder
    Fleet(fleet::Fleet),
    /// Ask to join a fleet, with a token
    Join(fleet::join::Join),
    /// List, read, cancel or retry the jobs of `remaphore -r --keep`
    #[command(subcommand)]
    Job(job::JobCommand),
    /// Let at most N hosts do something at once
    #[command(subcommand)]
    Lock(lock::LockCommand),
    /// Make the storage that a fleet, kept messages, jobs and locks need
    #[command(subcommand)]
    Storage(storage::StorageCommand),
    /// Write a new config with a fresh key
    Init(init::Init),
    /// Print the line that other nodes need, to trust this one
    Whoami(whoami::Whoami),
    /// Add, remove or list the peers in the config
    #[command(subcommand)]
    Peer(peers::PeerCommand),
    /// Check a config, and a listener's flags and policies, with no server
    Check(check::Check),
    /// Try each server, the credentials, and the rights to publish and subscribe
    Doctor(doctor::Doctor),
    /// Show live messages with this node's verdict on each, and act on none
    Watch(watch::Watch),
    /// Check the signatures in an audit log against the config's peers
    Verify(verify::Verify),
    /// Write, build, try and inspect policies
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    /// Write the man pages and the shell completions into a folder
    #[command(hide = true)]
    Generate { folder: PathBuf },
}

pub fn run(words: impl Iterator<Item = OsString>) -> Outcome {
    let words = Vec::from_iter(words);
    let parsed = cli::parse(&mut Ctl::command(), words.clone());
    let Some(matches) = parsed.map_err(|exit| if is_lock_run(&words) { lock::usage_failure(exit) } else { exit })?
    else {
        return Ok(());
    };
    let Ctl { config: path, command } = Ctl::from_arg_matches(&matches).or_usage()?;
    let config = || Config::load(&path).or_usage();
    match command {
        Command::Fleet(fleet) => block_on(fleet.run(&path)),
        Command::Join(join) => block_on(join.run(&path)),
        Command::Job(command) => block_on(command.run(config()?)),
        Command::Lock(command) => block_on(command.run(&path)),
        Command::Storage(command) => block_on(command.run(&config()?)),
        Command::Init(init) => init.run(&path),
        Command::Whoami(whoami) => whoami.run(&config()?),
        Command::Peer(command) => command.run(&path),
        Command::Check(check) => block_on(check.run(&path)),
        Command::Doctor(doctor) => block_on(doctor.run(&config()?)),
        Command::Watch(watch) => block_on(watch.run(&config()?)),
        Command::Verify(verify) => block_on(verify.run(config()?)),
        Command::Policy(command) => command.run(),
        Command::Generate { folder } => generate::write(&folder, [cli::command(), Ctl::command()]).or_failure(),
    }
}

/// For a command line that has a fault.
fn is_lock_run(words: &[OsString]) -> bool {
    let mut words = words.iter().skip(1).map(|word| word.to_string_lossy());
    let mut subcommand = || loop {
        match words.next()? {
            word if word == "-c" || word == "--config" => drop(words.next()),
            word if word.starts_with('-') => {}
            word => return Some(word),
        }
    };
    subcommand().is_some_and(|word| word == "lock") && subcommand().is_some_and(|word| word == "run")
}
