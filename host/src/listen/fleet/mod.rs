//! A listener's part in a fleet: it takes each new revision, serves what is deployed to it, and gives its word.

mod deploy;
mod queries;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

pub use self::deploy::check_deployed;
use self::deploy::{Deployed, Deployer};
use self::queries::{OpenQueries, Report};
use super::kept::FleetRefresher;
use super::listener::{FleetShare, Listener};
use super::loader::ConfigLoader;
use super::reload::finished;
use crate::broker::{Broker, Publisher, ReadFrom};
use crate::config::Config;
use crate::fleet::{FleetStore, Follower, KeptFolder, standing};
use crate::os::clock::jitter;
use crate::policy::deployed_name;
use crate::protocol::fleet::{DeployedPolicy, Header, HeldRevision, Pin, Query, Signed};

/// Announcements and queries that wait. After one is dropped, the store is read.
const MAX_WAITING: usize = 256;
const MAX_LIVE_BYTES: usize = 64 << 10;
/// The store is read this often, or up to twice as seldom, in case an announcement was lost.
const LOOK_EVERY: Duration = Duration::from_secs(60);
/// No unproven hint makes a node read the store sooner after the last time.
const LOOK_AT_MOST_EVERY: Duration = Duration::from_secs(1);
/// How long a start waits for the files of deployed policies.
const START_FETCH_TIMEOUT: Duration = Duration::from_secs(30);

/// Takes what arrives on the fleet's subjects.
pub struct FleetInbox {
    waiting: mpsc::Sender<Vec<u8>>,
    overflowed: Arc<Notify>,
    pub refresher: FleetRefresher,
}

impl FleetInbox {
    pub fn offer(&self, bytes: &[u8]) {
        if bytes.len() <= MAX_LIVE_BYTES && self.waiting.try_send(bytes.to_vec()).is_err() {
            self.overflowed.notify_one();
        }
    }
}

pub struct FleetMember {
    follower: Follower,
    /// None without `--deployed`.
    deployer: Option<Deployer>,
    deployed: Deployed,
    deploying: Option<JoinHandle<Result<Deployed>>>,
    /// What was last tried. None makes it try again.
    tried: Option<Vec<DeployedPolicy>>,
    shared: Option<Arc<HeldRevision>>,
    queries: OpenQueries,
    fault: Option<String>,
    failures: u32,
    last_look: Instant,
    next_look: Instant,
}

impl FleetMember {
    /// Catches up, and loads what is deployed, each for a bounded time.
    pub async fn start(
        config: &Config,
        (pin, kept): (Pin, KeptFolder),
        broker: &Broker,
        loader: Option<Arc<ConfigLoader>>,
        deadline: Option<Instant>,
    ) -> Result<Self> {
        let store = FleetStore::new(broker, &config.connection, ReadFrom::AnyServer)?;
        let mut member = Self {
            deployer: loader.map(|loader| Deployer { loader, store: store.clone(), kept: kept.clone() }),
            follower: Follower::new(store, pin, Some(kept)),
            deployed: Deployed::default(),
            deploying: None,
            tried: None,
            shared: None,
            queries: OpenQueries::default(),
            fault: None,
            failures: 0,
            last_look: Instant::now(),
            // At once, for a revision that was stored before the subscription began.
            next_look: Instant::now(),
        };
        member.follower.start(deadline).await?;
        if let Some((deployer, wanted)) = member.deployer.clone().zip(member.wanted(config)) {
            let (started, fetch_by) = (Instant::now(), Some(Instant::now() + START_FETCH_TIMEOUT));
            member.deployed = deployer.deploy(wanted.clone(), config.identities.clone(), fetch_by).await?;
            member.tried = Some(wanted);
            if started.elapsed() > LOOK_AT_MOST_EVERY {
                member.follower.start(deadline).await?;
            }
        }
        Ok(member)
    }

    /// Gives the listener its trust and policies now, and follows the fleet from then on.
    pub fn follow(mut self, listener: Arc<Listener>, connections: Publisher) -> FleetInbox {
        let ((waiting, arrived), overflowed) = (mpsc::channel(MAX_WAITING), Arc::new(Notify::new()));
        self.settle(&listener, true);
        let (refresher, refreshes) = mpsc::channel(1);
        tokio::spawn(self.run(listener, connections, arrived, overflowed.clone(), refreshes));
        FleetInbox { waiting, overflowed, refresher }
    }

    async fn run(
        mut self,
        listener: Arc<Listener>,
        mut connections: Publisher,
        mut arrived: mpsc::Receiver<Vec<u8>>,
        overflowed: Arc<Notify>,
        mut refreshes: mpsc::Receiver<oneshot::Sender<()>>,
    ) {
        let mut refreshed = None;
        loop {
            let mut has_changed = false;
            tokio::select! {
                biased;
                () = listener.stop.cancelled() => return,
                deployed = finished(&mut self.deploying) => {
                    self.deployed = deployed.unwrap_or_else(|error| Deployed::failed(self.tried.as_deref(), &error));
                    has_changed = true;
                    if self.deployed.lacks_files {
                        self.look_later(true);
                    }
                }
                () = listener.reloaded.notified() => self.tried = None,
                () = sleep_until(self.next_look) => self.look().await,
                () = tokio::time::sleep(listener.time_to_expiry()) => listener.expire(),
                () = connections.reconnected() => {
                    // A word may have been lost with the connection.
                    self.queries = OpenQueries::default();
                    self.next_look = Instant::now() + jitter(LOOK_AT_MOST_EVERY);
                }
                Some(done) = refreshes.recv() => {
                    self.look().await;
                    refreshed = Some(done);
                }
                () = overflowed.notified() => self.look_soon(),
                Some(bytes) = arrived.recv() => self.hear(&bytes).await,
            }
            self.settle(&listener, has_changed);
            // A kept message may be for a policy that is still loading.
            refreshed.take_if(|_| self.deploying.is_none()).map(|done| done.send(()));
            if let Some(held) = &self.shared {
                let report = Report {
                    held,
                    deployed: self.deployer.is_some(),
                    loading: self.deploying.is_some(),
                    refused: &self.deployed.refused,
                    fault: self.fault.as_deref(),
                };
                self.queries.answer(&listener, report).await;
            }
        }
    }

    async fn hear(&mut self, bytes: &[u8]) {
        if self.follower.hear(bytes) {
            let taken = self.follower.take().await;
            return self.note(taken);
        }
        let newest = self.follower.newest().map(|newest| (newest.header().id, newest.number()));
        let is_news = |id, number| newest.is_none_or(|newest| id == newest.0 && number > newest.1);
        if Signed::<Header>::parse(bytes).is_some_and(|header| is_news(header.claim().id, header.claim().number)) {
            return self.look_soon();
        }
        let Some(query) = Signed::<Query>::parse(bytes).filter(|query| !self.queries.has(query)) else { return };
        let Query { id, number, retry, .. } = *query.claim();
        match self.follower.held().and_then(|held| self.queries.open(held, &query)) {
            Some(is_signer) => {
                if retry && is_signer && !self.deployed.refused.is_empty() && self.deploying.is_none() {
                    self.tried = None;
                }
                if is_news(id, number) || (self.fault.is_some() && is_signer) {
                    self.look().await;
                }
            }
            // Its sender may be a member of a revision that we lack. It will ask again.
            None if is_news(id, number) => self.look_soon(),
            None => {}
        }
    }

    fn look_soon(&mut self) {
        self.next_look = self.next_look.min(self.last_look + LOOK_AT_MOST_EVERY);
    }

    fn look_later(&mut self, has_failed: bool) {
        let pause =
            if has_failed { LOOK_EVERY.min(LOOK_AT_MOST_EVERY * (1 << self.failures.min(6)) / 2) } else { LOOK_EVERY };
        self.failures =
            if has_failed { self.failures + 1 } else { self.failures * u32::from(self.deployed.lacks_files) };
        self.next_look = Instant::now() + pause + jitter(pause);
    }

    async fn look(&mut self) {
        let caught_up = self.follower.catch_up().await;
        self.last_look = Instant::now();
        if self.deployed.lacks_files && self.deploying.is_none() {
            self.tried = None;
        }
        self.note(caught_up);
    }

    fn note(&mut self, outcome: Result<()>) {
        let fault = outcome.err().map(|error| format!("{error:#}"));
        if let Some(fault) = fault.as_ref().filter(|_| fault != self.fault) {
            tracing::warn!("fleet {}: {fault}", self.follower.pin.fleet);
        }
        self.look_later(fault.is_some());
        self.fault = fault;
    }

    /// None while there is no revision.
    fn wanted(&self, config: &Config) -> Option<Vec<DeployedPolicy>> {
        self.follower.held().map(|held| deploy::wanted(held, config))
    }

    /// Trust changes at once, and a policy that was taken away stops at once. New policies load meanwhile.
    fn settle(&mut self, listener: &Listener, has_changed: bool) {
        let is_new = self.follower.held().map(Arc::as_ptr) != self.shared.as_ref().map(Arc::as_ptr);
        if !is_new && !has_changed && (self.tried.is_some() || self.deployer.is_none()) {
            return;
        }
        if is_new && self.shared.is_some() && !self.deployed.refused.is_empty() {
            self.tried = None;
        }
        let (own, mut wanted) = (listener.own(), None);
        if self.deployer.is_some() {
            wanted = self.wanted(&own.config);
            let names: Vec<_> = wanted.iter().flatten().map(|policy| deployed_name(&policy.name)).collect();
            self.deployed.chain.retain(|name| names.iter().any(|wanted| wanted == name));
        }
        self.shared = self.follower.held().cloned();
        let (pin, chain) = (self.follower.pin.clone(), self.deployed.chain.clone());
        listener.share(FleetShare { pin, held: self.shared.clone(), chain });
        if let Some(held) = self.shared.as_ref().filter(|_| is_new) {
            match standing(held, &own.config) {
                Ok(standing) => tracing::info!("fleet {}: {standing}", self.follower.pin.fleet),
                Err(fault) => tracing::warn!("fleet {}: {fault}", self.follower.pin.fleet),
            }
        }
        listener.count(|metrics| metrics.fleet(self.shared.as_deref(), &own.config, self.deployed.refused.len()));
        if let Some((deployer, wanted)) = self.deployer.clone().zip(wanted)
            && self.deploying.is_none()
            && self.tried.as_ref() != Some(&wanted)
        {
            self.tried = Some(wanted.clone());
            self.deploying = Some(tokio::spawn(deployer.deploy(wanted, own.config.identities.clone(), None)));
        }
    }
}
