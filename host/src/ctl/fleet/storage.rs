//! `storage init`: the streams, ahead of their first use.

use clap::Subcommand;

use super::session;
use crate::broker::{ReadFrom, StreamChoices};
use crate::config::Config;
use crate::terminal::{OrExit, Outcome, output};
use crate::text::units;

const MIN_BYTES: u64 = 1 << 20;

#[derive(Subcommand)]
pub enum StorageCommand {
    /// Make the JetStream streams, or change their size or copies
    Init {
        /// How many servers keep a copy [default: 3 in a cluster, else 1]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
        replicas: Option<u8>,
        /// The room for revisions and their policies. Requests to join get an eighth as much [default: 2GiB]
        #[arg(long, value_name = "SIZE", value_parser = size)]
        size: Option<u64>,
    },
}

fn size(text: &str) -> Result<u64, String> {
    Some(units::size(text)?)
        .filter(|size| (MIN_BYTES..=i64::MAX as u64).contains(size))
        .ok_or("it must be 1MiB or more".into())
}

impl StorageCommand {
    pub async fn run(self, config: &Config) -> Outcome {
        let Self::Init { replicas, size } = self;
        let (_broker, store) = session::connect(config, ReadFrom::Leader).await?;
        for (name, facts) in store.ensure(StreamChoices { replicas, max_bytes: size }).await.or_failure()? {
            output::print(format!("{name}: {facts}\n"))?;
        }
        Ok(())
    }
}
