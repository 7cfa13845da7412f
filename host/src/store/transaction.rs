//! Running a transaction, and the ways in which one fails.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::anyhow;
use redb::{Database, WriteTransaction};

pub const FILE_NAME: &str = "state.redb";

#[derive(Debug)]
pub enum StateError {
    Limit(String),
    Storage(anyhow::Error),
}

impl From<StateError> for anyhow::Error {
    fn from(error: StateError) -> Self {
        match error {
            StateError::Limit(limit) => anyhow!(limit),
            StateError::Storage(error) => error,
        }
    }
}

pub fn in_use() -> anyhow::Error {
    anyhow!("another listener is using it; give each listener a folder of its own")
}

pub fn damaged(cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("{FILE_NAME} is damaged ({cause}): restore it, or delete it to start with no state and no replay window")
}

impl<E: Into<redb::Error>> From<E> for StateError {
    fn from(error: E) -> Self {
        Self::Storage(match error.into() {
            redb::Error::DatabaseAlreadyOpen => in_use(),
            redb::Error::Io(error) if error.raw_os_error().is_some() => anyhow::Error::new(error).context(FILE_NAME),
            error => damaged(error),
        })
    }
}

/// redb trusts a file that it has open, and panics on a page that was damaged since.
pub fn catch_damage<T>(work: impl FnOnce() -> Result<T, StateError>) -> Result<T, StateError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(StateError::Storage(damaged("a page makes no sense"))))
}

/// With two phases, a commit that is damaged later is an error. With one, redb would take it for a
/// commit that a crash cut short, and go back to the one before without a word.
pub fn begin_write(database: &Database) -> Result<WriteTransaction, StateError> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}
