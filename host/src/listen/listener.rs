//! What the intake and all tasks of one listener share.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Result, ensure};
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::options::ListenOptions;
use super::queue::Queue;
use crate::audit::AuditLog;
use crate::broker::Publisher;
use crate::config::Config;
use crate::os::{BlockingThread, CountedBytes, lock};
use crate::policy::{ArrivalOrder, Chain};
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

pub struct Listener {
    pub options: ListenOptions,
    pub store: Option<Arc<Store>>,
    pub audit: Option<AuditLog>,
    pub queue: Arc<Queue>,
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
    metrics: Option<Arc<Metrics>>,
    publisher: Publisher,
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
        publisher: Publisher,
        queue: Arc<Queue>,
        store: Option<Arc<Store>>,
        audit: Option<AuditLog>,
        metrics: Option<Arc<Metrics>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            options,
            store,
            audit,
            metrics,
            publisher,
            loaded: Arc::new(loaded).into(),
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

    pub fn swap(&self, loaded: LoadedConfig) {
        let old = std::mem::replace(&mut *lock(&self.loaded), Arc::new(loaded));
        // Outside the lock: freeing many peers and compiled policies takes a while.
        drop(old);
    }

    /// The order for a message that no policy takes; none if nothing stands behind the policies.
    pub fn fallback_order(&self, chain: &Chain) -> Option<&ArrivalOrder> {
        let ListenOptions { script, sources, .. } = &self.options;
        ((script.is_some() && !chain.has_gap) || sources.policies.is_empty()).then_some(&self.fallback_order)
    }

    pub fn throttle(&self) -> MutexGuard<'_, LogThrottle> {
        lock(&self.throttle)
    }

    pub fn count(&self, count: impl FnOnce(&Metrics)) {
        if let Some(metrics) = &self.metrics {
            count(metrics);
        }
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
