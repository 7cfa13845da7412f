//! What a kept message needs beyond a plain one, so that it runs exactly once.
//!
//! A plain message is written down when it arrives. A kept one is written down only when it begins to run or is turned
//! away, so that the next listener on this state folder takes those that were still waiting.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::work::KeptWork;
use crate::broker::Publisher;
use crate::listen::queue::QueuePermit;
use crate::os::{clock, lock};
use crate::policy::{Decision, DecisionKind};
use crate::protocol::{Answer, Cancel, Detail, JobRound, Kept, PrivateKey, Verified, reply};
use crate::sandbox::STOPPING;
use crate::store::{Record, Run, RunKey, RunState};

/// A job that begins this soon after the store was asked about its cancellation does not ask again.
const STILL_TRUE: Duration = Duration::from_millis(20);
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
/// While a job waits or runs, the store is asked this often or up to twice as seldom, in case a live one was lost.
const ASK_EVERY: Duration = Duration::from_secs(30);

pub struct Repeat {
    /// None while the round is under way.
    reply: Option<Vec<u8>>,
}

pub struct KeptRun {
    pub message: Arc<Verified>,
    /// The listener's, and also cancelled with the job.
    pub stop: CancellationToken,
    pub interruption: CancellationToken,
    work: Arc<KeptWork>,
    kept: Kept,
    /// None if this is no job, or a second request for a round that is under way.
    cancels: Option<tokio::sync::Mutex<mpsc::Receiver<Vec<u8>>>>,
    is_cancelled: AtomicBool,
    last_asked: Mutex<Option<Instant>>,
    /// The guards with state that have accepted it, one a line.
    passed: Mutex<String>,
    permit: Mutex<Option<QueuePermit>>,
}

impl KeptRun {
    pub const CANCELLED: &str = "the job was cancelled";

    pub fn new(
        work: &Arc<KeptWork>,
        (message, kept): (Verified, Kept),
        [stop, interruption]: [&CancellationToken; 2],
        permit: QueuePermit,
    ) -> Self {
        let run = Self {
            message: message.into(),
            stop: stop.child_token(),
            interruption: interruption.child_token(),
            work: work.clone(),
            kept,
            cancels: kept.round.and_then(|round| work.enter(round)).map(Into::into),
            is_cancelled: false.into(),
            last_asked: None.into(),
            passed: Mutex::default(),
            permit: Some(permit).into(),
        };
        *lock(&run.passed) = lock(&work.passed).remove(&run.key()).unwrap_or_default();
        run
    }

    fn key(&self) -> RunKey {
        (self.kept.expires_ns, self.kept.round.map_or(*self.message.digest(), |round| round.request))
    }

    fn row(&self, state: RunState, bytes: Vec<u8>) -> Run {
        Run { key: self.key(), state, job: self.kept.round.map(|round| round.job), bytes }
    }

    /// Such as `upgrade from ops.admin (job 3f…)`.
    pub fn title(&self) -> String {
        let body = self.message.body();
        let what = match self.kept.round {
            Some(round) => format!("job {}", round.job),
            None => format!("kept, id {}, sent {}", body.id.to_hex(), clock::format(body.time_ns)),
        };
        format!("{:.64} from {} ({what})", body.verb, self.message.peer().destination)
    }

    pub fn time_left(&self) -> Duration {
        Duration::from_nanos(self.kept.expires_ns.saturating_sub(clock::now_ns()))
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub fn has_passed(&self, guard: &str) -> bool {
        lock(&self.passed).lines().any(|passed| passed == guard)
    }

    pub async fn note_passed(&self, guard: String) {
        lock(&self.passed).extend([&guard, "\n"]);
        let row = self.row(RunState::Passed, lock(&self.passed).clone().into());
        self.work.remember(row.into(), false).await;
    }

    /// From here on it counts among the replies that are not yet stored, and holds up no other message.
    fn make_room(&self) -> QueuePermit {
        let unstored = self.work.unstored.permit_anyway(0);
        lock(&self.permit).take();
        unstored
    }

    /// None unless an earlier request has brought this round.
    pub async fn repeat(&self) -> Result<Option<Repeat>> {
        if self.cancels.is_none() {
            return Ok(self.kept.round.map(|_| Repeat { reply: None }));
        }
        let Some(runs) = self.work.runs(true)? else { return Ok(None) };
        let run = runs.find_run(self.key()).await?.filter(|run| run.state != RunState::Passed);
        Ok(run.map(|run| Repeat { reply: (run.state != RunState::Started).then_some(run.bytes) }))
    }

    /// A retry of a round that has run says that the store lacks its reply.
    pub async fn answer_again(&self, repeat: Repeat) {
        let _unstored = self.make_room();
        if let Some((round, reply)) = self.kept.round.zip(repeat.reply) {
            self.work.store_reply(round.job, self.kept.expires_ns, reply).await;
        }
        self.work.remember(self.message.replay_record().into(), false).await;
    }

    /// The error is why the message may not go on now.
    pub async fn check(&self) -> Result<(), String> {
        let is_fresh = lock(&self.last_asked).is_some_and(|last| last.elapsed() < STILL_TRUE);
        if let Some(round) = self.kept.round.filter(|_| !is_fresh)
            && let Some(Err(error)) = self.stop.run_until_cancelled(self.ask_briefly(round)).await
        {
            return Err(format!("cannot learn whether the job was cancelled: {error:#}"));
        }
        match () {
            () if self.stop.is_cancelled() => Err(STOPPING.into()),
            () if self.time_left().is_zero() => Err("it has expired".into()),
            () if self.kept.round.is_some() && self.work.unstored.is_full() => {
                Err("too many replies are not yet stored".into())
            }
            () => Ok(()),
        }
    }

    /// The job holds its turn meanwhile. So after a silence, those behind it give up theirs without asking.
    async fn ask_briefly(&self, round: JobRound) -> Result<()> {
        let silence = || anyhow!("JetStream does not answer");
        if lock(&self.work.last_silence).is_some_and(|last| last.elapsed() < ASK_TIMEOUT) {
            return Err(silence());
        }
        tokio::time::timeout(ASK_TIMEOUT, self.ask_store(round)).await.map_err(|_| {
            *lock(&self.work.last_silence) = Some(Instant::now());
            silence()
        })?
    }

    async fn ask_store(&self, round: JobRound) -> Result<()> {
        if self.work.store.is_cancelled(round.job, &self.message.peer().key).await? {
            self.cancel();
        }
        *lock(&self.last_asked) = Some(Instant::now());
        Ok(())
    }

    fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
        self.stop.cancel();
        self.interruption.cancel();
    }

    /// Looks out for the job's cancellation, and never returns.
    pub async fn watch(&self, mut connections: Publisher) -> std::convert::Infallible {
        if let Some((round, cancels)) = self.kept.round.zip(self.cancels.as_ref()) {
            let live = async {
                while let Some(bytes) = cancels.lock().await.recv().await {
                    if Cancel::holds(&bytes, round.job, &self.message.peer().key) {
                        self.cancel();
                    }
                }
            };
            let stored = async {
                connections.has_reconnected();
                while !self.is_cancelled() {
                    let _ = tokio::time::timeout(ASK_EVERY + clock::jitter(ASK_EVERY), connections.reconnected()).await;
                    if let Err(error) = self.ask_store(round).await {
                        self.work.warn("cancel", format_args!("cannot learn whether a job was cancelled: {error:#}"));
                    }
                }
            };
            tokio::join!(live, stored);
        }
        std::future::pending().await
    }

    /// The point of no return: from here on, no listener on this state folder runs it again.
    pub async fn begin(&self) -> Result<()> {
        let Some(runs) = self.work.runs(self.kept.round.is_some())? else { return Ok(()) };
        let taken = runs.is_on_disk().then(|| self.message.replay_record());
        runs.remember(Record { taken, ..self.row(RunState::Started, self.title().into()).into() }).await
    }

    /// Says truly why a message did not get its turn.
    pub fn explain(&self, decision: Decision) -> Decision {
        match decision.kind {
            DecisionKind::Busy | DecisionKind::Failed { accepted: false } if self.is_cancelled() => Decision {
                kind: DecisionKind::Refused,
                handler: None,
                answer: Some(Answer::Status(reply::REFUSED, Self::CANCELLED.into())),
            },
            DecisionKind::Busy if self.time_left().is_zero() => Decision::busy("it expired before its turn came"),
            // It has not begun, so the next listener takes it.
            DecisionKind::Failed { accepted: false } if self.interruption.is_cancelled() => Decision::busy(STOPPING),
            _ => decision,
        }
    }

    /// Writes down the end, and stores a job's reply. With no answer, no handler took the message.
    pub async fn end(&self, answer: Option<Answer>, key: &PrivateKey, max_bytes: usize) {
        let mut record = Record { ended: Some(self.key()), ..self.message.replay_record().into() };
        let Some(round) = self.kept.round else { return self.work.remember(record, false).await };
        let _unstored = self.make_room();
        let Some(answer) = answer else {
            // It leaves no run, so a retry can still find a handler.
            self.work.store_reply(round.job, self.kept.expires_ns, Detail::NoHandler.sign(&round.request, key)).await;
            return self.work.remember(record, false).await;
        };
        let run = self.row(RunState::Answered, answer.sign(&round.request, key, clock::now_ns(), max_bytes));
        drop(answer);
        (record.run, record.ended) = (Some(run.clone()), None);
        self.work.remember(record, true).await;
        self.work.deliver(run, key).await;
    }
}

impl Drop for KeptRun {
    fn drop(&mut self) {
        if let Some(round) = self.kept.round.filter(|_| self.cancels.is_some()) {
            self.work.leave(round);
        }
    }
}
