//! From bytes off the socket to started tasks, in two steps.
//!
//! The first is cheap and keeps up with any flood: it filters, notes the time of arrival, and queues.
//! The second checks signatures, a few at a time, between reads of the socket.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Waker};

use futures_util::FutureExt;
use tokio::runtime::{Builder, Handle, Runtime};

use super::backlog::Backlog;
use super::listener::{Listener, LoadedConfig};
use super::task::MessageTask;
use crate::os::clock;
use crate::protocol::{Refusal, ReplayWindow, trust};

/// Signatures checked between two reads of the socket.
const ROUND: usize = 32;
/// Hashing this much takes about as long as the rest of a check.
const BYTES_PER_CHECK: usize = 16 << 10;

pub struct Intake {
    listener: Arc<Listener>,
    window: ReplayWindow,
    backlog: Backlog,
    /// Threads for policies, so that none can hold up the socket. Without policies there are none.
    workers: Option<Runtime>,
}

impl Intake {
    pub fn new(listener: Arc<Listener>, window: ReplayWindow) -> io::Result<Self> {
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
        Ok(Self { listener, window, backlog: Backlog::default(), workers })
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.len() > 0
    }

    /// The first step, for one read of the socket.
    pub fn arrivals(&mut self) -> Arrivals<'_> {
        Arrivals { loaded: None, intake: self, ignored: 0 }
    }

    /// The second step.
    pub fn work(&mut self) {
        let (mut checked, mut queued) = (0, Vec::new());
        while checked < ROUND
            && self.has_backlog()
            && !self.listener.stop.is_cancelled()
            && let Some((arrival_ns, bytes)) = self.backlog.pop()
        {
            let loaded = self.listener.loaded();
            let size = bytes.len();
            let verified = loaded.config.trust(arrival_ns).verify(bytes, &mut self.window);
            match verified {
                // Found without a signature check, so a flood of them is cleared as fast as it comes.
                Err(Refusal::Replay { .. }) => {}
                Err(Refusal::Signature { .. }) => {
                    self.backlog.found_forgery();
                    // Large forgeries must not slow the reading down, or the server cuts us off.
                    checked += 1 + size / BYTES_PER_CHECK;
                }
                _ => checked += 1,
            }
            match verified {
                Ok(message) => {
                    // The panic has been printed, and one message is no reason to stop serving.
                    let task = Box::pin(
                        AssertUnwindSafe(MessageTask::admit(self.listener.clone(), loaded, message)).catch_unwind(),
                    );
                    if self.workers.is_some() && (self.has_backlog() || !queued.is_empty()) {
                        queued.push(task);
                    } else {
                        self.start_here(task);
                    }
                }
                Err(refusal) => refuse(&self.listener, &refusal),
            }
        }
        // While messages are queueing, policies go to the other cores: all at once, to wake those once.
        for task in queued {
            self.runtime().spawn(task);
        }
        if let lost @ 1.. = std::mem::take(&mut self.backlog.lost) {
            self.listener.count(|metrics| metrics.dropped("overflow", lost));
            let line =
                format_args!("dropped {lost} unverified messages: they came faster than signatures can be checked");
            self.listener.throttle().warn_of_many("overflow", lost, line);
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
        if self.has_backlog() && !self.listener.has_had_its_message() {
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

pub struct Arrivals<'a> {
    intake: &'a mut Intake,
    /// With the time of this read; both are fetched for its first message.
    loaded: Option<(Arc<LoadedConfig>, u64)>,
    ignored: u64,
}

impl Arrivals<'_> {
    pub fn offer(&mut self, bytes: &[u8]) {
        let Intake { listener, backlog, .. } = self.intake;
        let (loaded, now_ns) = self.loaded.get_or_insert_with(|| (listener.loaded(), clock::now_ns()));
        let config = &loaded.config;
        let is_for_us = match trust::parse(bytes) {
            // `remaphorectl doctor` tries its right to publish with an empty message.
            _ if bytes.is_empty() => Ok(false),
            Ok(message) if listener.options.filter.wants(&config.destination, &message) => {
                config.trust(*now_ns).timely_peer(&message).map(|_| true)
            }
            parsed => parsed.map(|_| false),
        };
        match is_for_us {
            Ok(false) => self.ignored += 1,
            Ok(true) => backlog.push(*now_ns, bytes),
            Err(refusal) => refuse(listener, &refusal),
        }
    }

    /// Counts messages that were lost before they could be offered.
    pub fn missed(&mut self, messages: u64) {
        self.intake.backlog.lost += messages;
    }

    pub fn account(self) {
        if self.ignored > 0 {
            self.intake.listener.count(|metrics| metrics.dropped("filtered", self.ignored));
        }
    }
}

fn refuse(listener: &Listener, refusal: &Refusal) {
    listener.count(|metrics| metrics.dropped(refusal.kind(), 1));
    listener.throttle().refused("message", refusal);
    if let Some(audit) = &listener.audit
        && let Err(error) = audit.forbidden(refusal)
    {
        listener.throttle().warn("audit", format_args!("{error:#}"));
    }
}
