//! What the fleet's commands start from: a server, and the live revision.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::broker::{Broker, ReadFrom, StreamChoices};
use crate::config::Config;
use crate::fleet::{FleetStore, Follower};
use crate::protocol::fleet::{Contents, HeldRevision, Pin};
use crate::terminal::{Exit, OrExit, Outcome};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn connect(config: &Config, from: ReadFrom) -> Outcome<(Broker, FleetStore)> {
    let broker = Broker::connect(&config.connection, Some(Instant::now() + CONNECT_TIMEOUT)).await.or_failure()?;
    let store = FleetStore::new(&broker, &config.connection, from).or_usage()?;
    Ok((broker, store))
}

/// `folder` must be of the same fleet.
pub fn pin<'a>(config: &'a Config, folder: Option<&Contents>) -> Outcome<&'a Pin> {
    let path = config.path.display();
    let none = || format!("{path} pins no fleet: found one with `remaphorectl fleet init`, or use `remaphorectl join`");
    let pin = config.fleet.as_ref().ok_or_else(none).or_usage()?;
    match folder.filter(|folder| folder.name != pin.fleet) {
        Some(folder) => {
            Err(Exit::Usage(format!("fleet.toml is of the fleet {}, and {path} pins {}", folder.name, pin.fleet)))
        }
        None => Ok(pin),
    }
}

pub struct Session {
    pub broker: Broker,
    pub follower: Follower,
    pub live: Arc<HeldRevision>,
}

impl Session {
    pub async fn open(config: &Config, folder: Option<&Contents>) -> Outcome<Self> {
        let pin = pin(config, folder)?;
        let (broker, store) = connect(config, ReadFrom::Leader).await?;
        store.ensure(StreamChoices::default()).await.or_failure()?;
        let mut follower = Follower::for_command(store, pin);
        let live = follower.live().await.or_failure()?;
        Ok(Self { broker, follower, live })
    }
}
