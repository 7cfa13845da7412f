//! What all kept messages of one listener share: their queue, the jobs under way, and the storing of replies.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::kept::{DEFAULT_AGE, KeptStore};
use crate::listen::queue::Queue;
use crate::os::{clock, lock};
use crate::protocol::{Answer, Digest, JobId, JobRound, PrivateKey, reply};
use crate::store::{Record, Run, RunKey, RunState, Store};
use crate::terminal::LogThrottle;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Of a reply that is stored, a node keeps this much until the job expires.
const KEPT_REPLY_BYTES: usize = 4096;
/// Live cancellations of one job that wait to be checked. The store has any that is dropped.
const MAX_CANCELS: usize = 16;
const INTERRUPTED: &str =
    "interrupted: the listener died while it ran, so it may have run in part. It is not run again";

/// Its job, and where its live cancellations go.
type OpenRound = (JobId, mpsc::Sender<Vec<u8>>);

pub struct KeptWork {
    pub store: KeptStore,
    /// Kept messages, from their reading to their end.
    pub queue: Arc<Queue>,
    /// The replies that the store does not have yet. Apart, so that a full store holds up no message.
    pub unstored: Arc<Queue>,
    /// What the last listener knew of the guards of messages that had not begun.
    pub(super) passed: Mutex<HashMap<RunKey, String>>,
    /// When the store last failed to say whether a job was cancelled.
    pub(super) last_silence: Mutex<Option<Instant>>,
    /// The state folder's or, from the first job on, one in memory.
    runs: Mutex<Option<Arc<Store>>>,
    /// By their requests.
    rounds: Mutex<HashMap<Digest, OpenRound>>,
    throttle: Mutex<LogThrottle>,
}

impl KeptWork {
    pub fn new(store: KeptStore, state: Option<Arc<Store>>) -> Arc<Self> {
        let (queue, unstored, passed, last_silence, rounds, throttle) = Default::default();
        Arc::new(Self { store, queue, unstored, passed, last_silence, runs: state.into(), rounds, throttle })
    }

    /// With no state folder, only jobs need a record.
    pub(super) fn runs(&self, is_job: bool) -> Result<Option<Arc<Store>>> {
        let runs = &mut *lock(&self.runs);
        if runs.is_none() && is_job {
            *runs = Some(Store::in_memory()?.into());
        }
        Ok(runs.clone().filter(|runs| is_job || runs.is_on_disk()))
    }

    /// Gives the live cancellations of its job, or None if the round is already under way.
    pub(super) fn enter(&self, round: JobRound) -> Option<mpsc::Receiver<Vec<u8>>> {
        let (rounds, (sender, cancels)) = (&mut *lock(&self.rounds), mpsc::channel(MAX_CANCELS));
        (!rounds.contains_key(&round.request))
            .then(|| rounds.insert(round.request, (round.job, sender)))
            .map(|_| cancels)
    }

    pub(super) fn leave(&self, round: JobRound) {
        lock(&self.rounds).remove(&round.request);
    }

    /// Hands what claims to be a cancellation to the rounds of that job, which check it.
    pub fn offer_cancel(&self, job: JobId, bytes: &[u8]) {
        for (_, cancels) in lock(&self.rounds).values().filter(|(own, _)| *own == job) {
            let _ = cancels.try_send(bytes.to_vec());
        }
    }

    pub fn len(&self) -> usize {
        self.queue.len() + self.unstored.len()
    }

    pub async fn emptied(&self) {
        self.queue.emptied().await;
        self.unstored.emptied().await;
    }

    pub(super) fn warn(&self, kind: &'static str, line: impl std::fmt::Display) {
        lock(&self.throttle).warn(kind, line);
    }

    /// A failure loses no more than the knowledge that the message has ended.
    pub(super) async fn remember(&self, mut record: Record, is_job: bool) {
        let remembered = async {
            let Some(runs) = self.runs(is_job)? else { return Ok(()) };
            record.taken.take_if(|_| !runs.is_on_disk());
            runs.remember_soon(record).await
        };
        if let Err(error) = remembered.await {
            self.warn("unrecorded", format_args!("{error:#}"));
        }
    }

    /// Tries until the store has it, or would have forgotten the job.
    pub async fn store_reply(&self, job: JobId, expires_ns: u64, bytes: Vec<u8>) {
        let (_permit, mut pause) = (self.unstored.permit_anyway(bytes.len()), FIRST_PAUSE);
        while let Err(error) = self.store.put_reply(job, bytes.clone()).await {
            if clock::now_ns() > clock::after(expires_ns, DEFAULT_AGE) {
                return self.warn("unstored", format_args!("giving up on the reply to job {job}: {error:#}"));
            }
            self.warn("unstored", format_args!("cannot store the reply to job {job}, and will try again: {error:#}"));
            tokio::time::sleep(pause + clock::jitter(pause)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Takes a job's run from [`RunState::Answered`] to its end.
    pub(super) async fn deliver(&self, mut run: Run, key: &PrivateKey) {
        let Some(job) = run.job else { return };
        self.store_reply(job, run.key.0, run.bytes.clone()).await;
        if run.bytes.len() > KEPT_REPLY_BYTES {
            run.bytes = Answer::of(&run.bytes).sign(&run.key.1, key, clock::now_ns(), KEPT_REPLY_BYTES);
        }
        self.remember(Run { state: RunState::Stored, ..run }.into(), true).await;
    }

    /// Reports what the last listener on this state folder left running, and stores the replies that it could not.
    pub async fn recover(self: &Arc<Self>, key: &PrivateKey) -> Result<()> {
        let Some(runs) = self.runs(false)? else { return Ok(()) };
        let (mut answered, mut records) = (Vec::new(), Vec::new());
        for mut run in runs.unfinished_runs()? {
            let ended = Record { ended: Some(run.key), ..Record::default() };
            if run.state == RunState::Passed {
                if run.key.0 > clock::now_ns() {
                    lock(&self.passed).insert(run.key, String::from_utf8_lossy(&run.bytes).into());
                } else {
                    records.push(runs.remember(ended));
                }
                continue;
            }
            if run.state == RunState::Started {
                tracing::warn!("{}: {INTERRUPTED}", String::from_utf8_lossy(&run.bytes));
                let answer = Answer::Status(reply::FAILED, INTERRUPTED.into());
                (run.state, run.bytes) =
                    (RunState::Answered, answer.sign(&run.key.1, key, clock::now_ns(), usize::MAX));
                records.push(runs.remember(if run.job.is_some() { run.clone().into() } else { ended }));
            }
            answered.extend(run.job.map(|_| run));
        }
        futures_util::future::try_join_all(records).await?;
        for run in answered {
            let (work, key, permit) = (self.clone(), key.clone(), self.unstored.permit_anyway(0));
            tokio::spawn(async move {
                work.deliver(run, &key).await;
                drop(permit);
            });
        }
        Ok(())
    }
}
