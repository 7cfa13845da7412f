//! A download's file while it has no final name, and the clearing of those that killed runs left.
//!
//! WASI has no locks, so a run cannot tell a dead run's file from a live one's. It deletes them all, and
//! that harms no live run: its open file keeps its bytes, which it copies to a new name at the end.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Seek};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Every name that this module makes or deletes begins with this.
pub const RESERVED: &str = ".remaphore-fetch-";
const PART: &str = "part-";
/// A copy is spared while it is fresh, or a stream of new runs could delete each attempt.
const COPY: &str = "copy-";
const COPY_SPARED: Duration = Duration::from_secs(600);
/// Each write is a trip to another thread of the host, so they are few and large.
const WRITE_BYTES: usize = 4 << 20;

pub fn clear_leftovers(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let Some(kind) = name.to_str().and_then(|name| name.strip_prefix(RESERVED)) else { continue };
        let is_stale = || {
            entry
                .metadata()
                .and_then(|file| file.modified())
                .is_ok_and(|time| time.elapsed().is_ok_and(|age| age > COPY_SPARED))
        };
        if (kind.starts_with(PART) || is_stale())
            && let Err(error) = fs::remove_file(entry.path())
            && error.kind() != io::ErrorKind::NotFound
        {
            remaphore_sdk::log::warn(format!("cannot clear {}: {error}", entry.path().display()));
        }
    }
    Ok(())
}

/// Deleted when dropped, unless it was published.
pub struct Partial<'a> {
    folder: &'a Path,
    /// Its final one.
    name: &'a str,
    /// For when it replaces no file.
    mode: Option<u16>,
    path: PathBuf,
    file: File,
    written: u64,
    pending: Vec<u8>,
}

impl<'a> Partial<'a> {
    pub fn create(folder: &'a Path, name: &'a str, mode: Option<u16>) -> io::Result<Self> {
        Self::named(folder, PART, name, mode)
    }

    fn named(folder: &'a Path, kind: &str, name: &'a str, mode: Option<u16>) -> io::Result<Self> {
        // The standard library's only random numbers, which it takes from the host.
        let path = folder.join(format!("{RESERVED}{kind}{:016x}", RandomState::new().hash_one(())));
        let file = File::create_new(&path)?;
        let partial = Self { file, folder, name, mode, path, written: 0, pending: Vec::with_capacity(WRITE_BYTES) };
        // Before the first byte, so that a private file's new content is never open to others.
        stock_host::set_access(&partial.path.to_string_lossy(), name, mode).map_err(io::Error::other)?;
        Ok(partial)
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.pending.len() + bytes.len() > WRITE_BYTES {
            self.flush()?;
        }
        self.pending.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut rest = self.pending.as_slice();
        while !rest.is_empty() {
            let offset = self.written.try_into().map_err(io::Error::other)?;
            // Under WASI `write` takes 4 KiB a trip and `pwrite` takes it all, but std has no stable `pwrite` there.
            // SAFETY: the descriptor is open, and the pointer and the length are those of a live slice.
            let count = unsafe { libc::pwrite(self.file.as_raw_fd(), rest.as_ptr().cast(), rest.len(), offset) };
            let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.written += count as u64;
            rest = &rest[count..];
        }
        self.pending.clear();
        Ok(())
    }

    /// Gives the file its final name, in one step that a crash cannot undo or split.
    pub fn publish(mut self) -> io::Result<()> {
        match self.rename() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.copy()?.rename()?,
            other => other?,
        }
        match File::open(self.folder)?.sync_all() {
            // WASI's adapter for preview 1 cannot sync a folder. A power cut may then bring the old file back, whole.
            Err(error) if cfg!(target_env = "p1") && error.raw_os_error() == Some(libc::EBADF) => Ok(()),
            synced => synced,
        }
    }

    fn rename(&mut self) -> io::Result<()> {
        self.flush()?;
        self.file.sync_all()?;
        fs::rename(&self.path, self.folder.join(self.name))
    }

    fn copy(&mut self) -> io::Result<Self> {
        let mut copy = Self::named(self.folder, COPY, self.name, self.mode)?;
        let mut piece = vec![0; WRITE_BYTES];
        self.file.rewind()?;
        let mut left = self.written;
        while left > 0 {
            let piece = &mut piece[..left.min(WRITE_BYTES as u64) as usize];
            self.file.read_exact(piece)?;
            copy.append(piece)?;
            left -= piece.len() as u64;
        }
        Ok(copy)
    }
}

impl Drop for Partial<'_> {
    fn drop(&mut self) {
        // Gone already if it was published. If this fails otherwise, a later run clears it.
        let _ = fs::remove_file(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    fn names(folder: &Path) -> Vec<String> {
        let mut names: Vec<_> =
            fs::read_dir(folder).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    #[test]
    fn a_live_run_survives_being_cleared() {
        let folder = tempfile::tempdir().unwrap();
        let bytes: Vec<u8> = (0..2 * WRITE_BYTES + 7).map(|at| (at % 251) as u8).collect();
        let mut file = Partial::create(folder.path(), "app", None).unwrap();
        for piece in bytes.chunks(1_000_000) {
            file.append(piece).unwrap();
            clear_leftovers(folder.path()).unwrap();
        }
        assert!(names(folder.path()).is_empty());
        file.publish().unwrap();
        assert_eq!(names(folder.path()), ["app"]);
        assert!(fs::read(folder.path().join("app")).unwrap() == bytes);
    }

    #[test]
    fn only_parts_and_stale_copies_are_cleared() {
        let folder = tempfile::tempdir().unwrap();
        for (name, age) in [
            (".remaphore-fetch-part-1", 0),
            (".remaphore-fetch-copy-1", 0),
            (".remaphore-fetch-copy-2", 2),
            (".other", 2),
        ] {
            File::create(folder.path().join(name))
                .unwrap()
                .set_modified(SystemTime::now() - COPY_SPARED * age)
                .unwrap();
        }
        clear_leftovers(folder.path()).unwrap();
        assert_eq!(names(folder.path()), [".other", ".remaphore-fetch-copy-1"]);
    }
}
