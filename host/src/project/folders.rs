//! The folders that a toolchain works in.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::terminal::{OrExit, Outcome};

/// What a toolchain works on. Both paths are absolute.
pub struct Project<'a> {
    pub folder: &'a Path,
    /// Removed after the build.
    pub scratch: &'a Path,
}

impl Project<'_> {
    /// Where a toolchain leaves its result. Only a whole, good one moves on from here.
    pub fn product(&self) -> PathBuf {
        self.scratch.join("policy.wasm")
    }
}

/// Writes a file and any folders above it.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Outcome {
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, contents))
        .with_context(|| format!("cannot write {}", path.display()))
        .or_failure()
}

/// Reads what a toolchain made.
pub fn read(path: &Path) -> Outcome<Vec<u8>> {
    fs::read(path).with_context(|| format!("the toolchain left no {}", path.display())).or_failure()
}
