//! From bytes off the socket to started tasks, in two steps.
//!
//! The first is `arrivals`. The second checks signatures, a few at a time, between reads of the socket.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::Instant;

use super::arrivals::{Arrivals, Noted, refuse, sift};
use super::backlog::Backlog;
use super::hold::Hold;
use super::kept_task;
use super::listener::{Listener, LoadedConfig};
use super::queue::QueuePermit;
use super::task::MessageTask;
use crate::os::clock;
use crate::protocol::{Detail, Hints, JobRound, Refusal, ReplayWindow, Verified, trust, wire};

/// Signatures checked between two reads of the socket.
const ROUND: usize = 32;
/// Hashing this much takes about as long as the rest of a check.
const BYTES_PER_CHECK: usize = 16 << 10;

pub struct Intake {
    listener: Arc<Listener>,
    window: ReplayWindow,
    backlog: Backlog<Noted>,
    /// None without `--since`.
    hold: Option<Hold>,
    /// Tasks for the other cores.
    queued: Vec<BoxFuture<'static, ()>>,
    /// Threads for policies, so that none can hold up the socket. Without policies there are none.
    workers: Option<Runtime>,
}

impl Intake {
    pub fn new(listener: Arc<Listener>, window: ReplayWindow, hold: Option<Hold>) -> io::Result<Self> {
        // A spinning policy yields every few milliseconds. Each time, its thread must look at the
        // timers and at the tasks that are waiting to start.
        let workers = || {
            Builder::new_multi_thread()
                .enable_all()
                .event_interval(1)
                .global_queue_interval(1)
                .thread_name("policy")
                .build()
        };
        let workers = (!listener.options.sources.is_empty()).then(workers).transpose()?;
        Ok(Self { listener, window, backlog: Backlog::default(), hold, queued: Vec::new(), workers })
    }

    pub fn has_work(&self) -> bool {
        self.has_live() || self.hold.as_ref().is_some_and(Hold::has_stored)
    }

    fn has_live(&self) -> bool {
        self.backlog.len() > 0 && self.held_until().is_none()
    }

    /// Until when the next live message waits for kept ones.
    pub fn held_until(&self) -> Option<Instant> {
        self.hold.as_ref()?.until(self.backlog.front()?.held?)
    }

    /// The first step, for one read of the socket.
    pub fn arrivals(&mut self) -> Arrivals<'_> {
        Arrivals::new(&self.listener, &mut self.backlog, self.hold.as_mut())
    }

    /// The second step.
    pub fn work(&mut self) {
        let mut checked = 0;
        while checked < ROUND
            && self.has_live()
            && !self.listener.stop.is_cancelled()
            && let Some((noted, bytes)) = self.backlog.pop()
        {
            checked += self.take(self.listener.loaded(), noted, bytes, None);
        }
        for _ in 0..ROUND {
            let is_serving = self.hold.is_some() && !self.listener.stop.is_cancelled();
            let Some((bytes, permit)) = self.hold.as_mut().filter(|_| is_serving).and_then(Hold::next_stored) else {
                break;
            };
            self.take_stored(bytes, permit);
        }
        // While messages are queueing, policies go to the other cores: all at once, to wake those once.
        for task in std::mem::take(&mut self.queued) {
            self.runtime().spawn(task);
        }
        if let lost @ 1.. = std::mem::take(&mut self.backlog.lost) {
            self.listener.count(|metrics| metrics.dropped("overflow", lost));
            let line =
                format_args!("dropped {lost} unverified messages: they came faster than signatures can be checked");
            self.listener.throttle().warn_of_many("overflow", lost, line);
        }
    }

    fn take_stored(&mut self, bytes: Vec<u8>, permit: QueuePermit) {
        let (listener, loaded) = (&self.listener, self.listener.loaded());
        match trust::parse(&bytes) {
            Ok(message) if message.envelope.is_none() => refuse(listener, &Refusal::Malformed { field: "envelope" }),
            Ok(message) => match sift(listener, &loaded.config, &message, Hints::default(), clock::now_ns()) {
                Some(noted) => _ = self.take(loaded, noted, bytes, Some(permit)),
                None => listener.count(|metrics| metrics.dropped("filtered", 1)),
            },
            Err(refusal) => refuse(listener, &refusal),
        }
    }

    /// Verifies a message, and starts its task. One from the store comes with a permit. Gives the work done, in checks.
    fn take(&mut self, loaded: Arc<LoadedConfig>, noted: Noted, bytes: Vec<u8>, stored: Option<QueuePermit>) -> usize {
        let (size, config) = (bytes.len(), &loaded.config);
        let mut taker = self.listener.options.taker(config);
        taker.since += self.hold.as_ref().map(Hold::time_behind).unwrap_or_default();
        let verified = config.trust(noted.arrival_ns).verify_as(taker, bytes, &mut self.window);
        let checks = match verified {
            // Found without a signature check, so a flood of them is cleared as fast as it comes.
            Err(Refusal::Replay { .. }) => 0,
            Err(Refusal::Signature { .. }) => {
                self.backlog.found_forgery();
                // Large forgeries must not slow the reading down, or the server cuts us off.
                1 + size / BYTES_PER_CHECK
            }
            _ => 1,
        };
        match &verified {
            Err(Refusal::Verb { bytes, .. }) if noted.wants_notice => self.notify(&loaded, bytes, Detail::Forbidden),
            Ok(message) if noted.is_unserved => self.notify(&loaded, message.bytes(), Detail::NoHandler),
            _ => {}
        }
        match verified {
            _ if noted.is_unserved => {}
            Ok(message) => self.admit(loaded, message, noted.wants_notice, stored),
            // The store still has what was taken before, and what is too old.
            Err(Refusal::Replay { .. }) if stored.is_some() => {}
            Err(old @ Refusal::Expired { .. }) if stored.is_some() => {
                self.listener.count(|it| it.dropped(old.kind(), 1))
            }
            Err(refusal) => refuse(&self.listener, &refusal),
        }
        checks
    }

    fn admit(&mut self, loaded: Arc<LoadedConfig>, message: Verified, wants_notice: bool, stored: Option<QueuePermit>) {
        let listener = self.listener.clone();
        let Some(kept) = message.kept() else {
            return self.start(MessageTask::admit(listener, loaded, message, wants_notice));
        };
        match stored.or_else(|| listener.kept.queue.permit(message.bytes().len())) {
            Some(permit) => self.start(kept_task::admit(listener, loaded, (message, kept), permit)),
            None => listener.throttle().warn("busy", "dropped a job, since too many are waiting"),
        }
    }

    /// `bytes` are a request whose signature holds. A notice about a job is stored, as a reply would be.
    fn notify(&mut self, loaded: &LoadedConfig, bytes: &[u8], detail: Detail) {
        let (listener, request, config) = (self.listener.clone(), wire::digest(bytes), &loaded.config);
        let job = wire::parse(bytes).ok().and_then(|message| {
            Some((JobRound::of(&message, &request, listener.options.taker(config).name)?, message.envelope?.expires_ns))
        });
        match job {
            None => self.start(async move { listener.notify(&request, detail).await }),
            Some(_) if listener.kept.unstored.is_full() => {}
            Some((round, expires_ns)) => {
                let notice = detail.sign(&round.request, config.identities.default_key());
                self.start(async move { listener.kept.store_reply(round.job, expires_ns, notice).await });
            }
        }
    }

    fn start(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        // The panic has been printed, and one message is no reason to stop serving.
        let task = Box::pin(AssertUnwindSafe(task).catch_unwind().map(drop));
        if self.workers.is_some() && (self.has_work() || !self.queued.is_empty()) {
            self.queued.push(task);
        } else {
            self.start_here(task);
        }
    }

    fn runtime(&self) -> Handle {
        self.workers.as_ref().map_or_else(Handle::current, |workers| workers.handle().clone())
    }

    /// Most tasks finish without ever waiting, in less time than it takes to wake another thread. So
    /// a task begins right here, and moves only when it first waits or uses up its time slice.
    fn start_here(&self, mut task: impl Future<Output: Send> + Send + Unpin + 'static) {
        let runtime = self.runtime();
        let _inside = runtime.enter();
        if task.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending() {
            runtime.spawn(task);
        }
    }

    pub fn abandon(&mut self) {
        if self.backlog.len() > 0 && !self.listener.has_had_its_message() {
            tracing::warn!("stopping with {} messages unread", self.backlog.len());
        }
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        if let Some(workers) = self.workers.take() {
            workers.shutdown_background();
        }
    }
}
