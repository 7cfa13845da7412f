//! `lock acquire`: a slot in this node's name.

use std::time::Duration;

use clap::Args;

use super::waiting::{self, Waiting};
use crate::config::Config;
use crate::os::{CaughtSignal, Signals};
use crate::terminal::{OrExit, Outcome};

/// A ticket that stays is passed over, so it is not worth a longer wait.
const STEP_ASIDE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Acquire {
    #[command(flatten)]
    waiting: Waiting,
    /// Lose the slot after this long, unless it is acquired again [default: never]
    #[arg(long, value_name = "DURATION", value_parser = waiting::lease)]
    lease: Option<Duration>,
}

impl Acquire {
    pub async fn run(self, config: &Config) -> Outcome {
        let mut signals = Signals::ending().or_failure()?;
        let interruption = async {
            loop {
                if let CaughtSignal::End(signal) = signals.next().await {
                    return signal;
                }
            }
        };
        let (_broker, mut contender, _) = self.waiting.take(config, (self.lease, None), interruption).await?;
        let _ = tokio::time::timeout(STEP_ASIDE_TIMEOUT, contender.step_aside()).await;
        Ok(())
    }
}
