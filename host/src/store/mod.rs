//! The embedded store behind policies' state, the replay window and the runs of kept messages: a redb database, in
//! `--state-dir` or in memory.

mod database;
mod replay;
mod runs;
mod state;
mod transaction;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use redb::Database;
use redb::backends::InMemoryBackend;
use tokio::sync::oneshot;

pub use self::runs::{Run, RunKey, RunState};
pub use self::state::Change;
pub use self::transaction::StateError;
use self::transaction::{FILE_NAME, begin_write, catch_damage};
use crate::os::{BlockingThread, clock, lock};
use crate::protocol::{ReplayRecord, ReplayWindow};

/// How long a record that is in no hurry waits for another's commit.
const LINGER: Duration = Duration::from_millis(5);

/// What is written about one message, all or nothing.
#[derive(Default)]
pub struct Record {
    pub taken: Option<ReplayRecord>,
    pub run: Option<Run>,
    pub ended: Option<RunKey>,
}

type PendingRecord = (Record, oneshot::Sender<Result<(), String>>);

#[derive(Default)]
pub struct Store {
    /// None for a store in memory.
    folder: Option<PathBuf>,
    /// None after a failure, until the next use opens it again.
    database: Mutex<Option<(Database, database::FileId)>>,
    /// Records that wait for the disk. Those that come during one commit share the next.
    pending: Mutex<Vec<PendingRecord>>,
    writer: BlockingThread,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let database = database::open(folder).with_context(|| cannot_use(folder))?;
        Ok(Self { folder: Some(folder.to_owned()), database: Some(database).into(), ..Self::default() })
    }

    pub fn check(folder: &Path) -> Result<()> {
        database::check(folder).with_context(|| cannot_use(folder))
    }

    pub fn file(folder: &Path) -> PathBuf {
        folder.join(FILE_NAME)
    }

    pub fn in_memory() -> Result<Self> {
        let database = (database::prepare(InMemoryBackend::new())?, Default::default());
        Ok(Self { folder: None, database: Some(database).into(), ..Self::default() })
    }

    pub fn is_on_disk(&self) -> bool {
        self.folder.is_some()
    }

    pub fn get(&self, policy: &str, key: &str, now_ms: u64) -> Result<Option<Vec<u8>>, StateError> {
        self.with(|database| state::get(database, policy, key, now_ms))
    }

    pub fn keys(&self, policy: &str, prefix: &str, now_ms: u64) -> Result<Vec<String>, StateError> {
        self.with(|database| state::keys(database, policy, prefix, now_ms))
    }

    /// False if `only_if` did not hold. Returns once the change is on the disk.
    pub fn change(&self, policy: &str, change: &Change, now_ms: u64) -> Result<bool, StateError> {
        self.with(|database| state::change(database, policy, change, now_ms))
    }

    pub fn replay_window(&self) -> Result<ReplayWindow> {
        let mut window = ReplayWindow::default();
        self.with(replay::read)?.into_iter().for_each(|replay_record| window.restore(replay_record));
        Ok(window)
    }

    /// Those that a listener has left behind, begun or with a reply that the broker's store lacks.
    pub fn unfinished_runs(&self) -> Result<Vec<Run>> {
        Ok(self.with(|database| runs::read(database, |run| run.state != RunState::Stored))?)
    }

    pub async fn find_run(self: &Arc<Self>, key: RunKey) -> Result<Option<Run>> {
        let store = self.clone();
        Ok(self.writer.run(move || store.with(|database| runs::find(database, key, clock::now_ns()))).await??)
    }

    /// Returns once the record is on the disk.
    pub async fn remember(self: &Arc<Self>, record: Record) -> Result<()> {
        self.remember_within(Duration::ZERO, record).await
    }

    /// The same, but it first waits a moment to share the commit of a record that must not wait.
    pub async fn remember_soon(self: &Arc<Self>, record: Record) -> Result<()> {
        self.remember_within(LINGER, record).await
    }

    async fn remember_within(self: &Arc<Self>, linger: Duration, record: Record) -> Result<()> {
        let (done, mut written) = oneshot::channel();
        lock(&self.pending).push((record, done));
        let store = self.clone();
        let outcome = async {
            if !linger.is_zero()
                && let Ok(outcome) = tokio::time::timeout(linger, &mut written).await
            {
                return outcome?.map_err(|cause| anyhow!(cause));
            }
            self.writer.submit(move || store.write_waiting())?;
            written.await?.map_err(|cause| anyhow!(cause))
        };
        outcome.await.context("cannot write to the state folder")
    }

    fn write_waiting(&self) {
        let batch = std::mem::take(&mut *lock(&self.pending));
        if batch.is_empty() {
            return;
        }
        let outcome = self.with(|database| write(database, batch.iter().map(|(record, _)| record)));
        let outcome = outcome.map_err(|error| format!("{:#}", anyhow::Error::from(error)));
        for (_, done) in batch {
            let _ = done.send(outcome.clone());
        }
    }

    /// Runs `work` on the file that is in the folder now. After a failure redb takes nothing more, so
    /// the file is closed, and the store works again as soon as the cause is gone.
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, StateError>) -> Result<T, StateError> {
        let slot = &mut *lock(&self.database);
        let Some(folder) = &self.folder else {
            return work(&slot.as_ref().expect("a store in memory is never closed").0);
        };
        let path = Self::file(folder);
        let present =
            path.metadata().ok().filter(|present| present.len() > 0).map(|present| database::file_id(&present));
        if let Some((gone, _)) = slot.as_ref().filter(|(_, file_id)| Some(*file_id) != present) {
            // Until a new one can be made the old one stays open, since its records of messages go into the new.
            let fresh = database::open(folder).map_err(StateError::Storage)?;
            tracing::warn!("{} was deleted or replaced, and the policies' state in it is gone", path.display());
            let taken = catch_damage(|| replay::read(gone)).unwrap_or_default().into_iter();
            let runs = catch_damage(|| runs::read(gone, |_| true)).unwrap_or_default().into_iter();
            let records = taken.map(Record::from).chain(runs.map(Record::from)).collect::<Vec<_>>();
            catch_damage(|| write(&fresh.0, records.iter()))?;
            close(slot);
            *slot = Some(fresh);
        }
        let (database, _) = match slot {
            Some(opened) => opened,
            None => slot.insert(database::open(folder).map_err(StateError::Storage)?),
        };
        let result = catch_damage(|| work(database));
        if let Err(StateError::Storage(_)) = result {
            close(slot);
        }
        result
    }
}

impl From<ReplayRecord> for Record {
    fn from(taken: ReplayRecord) -> Self {
        Self { taken: Some(taken), ..Self::default() }
    }
}

impl From<Run> for Record {
    fn from(run: Run) -> Self {
        Self { run: Some(run), ..Self::default() }
    }
}

fn write<'a>(database: &Database, records: impl Iterator<Item = &'a Record> + Clone) -> Result<(), StateError> {
    let transaction = begin_write(database)?;
    replay::put(&transaction, records.clone().filter_map(|record| record.taken))?;
    for Record { run, ended, .. } in records {
        run.as_ref().map_or(Ok(()), |run| runs::put(&transaction, run, clock::now_ns()))?;
        ended.map_or(Ok(()), |key| runs::remove(&transaction, key))?;
    }
    Ok(transaction.commit()?)
}

fn cannot_use(folder: &Path) -> String {
    format!("cannot use the state folder {}", folder.display())
}

fn close(slot: &mut Option<(Database, database::FileId)>) {
    let opened = slot.take();
    let _ = catch_unwind(AssertUnwindSafe(|| drop(opened)));
}
