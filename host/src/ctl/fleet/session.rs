//! What the fleet's commands start from: a server, and the live revision.

use std::sync::Arc;
use std::time::Duration;

use crate::broker::{Broker, ReadFrom, StreamChoices};
use crate::config::Config;
use crate::fleet::folder::Folder;
use crate::fleet::words::{self, Asking};
use crate::fleet::{FleetStore, Follower, publish};
use crate::protocol::fleet::{Contents, HeldRevision};
use crate::terminal::{Exit, OrExit, Outcome, log};

const ASK_TIMEOUT: Duration = Duration::from_secs(3);

pub async fn connect(config: &Config, from: ReadFrom) -> Outcome<(Broker, FleetStore)> {
    let broker = Broker::connect_soon(&config.connection).await.or_failure()?;
    let store = FleetStore::new(&broker, &config.connection, from).or_usage()?;
    Ok((broker, store))
}

pub struct Session {
    pub broker: Broker,
    pub follower: Follower,
    pub live: Arc<HeldRevision>,
}

impl Session {
    /// `folder`, with what it says, must be of the fleet that the config pins.
    pub async fn open(config: &Config, folder: Option<(&Folder, &Contents)>) -> Outcome<Self> {
        let path = config.path.display();
        let none =
            || format!("{path} pins no fleet: found one with `remaphorectl fleet init`, or use `remaphorectl join`");
        let pin = config.fleet.as_ref().ok_or_else(none).or_usage()?;
        if let Some((_, contents)) = folder.filter(|(_, contents)| contents.name != pin.fleet) {
            return Err(Exit::Usage(format!(
                "fleet.toml is of the fleet {}, and {path} pins {}",
                contents.name, pin.fleet
            )));
        }
        let (broker, store) = connect(config, ReadFrom::Leader).await?;
        store.ensure(StreamChoices::default()).await.or_failure()?;
        let mut follower = Follower::for_command(store, pin);
        let live = follower.live().await.or_failure()?;
        let lock = folder.and_then(|(folder, _)| folder.lock().ok()?);
        if lock.is_some_and(|lock| lock.id != live.revision().header().id) {
            return Err(Exit::Usage(format!(
                "this folder belongs to another fleet named {} than {path} pins",
                pin.fleet
            )));
        }
        Ok(Self { broker, follower, live })
    }

    /// A signer who is behind would start a second chain in an empty store. So first it asks the members, unless it
    /// `is_sure`.
    pub async fn refill(&mut self, config: &Config, is_sure: bool) -> Outcome {
        let number = self.live.revision().number();
        if !is_sure && !self.follower.store.has(self.live.revision()).await.or_failure()? {
            log::note(&format!("The store has lost revision {number}. Asking the members whether it is the last.\n"));
            let asking = Asking { before: None, retry: false, timeout: ASK_TIMEOUT, linger: Duration::ZERO };
            let nodes = words::ask(&mut self.broker, config, &self.live, asking).await.or_failure()?;
            let held = nodes.iter().flat_map(|node| node.words.iter().map(|word| (word.number, &node.member.name)));
            if let Some((later, name)) = held.max().filter(|(later, _)| *later > number) {
                return Err(Exit::Failure(format!(
                    "{name} holds the later revision {later}: have the signer who published that run \
                     `remaphorectl fleet apply` first. If there was none, run `fleet apply --over {number}`"
                )));
            }
        }
        publish::refill(&self.follower, &self.live).await.or_failure()
    }
}
