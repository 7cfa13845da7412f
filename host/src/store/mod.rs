//! The embedded store behind policies' state and the replay window: a redb database, in
//! `--state-dir` or in memory.

mod file;
mod replay;
mod state;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow};
use redb::backends::InMemoryBackend;
use redb::{Builder, Database, ReadableTable, StorageBackend, TableDefinition, WriteTransaction};

pub use self::state::Change;
use crate::lock;

const VERSION: u64 = 1;
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const CACHE_BYTES: usize = 8 << 20;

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

pub struct Store {
    /// None for a store in memory.
    folder: Option<PathBuf>,
    /// None after a failure, until the next use opens it again.
    database: Mutex<Option<(Database, file::Identity)>>,
    receipts: replay::Receipts,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let database = file::open(folder).with_context(|| cannot_use(folder))?;
        Ok(Self { folder: Some(folder.to_owned()), database: Some(database).into(), receipts: Default::default() })
    }

    pub fn check(folder: &Path) -> Result<()> {
        file::check(folder).with_context(|| cannot_use(folder))
    }

    pub fn file(folder: &Path) -> PathBuf {
        folder.join(file::NAME)
    }

    pub fn in_memory() -> Result<Self> {
        let database = (prepare(InMemoryBackend::new())?, Default::default());
        Ok(Self { folder: None, database: Some(database).into(), receipts: Default::default() })
    }

    pub fn is_on_disk(&self) -> bool {
        self.folder.is_some()
    }

    /// Runs `work` on the file that is in the folder now. After a failure redb takes nothing more, so
    /// the file is closed, and the store works again as soon as the cause is gone.
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, StateError>) -> Result<T, StateError> {
        let slot = &mut *lock(&self.database);
        let Some(folder) = &self.folder else {
            return work(&slot.as_ref().expect("a store in memory is never closed").0);
        };
        let path = Self::file(folder);
        let present = path.metadata().ok().filter(|present| present.len() > 0).map(|present| file::identity(&present));
        if let Some((gone, _)) = slot.as_ref().filter(|(_, identity)| Some(*identity) != present) {
            // Until a new one can be made the old one stays open, since its receipts go into the new.
            let fresh = file::open(folder).map_err(StateError::Storage)?;
            tracing::warn!("{} was deleted or replaced, and the policies' state in it is gone", path.display());
            let receipts = guarded(|| replay::read(gone)).unwrap_or_default();
            guarded(|| replay::write(&fresh.0, receipts.iter()))?;
            close(slot);
            *slot = Some(fresh);
        }
        let (database, _) = match slot {
            Some(opened) => opened,
            None => slot.insert(file::open(folder).map_err(StateError::Storage)?),
        };
        let result = guarded(|| work(database));
        if let Err(StateError::Storage(_)) = result {
            close(slot);
        }
        result
    }
}

fn cannot_use(folder: &Path) -> String {
    format!("cannot use the state folder {}", folder.display())
}

fn close(slot: &mut Option<(Database, file::Identity)>) {
    let opened = slot.take();
    let _ = catch_unwind(AssertUnwindSafe(|| drop(opened)));
}

/// redb trusts a file that it has open, and panics on a page that was damaged since.
fn guarded<T>(work: impl FnOnce() -> Result<T, StateError>) -> Result<T, StateError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StateError::Storage(file::damaged("a page makes no sense"))))
}

/// With two phases, a commit that is damaged later is an error. With one, redb would take it for a
/// commit that a crash cut short, and go back to the one before without a word.
fn begin_write(database: &Database) -> Result<WriteTransaction, StateError> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

fn prepare(backend: impl StorageBackend) -> Result<Database, StateError> {
    let database =
        Builder::new().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).create_with_backend(backend)?;
    let transaction = begin_write(&database)?;
    {
        let mut meta = transaction.open_table(META)?;
        let found = meta.get("version")?.map_or(VERSION, |version| version.value());
        if found != VERSION {
            let error = anyhow!("its format is version {found}, and this remaphore reads version {VERSION}");
            return Err(StateError::Storage(error));
        }
        meta.insert("version", VERSION)?;
    }
    state::create_tables(&transaction)?;
    replay::create_tables(&transaction)?;
    transaction.commit()?;
    Ok(database)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let transaction = store.with(begin_write).unwrap();
        transaction.open_table(META).unwrap().insert("version", 2).unwrap();
        transaction.commit().unwrap();
        drop(store);
        let error = format!("{:#}", Store::open(folder.path()).err().unwrap());
        assert!(error.ends_with("its format is version 2, and this remaphore reads version 1"), "{error}");
    }
}
