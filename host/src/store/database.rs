//! The database file in a state folder: made whole or not at all, and checked whenever it is opened.

use std::fs::{DirBuilder, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use cap_std::fs::{Dir, OpenOptions};
use redb::backends::FileBackend;
use redb::{Builder, Database, ReadableTable, StorageBackend, TableDefinition};

use super::transaction::{FILE_NAME, StateError, begin_write, catch_damage, damaged, in_use};
use super::{replay, runs, state};
use crate::os::{access, file};

const VERSION: u64 = 1;
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const CACHE_BYTES: usize = 8 << 20;

/// Tells a file from another that has taken its name.
pub type FileId = (u64, u64);

pub fn file_id(file: &Metadata) -> FileId {
    (file.dev(), file.ino())
}

pub fn open(folder: &Path) -> Result<(Database, FileId)> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("it exists, and is no folder"),
        _ => error.into(),
    })?;
    check_folder(folder)?;
    let dir = Dir::open_ambient_dir(folder, cap_std::ambient_authority())?;
    match dir.open_with(FILE_NAME, OpenOptions::new().read(true).write(true)) {
        Err(error) if error.kind() == ErrorKind::NotFound => create(folder),
        file => {
            let file = file.context(FILE_NAME)?.into_std();
            check_size(&file.metadata()?)?;
            load(file)
        }
    }
}

/// Whether [`open`] has the rights that it needs. It makes nothing, and leaves a listener's file alone.
pub fn check(folder: &Path) -> Result<()> {
    let folder = std::path::absolute(folder)?;
    let nearest = folder.ancestors().find(|above| above.symlink_metadata().is_ok()).unwrap_or(&folder);
    ensure!(nearest.is_dir(), "{} exists, and is no folder", nearest.display());
    if nearest == folder {
        check_folder(&folder)?;
        folder.join(FILE_NAME).metadata().map_or(Ok(()), |file| check_size(&file))?;
    }
    Ok(access::check_writable(&if nearest == folder { folder.join(FILE_NAME) } else { nearest.to_owned() })?)
}

/// redb would take an empty file for a new one, and every message that it held could act again.
fn check_size(file: &Metadata) -> Result<()> {
    ensure!(file.len() > 0, damaged("it is empty"));
    Ok(())
}

fn check_folder(folder: &Path) -> Result<()> {
    ensure!(folder.metadata()?.mode() & 0o002 == 0, "every user can write to it");
    Ok(())
}

/// Under another name first, so that a full disk leaves nothing that looks damaged.
fn create(folder: &Path) -> Result<(Database, FileId)> {
    let (file, draft) = tempfile::Builder::new().prefix(".draft").tempfile_in(folder)?.into_parts();
    let (loaded, path) = (load(file)?, folder.join(FILE_NAME));
    match draft.persist_noclobber(&path) {
        Err(lost) if lost.error.kind() == ErrorKind::AlreadyExists => Err(in_use()),
        named => {
            Ok(named.map_err(|failed| failed.error).and_then(|()| file::sync_folder_of(&path)).map(|()| loaded)?)
        }
    }
}

fn load(file: File) -> Result<(Database, FileId)> {
    let file_id = file_id(&file.metadata()?);
    Ok((catch_damage(|| prepare(FileBackend::new(file)))?, file_id))
}

/// Checks the format's version, and makes the tables.
pub fn prepare(backend: impl StorageBackend) -> Result<Database, StateError> {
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
    runs::create_tables(&transaction)?;
    transaction.commit()?;
    Ok(database)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let database = open(folder.path()).unwrap().0;
        let transaction = begin_write(&database).unwrap();
        transaction.open_table(META).unwrap().insert("version", 2).unwrap();
        transaction.commit().unwrap();
        drop(database);
        let error = format!("{:#}", open(folder.path()).err().unwrap());
        assert!(error.ends_with("its format is version 2, and this remaphore reads version 1"), "{error}");
    }
}
