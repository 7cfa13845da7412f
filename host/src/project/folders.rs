//! The folders that a toolchain works in.

use std::cell::RefCell;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use walkdir::{DirEntry, WalkDir};

use crate::terminal::{OrExit, Outcome};

/// What tools fill, at the top of a project or below it.
const NOT_SOURCES: [&str; 4] = ["bindings", "target", "node_modules", "__pycache__"];

/// What a toolchain works on. Both paths are absolute.
pub struct Project<'a> {
    pub folder: &'a Path,
    /// Removed after the build.
    pub scratch: &'a Path,
    pub other_sources: RefCell<Vec<PathBuf>>,
}

impl Project<'_> {
    /// Notes files that the build has read and folders that it has listed, besides the project's usual sources, so that
    /// a change to them shows too.
    pub fn depends_on(&self, files: impl IntoIterator<Item = impl AsRef<Path>>) {
        self.other_sources.borrow_mut().extend(files.into_iter().map(|file| self.folder.join(file)));
    }

    /// Where a toolchain leaves its result. Only a whole, good one moves on from here.
    pub fn product(&self) -> PathBuf {
        self.scratch.join("policy.wasm")
    }
}

fn is_ours(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let is_made = NOT_SOURCES.contains(&&*name) || name.ends_with(".wasm") || entry.path().join("pyvenv.cfg").exists();
    entry.depth() == 0 || !(name.starts_with('.') || is_made)
}

/// All that is in a folder, or below it, but for what is hidden or made by tools.
pub fn tree(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    WalkDir::new(folder).into_iter().filter_entry(is_ours).flatten().map(DirEntry::into_path)
}

pub fn listing(folder: &Path) -> impl Iterator<Item = DirEntry> {
    WalkDir::new(folder).min_depth(1).max_depth(1).sort_by_file_name().into_iter().flatten().filter(is_ours)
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

/// The files after the colon of a rule for make, as compilers write it.
pub fn prerequisites(rule: &str) -> impl Iterator<Item = String> {
    let list = rule.split_once(": ").unwrap_or_default().1.replace("\\\n", " ").replace("\\ ", "\0");
    list.split_whitespace().map(|file| file.replace('\0', " ")).collect::<Vec<_>>().into_iter()
}
