//! The soak: which parts there are.

mod kept;
mod live;
mod locks;

use std::time::Duration;

use clap::{Args, ValueEnum};

pub use self::locks::occupant::Occupant;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// One listener under a mixed load, with reloads and broker deaths
    Live,
    /// Kept messages on three servers, with kills of the listeners and of the leader, and a rollback
    Kept,
    /// 20 contenders for two locks on three servers, with kills and freezes of holders, waiters and leaders
    Locks,
}

#[derive(Args)]
pub struct Options {
    /// Only these parts [default: all]
    parts: Vec<Part>,
    /// How many messages to send [default: 1,000,000 live and 100,000 kept]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1_000..))]
    messages: Option<u32>,
    /// How long the locks are contended for. The round of kills and freezes that is under way is finished
    #[arg(long, default_value_t = 600)]
    seconds: u64,
}

pub fn run(Options { parts, messages, seconds }: &Options) {
    for part in if parts.is_empty() { Part::value_variants() } else { parts } {
        match part {
            Part::Live => live::run(messages.unwrap_or(1_000_000) as usize),
            Part::Kept => kept::run(messages.unwrap_or(100_000) as usize),
            Part::Locks => locks::run(Duration::from_secs(*seconds)),
        }
    }
}
