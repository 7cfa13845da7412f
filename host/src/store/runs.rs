//! The kept messages that have passed a guard or begun to run, and the replies to jobs.

use redb::{Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition, WriteTransaction};

use super::transaction::StateError;
use crate::protocol::{Digest, JobId};

/// Jobs that have run here and have not expired. Further ones wait.
const MAX_RUNS: u64 = 65_536;

/// When the message expires, and the digest of a job's round or of any other message.
pub type RunKey = (u64, Digest);
type Row<'a> = (u8, Option<[u8; 12]>, &'a [u8]);
const RUNS: TableDefinition<RunKey, Row<'_>> = TableDefinition::new("runs");

#[derive(Clone, Copy, PartialEq)]
pub enum RunState {
    /// With what the log says of the message.
    Started,
    /// With the signed reply, which the broker's store does not have yet.
    Answered,
    /// With the signed reply, or a shorter one, in case that store loses it.
    Stored,
    /// It has not begun. With the names of the guards that have accepted it, one a line.
    Passed,
}

#[derive(Clone)]
pub struct Run {
    pub key: RunKey,
    pub state: RunState,
    pub job: Option<JobId>,
    pub bytes: Vec<u8>,
}

impl Run {
    fn new(key: RunKey, (state, job, bytes): Row<'_>) -> Self {
        let state =
            [RunState::Answered, RunState::Stored, RunState::Passed].into_iter().find(|known| *known as u8 == state);
        Self { key, state: state.unwrap_or(RunState::Started), job: job.map(JobId), bytes: bytes.to_vec() }
    }
}

pub fn create_tables(transaction: &WriteTransaction) -> Result<(), StateError> {
    Ok(transaction.open_table(RUNS).map(drop)?)
}

/// It is an error if the run is new, and there is no room for it.
pub fn find(database: &Database, key: RunKey, now_ns: u64) -> Result<Option<Run>, StateError> {
    let runs = database.begin_read()?.open_table(RUNS)?;
    let run = runs.get(key)?.map(|row| Run::new(key, row.value()));
    if run.is_none() && runs.len()? >= MAX_RUNS && runs.range((now_ns, [0; 32])..)?.count() as u64 >= MAX_RUNS {
        return Err(StateError::Limit(format!("{MAX_RUNS} jobs have run here and have not yet expired")));
    }
    Ok(run)
}

pub fn read(database: &Database, wanted: impl Fn(&Run) -> bool) -> Result<Vec<Run>, StateError> {
    let mut runs = Vec::new();
    for row in database.begin_read()?.open_table(RUNS)?.iter()? {
        let (key, row) = row?;
        runs.extend(Some(Run::new(key.value(), row.value())).filter(&wanted));
    }
    Ok(runs)
}

/// Also forgets the jobs that have expired, and whose replies are stored.
pub fn put(transaction: &WriteTransaction, run: &Run, now_ns: u64) -> Result<(), StateError> {
    let mut runs = transaction.open_table(RUNS)?;
    runs.insert(run.key, (run.state as u8, run.job.map(|job| job.0), &run.bytes[..]))?;
    if run.state == RunState::Stored {
        runs.retain_in(..(now_ns, [0; 32]), |_, (state, ..)| state != RunState::Stored as u8)?;
    }
    Ok(())
}

pub fn remove(transaction: &WriteTransaction, key: RunKey) -> Result<(), StateError> {
    Ok(transaction.open_table(RUNS)?.remove(key).map(drop)?)
}
