//! Listening: from the subscription, through trust and the policies, to the reply.
//!
//! One thread reads from NATS, filters and verifies (`intake`). Each message that counts becomes a
//! `job`, which waits its turn, runs a policy or the script, and answers.

pub mod audit;
mod backlog;
mod intake;
mod job;
mod listener;
mod loader;
mod metrics;
mod queue;
mod reload;
mod script;
mod systemd;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use self::audit::Audit;
use self::intake::Intake;
use self::listener::Listener;
use self::loader::Loader;
use self::metrics::Metrics;
use self::queue::Queue;
use self::reload::Reloads;
pub use self::script::Script;
use crate::broker::{Broker, Inbox, Trouble};
use crate::config::Config;
use crate::exit::{Exit, OrExit, Outcome, or_usage_unless_transient};
use crate::policy::{Chain, Sources};
use crate::protocol::filter::Filter;
use crate::protocol::replay::Window;
use crate::sandbox::Proxy;
use crate::signals::{Caught, Signals};
use crate::store::Store;

/// How long the last replies get to reach a server when the listener ends.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Options {
    pub filter: Filter,
    pub subject: String,
    pub once: bool,
    pub timeout: Option<Duration>,
    pub queue_timeout: Option<Duration>,
    /// How long what is running may go on, once the listener stops.
    pub stop_timeout: Duration,
    pub json: bool,
    pub script: Option<Script>,
    pub sources: Sources,
    pub state_dir: Option<PathBuf>,
    pub audit_log: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
    pub http_proxy: Option<Arc<Proxy>>,
}

struct Serving {
    listener: Arc<Listener>,
    broker: Broker,
    inbox: Inbox,
    intake: Intake,
    reloads: Reloads,
    deadline: Option<Instant>,
}

pub async fn run(config: Config, options: Options) -> Outcome {
    crate::signals::allow_for_ending(options.stop_timeout);
    let mut signals = Signals::with_hangup().or_failure()?;
    crate::signals::survive_file_size_limit().and_then(|()| crate::process::reap_orphans()).or_failure()?;
    let mut starting = Box::pin(start(config, options));
    let mut reload_asked = false;
    let mut serving = loop {
        tokio::select! {
            serving = &mut starting => break serving?,
            caught = signals.next() => match caught {
                Caught::End(signal) => return Err(Exit::Signal(signal)),
                Caught::Reload => reload_asked = true,
            },
        }
    };
    if reload_asked {
        serving.reloads.ask(&serving.listener);
    }
    let mut served = serving.serve(&mut signals).await;
    let listener = serving.listener.clone();
    let mut stopping = pin!(serving.stop());
    loop {
        tokio::select! {
            biased;
            caught = signals.next() => if let Caught::End(signal) = caught {
                served = Err(Exit::Signal(signal));
                listener.interruption.cancel();
            },
            () = &mut stopping => return served.and_then(|()| listener.outcome()),
        }
    }
}

/// Finds what would stop a start, without a server, and without making the state folder or the audit log.
pub async fn check(config: Config, options: &Options) -> anyhow::Result<Chain> {
    options.state_dir.as_deref().map_or(Ok(()), Store::check)?;
    check_apart(&config, options)?;
    if let Some(log) = &options.audit_log {
        // The state folder is made first, with those above it.
        let is_made = options
            .state_dir
            .as_ref()
            .zip(log.parent())
            .is_some_and(|(state, folder)| state.starts_with(folder) && folder != "" && !folder.exists());
        if !is_made {
            Audit::check(log)?;
        }
    }
    Ok(Arc::new(Loader::new(options, None)).load(config).await?.chain)
}

/// Entries that were added to one of the listener's other files would ruin it.
fn check_apart(config: &Config, options: &Options) -> anyhow::Result<()> {
    let Some(log) = &options.audit_log else { return Ok(()) };
    let place = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let database = options.state_dir.as_deref().map(Store::file);
    for (what, path) in [
        ("config", Some(&config.path)),
        ("credentials file", config.connection.credentials.as_ref()),
        ("state database", database.as_ref()),
    ] {
        anyhow::ensure!(
            path.is_none_or(|path| place(path) != place(log)),
            "--audit-log {} is the {what}",
            log.display()
        );
    }
    Ok(())
}

async fn start(config: Config, options: Options) -> Outcome<Serving> {
    check_apart(&config, &options).or_usage()?;
    let store = or_usage_unless_transient(options.state_dir.as_deref().map(Store::open).transpose())?.map(Arc::new);
    let window = store.as_ref().map_or_else(|| Ok(Window::default()), |store| store.replay_window()).or_failure()?;
    let audit = or_usage_unless_transient(options.audit_log.as_deref().map(Audit::open).transpose())?;
    if let Some(warning) = options.script.as_ref().and_then(Script::warning) {
        tracing::warn!("{warning}");
    }
    let loader = Arc::new(Loader::new(&options, store.clone()));
    let generation = loader.clone().load(config).await.or_usage()?;
    let queue = Arc::<Queue>::default();
    let metrics = match options.metrics {
        Some(address) => Some(Metrics::serve(address, queue.clone()).await.or_failure()?),
        None => None,
    };
    let deadline = options.timeout.map(|timeout| Instant::now() + timeout);
    let mut broker = Broker::connect(&generation.config.connection, deadline).await.or_failure()?;
    let inbox = broker.listen(&options.subject, deadline).await.or_failure()?;
    let name = options.filter.listen_as.name(&generation.config.destination).unwrap_or("any destination");
    let ready = format!("Ready: listening as {name} on {} at {}", options.subject, broker.server());
    let listener = Listener::new(options, generation, broker.publisher(), queue, store, audit, metrics);
    let intake = Intake::new(listener.clone(), window).or_failure()?;
    crate::memory::release_unused_code();
    tracing::info!("{ready}");
    systemd::ready(&ready);
    Ok(Serving { listener, broker, inbox, intake, reloads: Reloads::new(loader), deadline })
}

impl Serving {
    /// Returns once it is time to stop. An error is then the outcome, whatever has matched.
    async fn serve(&mut self, signals: &mut Signals) -> Outcome {
        let Self { listener, broker, inbox, intake, reloads, deadline } = self;
        let mut expired = pin!(crate::sleep_until(*deadline));
        let mut ended = pin!(listener.stop.cancelled());
        loop {
            let busy = intake.has_backlog();
            let summary_due = listener.throttle().due();
            let mut arrivals = intake.arrivals();
            tokio::select! {
                biased;
                caught = signals.next() => match caught {
                    Caught::End(signal) => return Err(Exit::Signal(signal)),
                    Caught::Reload => reloads.ask(listener),
                },
                () = &mut ended => return Ok(()),
                () = &mut expired => return Ok(()),
                () = reloads.progress(listener) => {}
                trouble = broker.trouble() => match trouble {
                    Trouble::SubscriptionRefused(_) => return Err(trouble).or_failure(),
                    Trouble::Disconnected => listener.count(Metrics::disconnected),
                    _ => listener.throttle().warn("server", trouble),
                },
                () = crate::sleep_until(summary_due) => listener.throttle().flush(),
                lost = inbox.drain(|_, bytes| arrivals.offer(bytes)) => arrivals.missed(lost),
                () = tokio::task::yield_now(), if busy => {}
            }
            arrivals.account();
            intake.work();
        }
    }

    /// Lets what is running finish or ends it, and gets the last replies out.
    async fn stop(mut self) {
        systemd::stopping();
        drop(self.inbox);
        self.listener.stop.cancel();
        self.intake.abandon();
        let (patience, running) = (self.listener.options.stop_timeout, self.listener.queue.len());
        if !patience.is_zero() && running > 0 {
            tracing::info!("stopping: what is running gets {patience:?} to finish");
            let finished = self.listener.interruption.run_until_cancelled(self.listener.queue.emptied());
            let _ = tokio::time::timeout(patience, finished).await;
        }
        self.listener.interruption.cancel();
        let farewell = async {
            self.listener.queue.emptied().await;
            if self.listener.has_published() { self.broker.confirm_anywhere().await } else { Ok(()) }
        };
        match tokio::time::timeout(FAREWELL, farewell).await {
            Ok(Ok(())) => {}
            Ok(Err(trouble)) => tracing::warn!("{trouble}"),
            Err(_) => match self.listener.queue.len() {
                0 => tracing::warn!("no server confirmed the last replies"),
                left => tracing::warn!("stopping with {left} messages unanswered"),
            },
        }
        self.listener.throttle().flush();
    }
}
