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
use crate::broker::Arrival;
use crate::os::clock;
use crate::protocol::filter::Fit;
use crate::protocol::{Detail, Digest, Refusal, ReplayWindow, trust, wire};

/// Signatures checked between two reads of the socket.
const ROUND: usize = 32;
/// Hashing this much takes about as long as the rest of a check.
const BYTES_PER_CHECK: usize = 16 << 10;

/// Messages that can get only a notice are dropped beyond this backlog, so that they never push out others.
const MAX_BACKLOG_FOR_NOTICES: usize = 1024;

/// What the first step tells the second about a message.
#[derive(Clone, Copy, Default)]
struct Noted {
    arrival_ns: u64,
    wants_notice: bool,
    is_unserved: bool,
}

pub struct Intake {
    listener: Arc<Listener>,
    window: ReplayWindow,
    backlog: Backlog<Noted>,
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
        Arrivals { loaded: None, intake: self, ignored: 0, queued: [0; 2] }
    }

    /// The second step.
    pub fn work(&mut self) {
        let (mut checked, mut queued) = (0, Vec::new());
        while checked < ROUND
            && self.has_backlog()
            && !self.listener.stop.is_cancelled()
            && let Some((Noted { arrival_ns, wants_notice, is_unserved }, bytes)) = self.backlog.pop()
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
            if let Err(Refusal::Verb { bytes, .. }) = &verified
                && wants_notice
            {
                self.notify(wire::digest(bytes), Detail::Forbidden);
            }
            match verified {
                Ok(message) if is_unserved => self.notify(*message.digest(), Detail::NoHandler),
                Err(_) if is_unserved => {}
                Ok(message) => {
                    // The panic has been printed, and one message is no reason to stop serving.
                    let task = Box::pin(
                        AssertUnwindSafe(MessageTask::admit(self.listener.clone(), loaded, message, wants_notice))
                            .catch_unwind(),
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

    fn notify(&self, request: Digest, detail: Detail) {
        let listener = self.listener.clone();
        self.start_here(Box::pin(async move { listener.notify(&request, detail).await }));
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
    /// From the subject of all nodes, and from this member's own.
    queued: [usize; 2],
}

impl Arrivals<'_> {
    pub fn offer(&mut self, Arrival { index, bytes, hints, .. }: Arrival<'_>) {
        let Intake { listener, backlog, .. } = self.intake;
        let (loaded, now_ns) = self.loaded.get_or_insert_with(|| (listener.loaded(), clock::now_ns()));
        let config = &loaded.config;
        let message = match trust::parse(bytes) {
            Ok(message) => message,
            // `remaphorectl doctor` tries its right to publish with an empty message.
            Err(_) if bytes.is_empty() => return self.ignored += 1,
            Err(refusal) => return refuse(listener, &refusal),
        };
        let fit = listener.options.filter.fit(&config.destination, &message, hints.is_chosen);
        let wants_notice = hints.reads_notices && message.body.wants_reply;
        self.ignored += u64::from(fit != Fit::Wanted);
        let is_unserved = match fit {
            Fit::Wanted => false,
            Fit::Unserved if wants_notice && backlog.len() < MAX_BACKLOG_FOR_NOTICES => true,
            _ => return,
        };
        match config.trust(*now_ns).timely_peer(&message) {
            Ok(_) => {
                backlog.push(Noted { arrival_ns: *now_ns, wants_notice, is_unserved }, bytes);
                self.queued[index.min(1)] += 1;
            }
            Err(_) if is_unserved => {}
            Err(refusal) => refuse(listener, &refusal),
        }
    }

    /// Counts messages that were lost before they could be offered.
    pub fn missed(&mut self, messages: u64) {
        self.intake.backlog.lost += messages;
    }

    pub fn account(self) {
        // One read does not tell in which order the messages of two subscriptions came.
        if let [all @ (1..), own @ (1..)] = self.queued {
            self.intake.backlog.sort_newest(all + own, |bytes| wire::parse(bytes).map_or(0, |it| it.body.time_ns));
        }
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
