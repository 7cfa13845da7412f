//! What a command that reads others' signatures starts from.

use crate::broker::Broker;
use crate::config::Config;
use crate::fleet;
use crate::os::clock;
use crate::terminal::{OrExit, Outcome};

/// A connection, and the config with the fleet's members among its peers.
pub async fn connect(mut config: Config) -> Outcome<(Broker, Config)> {
    let mut broker = Broker::connect_soon(&config.connection).await.or_failure()?;
    if let Some(held) = fleet::newest(&config, &broker, None, false).await.or_failure()? {
        config = config.with_fleet(&held, clock::now_ns());
    }
    broker.refresh();
    Ok((broker, config))
}
