//! The database file in a state folder: made whole or not at all, and checked whenever it is opened.

use std::fs::{DirBuilder, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use cap_std::fs::{Dir, OpenOptions};
use redb::Database;
use redb::backends::FileBackend;

use super::{StateError, prepare};
use crate::text::file;

pub const NAME: &str = "state.redb";

/// Tells a file from another that has taken its name.
pub type Identity = (u64, u64);

pub fn identity(file: &Metadata) -> Identity {
    (file.dev(), file.ino())
}

pub fn open(folder: &Path) -> Result<(Database, Identity)> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("it exists, and is no folder"),
        _ => error.into(),
    })?;
    check_folder(folder)?;
    let dir = Dir::open_ambient_dir(folder, cap_std::ambient_authority())?;
    match dir.open_with(NAME, OpenOptions::new().read(true).write(true)) {
        Err(error) if error.kind() == ErrorKind::NotFound => create(folder),
        file => {
            let file = file.context(NAME)?.into_std();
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
        folder.join(NAME).metadata().map_or(Ok(()), |file| check_size(&file))?;
    }
    Ok(file::check_writable(&if nearest == folder { folder.join(NAME) } else { nearest.to_owned() })?)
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
fn create(folder: &Path) -> Result<(Database, Identity)> {
    let (file, draft) = tempfile::Builder::new().prefix(".draft").tempfile_in(folder).map_err(os_error)?.into_parts();
    let (loaded, path) = (load(file)?, folder.join(NAME));
    match draft.persist_noclobber(&path) {
        Err(lost) if lost.error.kind() == ErrorKind::AlreadyExists => Err(in_use()),
        named => {
            Ok(named.map_err(|failed| failed.error).and_then(|()| file::sync_folder_of(&path)).map(|()| loaded)?)
        }
    }
}

/// tempfile wraps the system's error, and so hides its number.
fn os_error(error: std::io::Error) -> std::io::Error {
    match error.kind() {
        ErrorKind::StorageFull => std::io::Error::from_raw_os_error(libc::ENOSPC),
        ErrorKind::QuotaExceeded => std::io::Error::from_raw_os_error(libc::EDQUOT),
        _ => error,
    }
}

fn load(file: File) -> Result<(Database, Identity)> {
    let identity = identity(&file.metadata()?);
    Ok((super::guarded(|| prepare(FileBackend::new(file)))?, identity))
}

pub fn in_use() -> anyhow::Error {
    anyhow!("another listener is using it; give each listener a folder of its own")
}

pub fn damaged(cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("{NAME} is damaged ({cause}): restore it, or delete it to start with no state and no replay window")
}

impl<E: Into<redb::Error>> From<E> for StateError {
    fn from(error: E) -> Self {
        Self::Storage(match error.into() {
            redb::Error::DatabaseAlreadyOpen => in_use(),
            redb::Error::Io(error) if error.raw_os_error().is_some() => anyhow::Error::new(error).context(NAME),
            error => damaged(error),
        })
    }
}
