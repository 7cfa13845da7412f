//! What the intake and all tasks of one listener share.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::kept::KeptWork;
use super::metrics::Metrics;
use super::options::ListenOptions;
use super::queue::Queue;
use crate::audit::AuditLog;
use crate::broker::{Broker, Publisher};
use crate::config::Config;
use crate::kept::KeptStore;
use crate::lock::LockStore;
use crate::os::{BlockingThread, CountedBytes, clock, lock};
use crate::policy::{ArrivalOrder, Chain};
use crate::protocol::fleet::{HeldRevision, Pin};
use crate::protocol::{Detail, Digest, Verified, reply};
use crate::store::Store;
use crate::terminal::{Exit, LogThrottle, Outcome};

/// The bound on what waits for a server that is away.
const MAX_UNSENT_BYTES: usize = 64 << 20;
/// Counted for each such message besides its bytes, so that small ones are bounded in number.
const UNSENT_OVERHEAD: usize = 2048;

/// What a reload swaps as one.
pub struct LoadedConfig {
    pub config: Config,
    pub chain: Chain,
}

impl LoadedConfig {
    /// Whether a message that counted when it came still does.
    pub fn trusts(&self, message: &Verified) -> bool {
        self.config.peers.find(message.peer().key.as_str()).is_some_and(|peer| peer.verbs.allow(message.body().verb))
    }
}

/// What a fleet adds to that.
pub struct FleetShare {
    pub pin: Pin,
    pub held: Option<Arc<HeldRevision>>,
    pub chain: Chain,
}

impl FleetShare {
    /// Once the config no longer has the pin, only the revocations still count.
    fn over(&self, own: &LoadedConfig, now_ns: u64) -> LoadedConfig {
        let mut config = own.config.clone();
        let is_followed = config.fleet.take_if(|pin| *pin != self.pin).is_none() && config.fleet.is_some();
        let mut deployed = self.chain.clone();
        deployed.retain(|_| is_followed);
        let config = self.held.as_ref().map(|held| config.with_fleet(held, now_ns)).unwrap_or(config);
        LoadedConfig { config, chain: own.chain.followed_by(&deployed) }
    }
}

pub struct Listener {
    pub options: ListenOptions,
    pub store: Option<Arc<Store>>,
    pub audit: Option<AuditLog>,
    pub queue: Arc<Queue>,
    pub kept: Arc<KeptWork>,
    pub locks: LockStore,
    /// Under `-o`, messages go through all of their handling one at a time.
    pub once_order: ArrivalOrder,
    /// The order in which messages reach the script, or end a plain wait.
    fallback_order: ArrivalOrder,
    /// From then on, nothing starts.
    pub stop: CancellationToken,
    /// Ends what is running.
    pub interruption: CancellationToken,
    /// Writes the lines of `--json`.
    pub printer: BlockingThread,
    /// Tells the fleet's task that the config or the ceiling may have changed.
    pub reloaded: Notify,
    metrics: Option<Arc<Metrics>>,
    publisher: Publisher,
    sources: Mutex<(Arc<LoadedConfig>, Option<FleetShare>)>,
    /// When the fleet's revision stops giving verbs.
    expires_ns: AtomicU64,
    loaded: Mutex<Arc<LoadedConfig>>,
    throttle: Mutex<LogThrottle>,
    ending: Mutex<Option<Outcome>>,
    has_matched: AtomicBool,
    has_published: AtomicBool,
    unsent_bytes: AtomicUsize,
}

impl Listener {
    pub fn new(
        options: ListenOptions,
        loaded: LoadedConfig,
        broker: &Broker,
        queue: Arc<Queue>,
        store: Option<Arc<Store>>,
        audit: Option<AuditLog>,
        metrics: Option<Arc<Metrics>>,
    ) -> Arc<Self> {
        let loaded = Arc::new(loaded);
        Arc::new(Self {
            options,
            locks: LockStore::new(broker, &loaded.config.connection),
            kept: KeptWork::new(KeptStore::new(broker, &loaded.config.connection), store.clone()),
            store,
            audit,
            metrics,
            publisher: broker.publisher(),
            reloaded: Notify::new(),
            sources: (loaded.clone(), None).into(),
            expires_ns: u64::MAX.into(),
            loaded: loaded.into(),
            queue,
            once_order: ArrivalOrder::default(),
            fallback_order: ArrivalOrder::default(),
            stop: CancellationToken::new(),
            interruption: CancellationToken::new(),
            printer: BlockingThread::default(),
            throttle: Mutex::default(),
            ending: Mutex::default(),
            has_matched: false.into(),
            has_published: false.into(),
            unsent_bytes: 0.into(),
        })
    }

    pub fn loaded(&self) -> Arc<LoadedConfig> {
        lock(&self.loaded).clone()
    }

    /// Without what the fleet adds.
    pub fn own(&self) -> Arc<LoadedConfig> {
        lock(&self.sources).0.clone()
    }

    pub fn swap(&self, own: LoadedConfig) {
        lock(&self.sources).0 = own.into();
        self.compose();
    }

    pub fn share(&self, fleet: FleetShare) {
        lock(&self.sources).1 = Some(fleet);
        self.compose();
    }

    pub fn time_to_expiry(&self) -> Duration {
        Duration::from_nanos(self.expires_ns.load(Relaxed).saturating_sub(clock::now_ns()))
    }

    /// Takes the fleet's verbs away, if their time has come.
    pub fn expire(&self) {
        if self.expires_ns.load(Relaxed) != u64::MAX && self.time_to_expiry().is_zero() {
            self.compose();
            tracing::warn!("the fleet's revision has expired, and gives no verbs until a signer applies a newer one");
        }
    }

    fn compose(&self) {
        let ((own, fleet), now_ns) = (&*lock(&self.sources), clock::now_ns());
        let expiry = fleet.as_ref().and_then(|fleet| fleet.held.as_ref()?.revision().header().expires_ns());
        self.expires_ns.store(expiry.filter(|expiry| *expiry > now_ns).unwrap_or(u64::MAX), Relaxed);
        let loaded = fleet.as_ref().map_or_else(|| own.clone(), |fleet| fleet.over(own, now_ns).into());
        let old = std::mem::replace(&mut *lock(&self.loaded), loaded);
        // Outside the lock: freeing many peers and compiled policies takes a while.
        drop(old);
    }

    /// The order for a message that no policy takes; none if nothing stands behind the policies.
    pub fn fallback_order(&self, chain: &Chain) -> Option<&ArrivalOrder> {
        let ListenOptions { script, sources, .. } = &self.options;
        ((script.is_some() && !chain.has_gap) || !sources.has_policies()).then_some(&self.fallback_order)
    }

    pub fn throttle(&self) -> MutexGuard<'_, LogThrottle> {
        lock(&self.throttle)
    }

    pub fn count(&self, count: impl FnOnce(&Metrics)) {
        if let Some(metrics) = &self.metrics {
            count(metrics);
        }
    }

    pub fn connections(&self) -> Publisher {
        self.publisher.clone()
    }

    pub fn max_message_bytes(&self) -> usize {
        self.publisher.max_bytes()
    }

    /// `sign` makes the message, for a server with the given size limit. `size` is what waiting for one costs.
    pub async fn publish(&self, subject: &str, size: usize, sign: impl Fn(usize) -> Vec<u8>) -> Result<()> {
        let unsent = CountedBytes::add(&self.unsent_bytes, size + UNSENT_OVERHEAD);
        ensure!(unsent.before < MAX_UNSENT_BYTES, "too much is already waiting for the server");
        self.has_published.store(true, Relaxed);
        self.publisher.publish(subject, sign).await
    }

    /// Tells an asker why this listener will not answer its request.
    pub async fn notify(&self, request: &Digest, detail: Detail) {
        let (subject, notice) = {
            let config = &self.loaded().config;
            (reply::subject(&config.connection.subject, request), detail.sign(request, config.identities.default_key()))
        };
        if let Err(error) = self.publish(&subject, notice.len(), |_| notice.clone()).await {
            self.throttle().warn("unsent", format_args!("cannot send a notice: {error:#}"));
        }
    }

    pub fn has_published(&self) -> bool {
        self.has_published.load(Relaxed)
    }

    pub fn note_match(&self) {
        self.has_matched.store(true, Relaxed);
    }

    /// Whether this is a wait under `-o` that has had its message.
    pub fn has_had_its_message(&self) -> bool {
        self.options.once && self.has_matched.load(Relaxed)
    }

    /// Ends the listener with this outcome, unless it already has one.
    pub fn end(&self, outcome: Outcome) {
        lock(&self.ending).get_or_insert(outcome);
        self.stop.cancel();
    }

    /// Ask once what was running has ended, since that may still decide it.
    pub fn outcome(&self) -> Outcome {
        let ending = lock(&self.ending).take();
        ending.unwrap_or_else(|| if self.has_matched.load(Relaxed) { Ok(()) } else { Err(Exit::Negative) })
    }
}
