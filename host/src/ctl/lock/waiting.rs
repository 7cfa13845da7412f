//! What `lock run` and `lock acquire` share: their flags, and the wait for a slot.

use std::convert::Infallible;
use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;
use tokio::time::Instant;

use crate::broker::{Broker, CONNECT_TIMEOUT};
use crate::config::Config;
use crate::lock::{Contender, FENCE_VARIABLE, LockStore, Slot, Wish};
use crate::os::signals::Signal;
use crate::protocol::lock::{self, Lease, LockName};
use crate::terminal::{Exit, OrExit, Outcome, log};
use crate::text::units;

/// As `timeout` has it.
const NO_SLOT: u8 = 124;
/// A shorter `-t` still leaves this long to reach a server.
const CONNECT_AT_LEAST: Duration = Duration::from_secs(1);
const TELL_AFTER: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Waiting {
    /// The lock
    pub name: LockName,
    /// How many may hold it at once. All must name the same number
    #[arg(short = 'n', value_name = "SLOTS", default_value = "1", value_parser = slots, allow_negative_numbers = true)]
    slots: u32,
    /// Give up after this long, with exit 124 [default: never]
    #[arg(short = 't', value_name = "WAIT", value_parser = units::duration)]
    timeout: Option<Duration>,
    /// Try once, and exit 124 if no slot is free
    #[arg(long, conflicts_with = "timeout")]
    no_wait: bool,
}

fn slots(text: &str) -> Result<u32, String> {
    lock::check_slots(text.parse().unwrap_or(0))
}

pub fn lease(text: &str) -> Result<Duration, String> {
    let lease = Some(units::duration(text)?).filter(|lease| lease.as_nanos() >= Lease::SHORTEST_NS.into());
    lease.ok_or("a lease under 1s is too short to renew".into())
}

impl Waiting {
    /// After an error or a signal, nothing is left in the store.
    pub async fn take(
        &self,
        config: &Config,
        (lease, by): (Option<Duration>, Option<String>),
        interruption: impl Future<Output = Signal>,
    ) -> Outcome<(Broker, Contender, Slot)> {
        let (start, timeout) = (Instant::now(), self.timeout.filter(|timeout| !timeout.is_zero()));
        let connect_by = start + timeout.unwrap_or(CONNECT_TIMEOUT).clamp(CONNECT_AT_LEAST, CONNECT_TIMEOUT);
        let mut interruption = std::pin::pin!(interruption);
        let broker = tokio::select! {
            signal = &mut interruption => return Err(Exit::Signal(signal)),
            broker = Broker::connect(&config.connection, Some(connect_by)) => broker.or_failure()?,
        };
        let (store, wish) = (
            LockStore::new(&broker, &config.connection),
            Wish { name: self.name.clone(), slots: self.slots, lease, by },
        );
        let mut contender = Contender::new(&store, broker.publisher(), config, wish);
        let wait =
            if self.no_wait { Some(Duration::ZERO) } else { timeout.map(|it| it.saturating_sub(start.elapsed())) };
        let taking = async {
            self.check_not_nested(&store).await.or_failure()?;
            contender.take(wait).await.or_failure()?.ok_or_else(|| self.no_slot())
        };
        let taken = tokio::select! {
            biased;
            signal = interruption => Err(Exit::Signal(signal)),
            taken = taking => taken,
            never = self.tell_of_waiting() => match never {},
        };
        if taken.is_err() {
            contender.leave().await;
        }
        taken.map(|slot| (broker, contender, slot))
    }

    /// It would wait for ever, and so would every other host.
    async fn check_not_nested(&self, store: &LockStore) -> anyhow::Result<()> {
        let Some(fence) = std::env::var(FENCE_VARIABLE).ok().filter(|_| self.slots == 1) else { return Ok(()) };
        let holds = store.record(&self.name).await?.record.holds;
        let is_nested = holds.iter().any(|hold| hold.fence.to_string() == fence);
        anyhow::ensure!(!is_nested, "this command already runs under the lock {}, which has one slot", self.name);
        Ok(())
    }

    /// Only on a terminal, since cron would mail it.
    async fn tell_of_waiting(&self) -> Infallible {
        tokio::time::sleep(TELL_AFTER).await;
        if std::io::stderr().is_terminal() {
            log::note(&format!("Waiting for a slot: see `remaphorectl lock list {}`.\n", self.name));
        }
        std::future::pending().await
    }

    fn no_slot(&self) -> Exit {
        let within = self.timeout.map(|timeout| format!(" within {}", units::show_duration(timeout)));
        let name = &self.name;
        let text = format!(
            "no slot of the lock {name} was free{}: see `remaphorectl lock list {name}`",
            within.unwrap_or_default()
        );
        Exit::Status(NO_SLOT, Some(text))
    }
}
