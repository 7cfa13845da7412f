//! Copies of the folders that stand in for granted ones, so that a test changes none of its samples.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use tempfile::TempDir;
use walkdir::WalkDir;

/// Points each stand-in at a copy, which lasts as long as the result. One that lies within another stays there.
pub fn copy_samples(stand_ins: &mut HashMap<PathBuf, PathBuf>) -> Result<TempDir> {
    let copies = TempDir::with_prefix("remaphore-samples-").context("cannot make a temporary folder")?;
    // One that cannot be found is left for the load to report, with the place of its grant.
    let mut samples: Vec<_> =
        stand_ins.values_mut().filter_map(|path| Some((path.canonicalize().ok()?, path))).collect();
    samples.sort();
    for (sample, stand_in) in samples {
        *stand_in = copies.path().join(sample.strip_prefix("/")?);
        if !stand_in.exists() {
            copy(&sample, stand_in, copies.path())
                .with_context(|| format!("cannot copy the samples in {}", sample.display()))?;
        }
    }
    Ok(copies)
}

/// Keeps links, and the modes and times of files, since a policy may go by those.
fn copy(from: &Path, to: &Path, leave_out: &Path) -> io::Result<()> {
    for entry in WalkDir::new(from).into_iter().filter_entry(|entry| entry.path() != leave_out) {
        let entry = entry?;
        let copy = to.join(entry.path().strip_prefix(from).unwrap_or("".as_ref()));
        if entry.file_type().is_dir() {
            fs::create_dir_all(copy)?;
        } else if entry.file_type().is_symlink() {
            std::os::unix::fs::symlink(entry.path().read_link()?, copy)?;
        } else if entry.file_type().is_file() {
            fs::copy(entry.path(), &copy)?;
            fs::File::open(copy)?.set_modified(entry.metadata()?.modified()?)?;
        }
    }
    Ok(())
}
