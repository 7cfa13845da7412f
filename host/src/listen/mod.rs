//! Listening: from the subscription, through trust and the policies, to the reply.
//!
//! One thread reads from NATS, filters and verifies (`intake`). Each message that counts becomes a
//! `task`, which waits its turn, runs a policy or the script, and answers.

mod arrivals;
mod backlog;
mod check;
mod fleet;
mod hold;
mod intake;
mod kept;
mod kept_task;
mod listener;
mod loader;
mod metrics;
mod options;
mod queue;
mod reload;
mod script;
mod slot;
mod task;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::Instant;

pub use self::check::check;
use self::check::check_apart;
use self::fleet::{FleetInbox, FleetMember};
use self::hold::Hold;
use self::intake::Intake;
use self::kept::{Looks, Reader};
use self::listener::Listener;
use self::loader::ConfigLoader;
use self::metrics::Metrics;
pub use self::options::ListenOptions;
use self::queue::Queue;
use self::reload::Reloader;
pub use self::script::Script;
use crate::audit::AuditLog;
use crate::broker::{Broker, BrokerError, Inbox};
use crate::config::Config;
use crate::fleet::{FleetStore, KeptFolder};
use crate::os::{CaughtSignal, Signals, process, signals, sleep_until, systemd};
use crate::protocol::ReplayWindow;
use crate::protocol::fleet::Pin;
use crate::store::Store;
use crate::terminal::{Exit, OrExit, Outcome, or_usage_unless_transient};

/// How long the last replies get to reach a server when the listener ends.
const LAST_REPLIES_TIMEOUT: Duration = Duration::from_secs(5);

/// In a fleet, it stands between the subscription to the subject of all nodes and that to the member's own.
const FLEET_SUBSCRIPTION: usize = 1;

struct RunningListener {
    listener: Arc<Listener>,
    broker: Broker,
    inbox: Inbox,
    fleet: Option<FleetInbox>,
    intake: Intake,
    looks: Arc<Looks>,
    reloader: Reloader,
    deadline: Option<Instant>,
}

pub async fn run(config: Config, options: ListenOptions) -> Outcome {
    signals::allow_for_ending(options.stop_timeout);
    let mut signals = Signals::with_hangup().or_failure()?;
    signals::survive_file_size_limit().and_then(|()| process::reap_orphans()).or_failure()?;
    let mut starting = Box::pin(start(config, options));
    let mut reload_asked = false;
    let mut serving = loop {
        tokio::select! {
            serving = &mut starting => break serving?,
            caught = signals.next() => match caught {
                CaughtSignal::End(signal) => return Err(Exit::Signal(signal)),
                CaughtSignal::Reload => reload_asked = true,
            },
        }
    };
    if reload_asked {
        serving.reloader.ask(&serving.listener);
    }
    let mut served = serving.serve(&mut signals).await;
    let listener = serving.listener.clone();
    let mut stopping = pin!(serving.stop());
    loop {
        tokio::select! {
            biased;
            caught = signals.next() => if let CaughtSignal::End(signal) = caught {
                served = Err(Exit::Signal(signal));
                listener.interruption.cancel();
            },
            () = &mut stopping => return served.and_then(|()| listener.outcome()),
        }
    }
}

async fn start(config: Config, options: ListenOptions) -> Outcome<RunningListener> {
    check_apart(&config, &options).or_usage()?;
    let store = or_usage_unless_transient(options.state_dir.as_deref().map(Store::open).transpose())?.map(Arc::new);
    let window =
        store.as_ref().map_or_else(|| Ok(ReplayWindow::default()), |store| store.replay_window()).or_failure()?;
    let audit = or_usage_unless_transient(options.audit_log.as_deref().map(AuditLog::open).transpose())?;
    if let Some(warning) = options.script.as_ref().and_then(Script::warning) {
        tracing::warn!("{warning}");
    }
    let keep = |pin: &Pin| {
        let kept = KeptFolder::locate(options.state_dir.as_deref(), pin).and_then(KeptFolder::create);
        kept.map(|kept| (pin.clone(), kept))
            .context("a listener in a fleet needs a folder of its own: give --state-dir")
    };
    let pinned = or_usage_unless_transient(config.fleet.as_ref().map(keep).transpose())?;
    let loader = Arc::new(ConfigLoader::new(&options, store.clone()));
    let loaded = loader.clone().load(config).await.or_usage()?;
    let queue = Arc::<Queue>::default();
    let metrics = match options.metrics {
        Some(address) => Some(Metrics::serve(address, queue.clone(), pinned.is_some()).await.or_failure()?),
        None => None,
    };
    let deadline = options.timeout.map(|timeout| Instant::now() + timeout);
    let mut broker = Broker::connect(&loaded.config.connection, deadline).await.or_failure()?;
    let (mut subjects, mut member) = (vec![options.subject.clone()], None);
    if let Some(pinned) = pinned {
        let loader = options.sources.has_deployed.then(|| loader.clone());
        member = Some(FleetMember::start(&loaded.config, pinned, &broker, loader, deadline).await.or_failure()?);
        subjects.push(FleetStore::live_subject(&loaded.config.connection, ">"));
        subjects.extend(options.member_subject(&loaded.config));
    }
    let inbox = broker.listen(&subjects, deadline).await.or_failure()?;
    let name = options.filter.listen_as.name(&loaded.config.destination).unwrap_or("any destination");
    let ready = format!("Ready: listening as {name} on {} at {}", options.subject, broker.server());
    let listener = Listener::new(options, loaded, &broker, queue, store, audit, metrics);
    let fleet = member.map(|member| member.follow(listener.clone(), broker.publisher()));
    let looks = Arc::<Looks>::default();
    let hold = take_kept(&listener, fleet.as_ref(), &looks, deadline).await.or_failure()?;
    let intake = Intake::new(listener.clone(), window, hold).or_failure()?;
    tracing::info!("{ready}");
    systemd::ready(&ready);
    Ok(RunningListener { listener, broker, inbox, fleet, intake, looks, reloader: Reloader::new(loader), deadline })
}

/// Finishes what the last listener left of its kept messages and, under `--since`, starts to read the store.
async fn take_kept(
    listener: &Arc<Listener>,
    fleet: Option<&FleetInbox>,
    looks: &Arc<Looks>,
    deadline: Option<Instant>,
) -> anyhow::Result<Option<Hold>> {
    let (options, kept) = (&listener.options, &listener.kept);
    kept.recover(listener.own().config.identities.default_key()).await?;
    let Some(since) = options.since else { return Ok(None) };
    tokio::select! {
        biased;
        tried = kept.store.try_reading_messages() => tried.context("--since cannot read the kept messages")?,
        () = sleep_until(deadline) => anyhow::bail!("--since cannot read the kept messages: JetStream did not answer in time"),
    }
    let reader = Reader {
        cursor: kept.store.messages(&options.subject, options.filter.id, since),
        looks: looks.clone(),
        queue: kept.queue.clone(),
        connections: listener.connections(),
        fleet: fleet.map(|fleet| fleet.refresher.clone()),
    };
    tokio::spawn(reader.run_until(listener.stop.clone()));
    Ok(Some(Hold::new(looks.clone(), listener.connections())))
}

impl RunningListener {
    /// Returns once it is time to stop. An error is then the outcome, whatever has matched.
    async fn serve(&mut self, signals: &mut Signals) -> Outcome {
        let Self { listener, broker, inbox, fleet, intake, looks, reloader, deadline } = self;
        let mut expired = pin!(sleep_until(*deadline));
        let mut ended = pin!(listener.stop.cancelled());
        let mut member_subject = listener.options.member_subject(&listener.own().config);
        loop {
            // In this order, so that a hold that ends in between still wakes us.
            let (held_until, busy) = (intake.held_until(), intake.has_work());
            let summary_due = listener.throttle().due();
            let mut arrivals = intake.arrivals();
            tokio::select! {
                biased;
                caught = signals.next() => match caught {
                    CaughtSignal::End(signal) => return Err(Exit::Signal(signal)),
                    CaughtSignal::Reload => reloader.ask(listener),
                },
                () = &mut ended => return Ok(()),
                () = &mut expired => return Ok(()),
                () = reloader.progress(listener) => {
                    let renamed = listener.options.member_subject(&listener.own().config);
                    if fleet.is_some() && renamed != member_subject {
                        member_subject = renamed;
                        inbox.replace_rest(FLEET_SUBSCRIPTION + 1, member_subject.clone()).await;
                    }
                }
                error = broker.next_error() => match error {
                    BrokerError::SubscriptionRefused(_) => return Err(error).or_failure(),
                    BrokerError::Disconnected => listener.count(Metrics::disconnected),
                    _ => listener.throttle().warn("server", error),
                },
                () = sleep_until(summary_due) => listener.throttle().flush(),
                lost = inbox.drain(|arrival| match fleet.as_ref().filter(|_| arrival.index == FLEET_SUBSCRIPTION) {
                    Some(fleet) => fleet.offer(arrival.bytes),
                    None => arrivals.offer(arrival),
                }) => arrivals.missed(lost),
                () = tokio::task::yield_now(), if busy => {}
                () = looks.has_read.notified(), if listener.options.since.is_some() && !busy => {}
                () = sleep_until(held_until) => {}
            }
            arrivals.account();
            listener.expire();
            intake.work();
        }
    }

    /// Lets what is running finish or ends it, and gets the last replies out.
    async fn stop(mut self) {
        systemd::stopping();
        drop(self.inbox);
        self.listener.stop.cancel();
        self.intake.abandon();
        while self.looks.pop().is_some() {}
        let (patience, running) = (self.listener.options.stop_timeout, self.listener.queue.len());
        if !patience.is_zero() && running > 0 {
            tracing::info!("stopping: what is running gets {patience:?} to finish");
            let finished = self.listener.interruption.run_until_cancelled(self.listener.queue.emptied());
            let _ = tokio::time::timeout(patience, finished).await;
        }
        self.listener.interruption.cancel();
        let last_replies = async {
            self.listener.queue.emptied().await;
            self.listener.kept.emptied().await;
            if self.listener.has_published() { self.broker.confirm_anywhere().await } else { Ok(()) }
        };
        match tokio::time::timeout(LAST_REPLIES_TIMEOUT, last_replies).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::warn!("{error}"),
            Err(_) => match self.listener.queue.len().max(self.listener.kept.len()) {
                0 => tracing::warn!("no server confirmed the last replies"),
                left => tracing::warn!("stopping with {left} messages unanswered"),
            },
        }
        self.listener.throttle().flush();
    }
}
