//! The tools cache: a folder for each pinned package, and `bin/` with a launcher for each tool.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, path};

use anyhow::{Context, Result};

use crate::program::{self, step};

/// The file that marks a package's folder as filled.
const COMPLETE_MARKER: &str = ".complete";

pub struct ToolCache {
    root: PathBuf,
}

impl ToolCache {
    pub fn locate() -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let root = variable("REMAPHORE_TOOLS")
            .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("remaphore-tools")))
            .or_else(|| Some(variable("HOME")?.join(".cache/remaphore-tools")))
            .context("HOME is not set: set REMAPHORE_TOOLS to a folder for the tools")?;
        Ok(Self::at(path::absolute(root)?))
    }

    pub(super) fn at(root: PathBuf) -> Self {
        Self { root }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The tool's launcher, if the cache has one.
    pub fn cached(&self, name: &str) -> Option<PathBuf> {
        Some(self.root.join("bin").join(name)).filter(|path| program::is_executable(path))
    }

    /// The tool from the cache, else from PATH.
    pub fn find(&self, name: &str) -> Result<PathBuf> {
        self.cached(name)
            .or_else(|| program::on_path(name))
            .with_context(|| format!("{name} is missing: run `cargo xtask tools`"))
    }

    pub(super) fn has_package(&self, id: &str) -> bool {
        self.root.join("packages").join(id).join(COMPLETE_MARKER).exists()
    }

    /// The folder of package `id`, which `fill` fills unless an earlier run finished doing so.
    ///
    /// Installers bake their path into what they write, so the folder is filled in place. It counts only once
    /// its marker exists, and no launcher points into it before then.
    pub(super) fn package(&self, id: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let packages = self.root.join("packages");
        let folder = packages.join(id);
        let marker = folder.join(COMPLETE_MARKER);
        if marker.exists() {
            return Ok(folder);
        }
        create(&packages)?;
        let lock = File::create(packages.join(format!("{id}.lock")))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            step(format!("Waiting for another run that is installing {id}"));
        }
        lock.lock()?;
        if !marker.exists() {
            if folder.exists() {
                fs::remove_dir_all(&folder).with_context(|| format!("cannot clear {}", folder.display()))?;
            }
            create(&folder)?;
            fill(&folder).inspect_err(|_| drop(fs::remove_dir_all(&folder)))?;
            File::create(marker)?;
        }
        Ok(folder)
    }

    /// Makes `bin/NAME` the given shell script.
    pub(super) fn write_launcher(&self, name: &str, script: &str) -> Result<()> {
        write_script(&self.root.join("bin"), name, script)
    }

    pub(super) fn remove_launcher(&self, name: &str) -> Result<()> {
        let Some(launcher) = self.cached(name) else { return Ok(()) };
        fs::remove_file(&launcher).with_context(|| format!("cannot remove {}", launcher.display()))
    }
}

/// Replaces the executable `name` in one step, so that nobody runs half of it.
pub fn write_script(folder: &Path, name: &str, script: &str) -> Result<()> {
    let text = format!("#!/bin/sh\n# Written by `cargo xtask tools`.\n{script}\n");
    if fs::read_to_string(folder.join(name)).is_ok_and(|present| present == text) {
        return Ok(());
    }
    create(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().set_permissions(Permissions::from_mode(0o755))?;
    Ok(draft.into_temp_path().persist(folder.join(name))?)
}

fn create(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| {
        format!("cannot create {}: set REMAPHORE_TOOLS to a folder that you may write", folder.display())
    })
}
