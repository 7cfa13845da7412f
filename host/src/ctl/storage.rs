//! `storage init`: the streams, ahead of their first use.

use std::time::Duration;

use clap::Subcommand;

use crate::broker::{Broker, ReadFrom, StreamChoices};
use crate::config::Config;
use crate::fleet::FleetStore;
use crate::kept::KeptStore;
use crate::lock::LockStore;
use crate::terminal::{OrExit, Outcome, output};
use crate::text::units;

const MIN_BYTES: u64 = 1 << 20;

#[derive(Subcommand)]
pub enum StorageCommand {
    /// Make the JetStream streams, or change their size, age or copies
    Init {
        /// How many servers keep a copy [default: 3 in a cluster, else 1]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
        replicas: Option<u8>,
        /// The room for revisions and their policies. Kept messages and replies each get a quarter as much, requests to join an eighth, and locks and their waiters each a sixteenth [default: 2GiB]
        #[arg(long, value_name = "SIZE", value_parser = size)]
        size: Option<u64>,
        /// How long kept messages and replies stay, which is the longest --keep [default: 168h]
        #[arg(long, value_name = "DURATION", value_parser = age)]
        keep: Option<Duration>,
    },
}

fn size(text: &str) -> Result<u64, String> {
    Some(units::size(text)?)
        .filter(|size| (MIN_BYTES..=i64::MAX as u64).contains(size))
        .ok_or("it must be 1MiB or more".into())
}

fn age(text: &str) -> Result<Duration, String> {
    Some(units::duration(text)?).filter(|age| age.as_secs() > 0).ok_or("it must be 1s or more".into())
}

impl StorageCommand {
    pub async fn run(self, config: &Config) -> Outcome {
        let Self::Init { replicas, size, keep } = self;
        let choices = StreamChoices { replicas, max_bytes: size, max_age: keep };
        let broker = Broker::connect_soon(&config.connection).await.or_failure()?;
        let fleet = FleetStore::new(&broker, &config.connection, ReadFrom::Leader).or_usage()?;
        let kept = KeptStore::new(&broker, &config.connection);
        let locks = LockStore::new(&broker, &config.connection);
        let streams = [
            fleet.ensure(choices).await.or_failure()?,
            kept.ensure(choices).await.or_failure()?,
            locks.ensure(choices).await.or_failure()?,
        ];
        for (name, facts) in streams.as_flattened() {
            output::print(format!("{name}: {facts}\n"))?;
        }
        Ok(())
    }
}
