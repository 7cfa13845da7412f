//! The WIT that this program was built with, and the folder of a project that holds code made from it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::folders::{Project, write};
use crate::terminal::{Exit, OrExit, Outcome};

pub const WIT: &str = include_str!("../../assets/wit/policy.wit");
pub const WORLD: &str = "policy";

/// Keeps the folder out of git, and shows that it is ours to replace.
const MARKER: &str = "# `remaphorectl policy build` replaces this folder.\n*\n";

/// Writes the WIT where a toolchain can read it, and returns that folder.
pub fn wit_folder(project: &Project) -> Outcome<PathBuf> {
    let folder = project.scratch.join("wit");
    write(&folder.join("policy.wit"), WIT)?;
    Ok(folder)
}

/// Empties the project's `bindings` folder, and returns it.
pub fn fresh_folder(project: &Path) -> Outcome<PathBuf> {
    let folder = project.join("bindings");
    let marker = folder.join(".gitignore");
    if fs::read(&marker).is_ok_and(|text| text == MARKER.as_bytes()) {
        fs::remove_dir_all(&folder).with_context(|| format!("cannot replace {}", folder.display())).or_failure()?;
    } else if folder.symlink_metadata().is_ok() {
        let folder = folder.display();
        return Err(Exit::Usage(format!("the bindings go in {folder}, which an earlier build did not make: move it")));
    }
    write(&marker, MARKER)?;
    Ok(folder)
}
