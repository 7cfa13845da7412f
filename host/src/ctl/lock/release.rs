//! `lock release`: this node's slot, or another's.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;

use super::list::Party;
use crate::broker::Broker;
use crate::config::Config;
use crate::ctl::session;
use crate::lock::{self, Contender, LockStore, Wish};
use crate::os::clock;
use crate::protocol::fleet::Signed;
use crate::protocol::lock::{Freeing, Hold, LockName};
use crate::terminal::{OrExit, Outcome, log};
use crate::text::{escape, suggest};

/// A holder that is alive gives the slot back early, at its next renewal.
const LOOK_EVERY: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct Release {
    /// The lock
    name: LockName,
    /// Free that node's slots instead, and record who did it. A lease that runs is waited out first
    #[arg(long, value_name = "DESTINATION")]
    holder: Option<String>,
}

impl Release {
    pub async fn run(self, config: Config) -> Outcome {
        if let Some(holder) = &self.holder {
            let (broker, config) = session::connect(config).await?;
            return self.free(holder, &config, &LockStore::new(&broker, &config.connection)).await.or_failure();
        }
        let broker = Broker::connect_soon(&config.connection).await.or_failure()?;
        let (store, wish) = (
            LockStore::new(&broker, &config.connection),
            Wish { name: self.name.clone(), slots: 1, lease: None, by: None },
        );
        if !Contender::new(&store, broker.publisher(), &config, wish).release().await.or_failure()? {
            log::note(&format!(
                "This node has no acquired slot of the lock {}, so there was nothing to release.\n",
                self.name
            ));
        }
        Ok(())
    }

    async fn free(&self, holder: &str, config: &Config, store: &LockStore) -> Result<()> {
        let (name, key) = (&self.name, config.identities.default_key());
        let holder_of = |hold: &Hold| Party::holding(config, name, hold).0.destination;
        let mut stored = store.record(name).await?;
        // Only these: the same node may take a slot again meanwhile.
        let holds = stored.record.holds.iter().filter(|hold| holder_of(hold) == holder);
        let fences: Vec<_> = holds.map(|hold| hold.fence).collect();
        if fences.is_empty() {
            let nearest = suggest::nearest(holder, stored.record.holds.iter().map(holder_of));
            bail!("`{holder}` holds no slot of the lock {name}{nearest}");
        }
        let mut has_told = false;
        while let Some(hold) =
            stored.record.holds.iter().filter(|hold| fences.contains(&hold.fence)).min_by_key(|hold| hold.is_freed)
        {
            if !hold.is_freed {
                let (destination, time_ns) = (format!("{:.255}", config.destination), clock::now_ns());
                let freeing =
                    Freeing { lock: name.clone(), fence: hold.fence, holder: holder.into(), destination, time_ns };
                store.replace(&stored, stored.record.freed(Signed::new(freeing).sign(key)), key).await?;
                stored = store.record(name).await?;
                continue;
            }
            if !std::mem::replace(&mut has_told, true) {
                let is_acquired = Party::holding(config, name, hold).1.is_some_and(|claim| claim.holder != claim.id);
                let end = if is_acquired { format!("run `remaphorectl lock release {name}`") } else { "stop".into() };
                let until = clock::format(hold.expires_ns().unwrap_or_default());
                log::note(&format!(
                    "Waiting for {} to {end}, or for its lease to end at {until}.\n",
                    escape::line(holder)
                ));
            }
            tokio::time::sleep(LOOK_EVERY).await;
            stored = store.touch(&stored, key).await?;
        }
        lock::pass_on(store, name).await.map(drop)
    }
}
