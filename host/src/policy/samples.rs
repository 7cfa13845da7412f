//! Copies of the folders that stand in for granted ones, so that a test changes none of its samples.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use tempfile::TempDir;
use walkdir::WalkDir;

pub struct Copies(TempDir);

impl Drop for Copies {
    /// A folder that may not be written could not be emptied.
    fn drop(&mut self) {
        for folder in WalkDir::new(&self.0).into_iter().flatten().filter(|entry| entry.file_type().is_dir()) {
            let _ = fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o700));
        }
    }
}

/// Points each stand-in at a copy, which lasts as long as the result. One that lies within another stays there.
pub fn copy_samples(stand_ins: &mut HashMap<PathBuf, PathBuf>) -> Result<Copies> {
    let copies = Copies(TempDir::with_prefix("remaphore-samples-").context("cannot make a temporary folder")?);
    // One that cannot be found is left for the load to report, with the place of its grant.
    let mut samples: Vec<_> =
        stand_ins.values_mut().filter_map(|path| Some((path.canonicalize().ok()?, path))).collect();
    samples.sort();
    for (sample, stand_in) in samples {
        *stand_in = copies.0.path().join(sample.strip_prefix("/")?);
        if !stand_in.exists() {
            copy(&sample, stand_in, copies.0.path())
                .with_context(|| format!("cannot copy the samples in {}", sample.display()))?;
        }
    }
    Ok(copies)
}

/// Keeps links, modes and times, since a policy may go by those.
fn copy(from: &Path, to: &Path, leave_out: &Path) -> io::Result<()> {
    let mut copied = Vec::new();
    for entry in WalkDir::new(from).into_iter().filter_entry(|entry| entry.path() != leave_out) {
        let entry = entry?;
        let copy = to.join(entry.path().strip_prefix(from).unwrap_or("".as_ref()));
        if entry.file_type().is_dir() {
            fs::create_dir_all(&copy)?;
            copied.push((copy, entry.metadata()?));
        } else if entry.file_type().is_symlink() {
            std::os::unix::fs::symlink(entry.path().read_link()?, copy)?;
        } else if entry.file_type().is_file() {
            fs::copy(entry.path(), &copy)?;
            copied.push((copy, entry.metadata()?));
        }
    }
    // Filling a folder changes its time, and its mode may forbid that.
    for (copy, original) in copied.into_iter().rev() {
        let copy = fs::File::open(copy)?;
        copy.set_modified(original.modified()?)?;
        copy.set_permissions(original.permissions())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn a_folder_keeps_its_time_and_mode_and_is_still_removed() {
        let sample = Copies(TempDir::new().unwrap());
        let old = sample.0.path().join("old");
        fs::create_dir_all(old.join("inner")).unwrap();
        fs::File::open(&old).unwrap().set_modified(UNIX_EPOCH).unwrap();
        fs::set_permissions(&old, fs::Permissions::from_mode(0o550)).unwrap();

        let mut stand_ins = HashMap::from([("/srv".into(), sample.0.path().into())]);
        let copies = copy_samples(&mut stand_ins).unwrap();
        let copy = stand_ins[Path::new("/srv")].join("old");
        let kept = copy.metadata().unwrap();
        assert_eq!((kept.modified().unwrap(), kept.permissions().mode() & 0o777), (UNIX_EPOCH, 0o550));
        drop(copies);
        assert!(!copy.exists());
    }
}
