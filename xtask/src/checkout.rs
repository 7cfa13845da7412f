//! The checkout: its folders, its cargo workspaces, and building its programs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::program::{RunCommand, command, step};

#[derive(Clone, Copy, PartialEq)]
pub enum Profile {
    Debug,
    Release,
}

pub struct Checkout {
    pub root: PathBuf,
    /// The root workspace's target folder, wherever cargo has been told to put it.
    pub target: PathBuf,
    pub version: &'static str,
}

impl Checkout {
    pub fn locate() -> Result<Self> {
        // Clones may share a target folder, so the path at compile time is only the second choice.
        let xtask = env::var_os("CARGO_MANIFEST_DIR").unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
        let metadata = command("cargo")
            .args(["metadata", "--no-deps", "--format-version=1", "--manifest-path"])
            .arg(Path::new(&xtask).join("Cargo.toml"))
            .read()?;
        let metadata: serde_json::Value = serde_json::from_str(&metadata)?;
        let path = |key: &str| metadata[key].as_str().map(PathBuf::from).context("cargo metadata names no workspace");
        Ok(Self {
            root: path("workspace_root")?,
            target: path("target_directory")?,
            version: env!("CARGO_PKG_VERSION"),
        })
    }

    /// The target folder of everything outside the root workspace.
    pub fn guest_target(&self) -> PathBuf {
        self.target.join("wasm")
    }

    /// Cargo, in one of the checkout's workspaces.
    pub fn cargo(&self, workspace: &Path) -> Command {
        let mut cargo = command("cargo");
        let target = if workspace == self.root { self.target.clone() } else { self.guest_target() };
        cargo.current_dir(workspace).env("CARGO_TARGET_DIR", target);
        cargo
    }

    /// Where `build` leaves the programs.
    pub fn programs(&self, profile: Profile) -> PathBuf {
        self.target.join(if profile == Profile::Debug { "debug" } else { "release" })
    }

    /// Builds the programs, and returns their folder.
    pub fn build(&self, profile: Profile) -> Result<PathBuf> {
        step("Building remaphore (the first build compiles Wasmtime, which takes minutes)");
        let selection: &[&str] = match profile {
            // The whole workspace, so that the tests find the dependencies built with the same features.
            Profile::Debug => &["--workspace", "--bins"],
            Profile::Release => &["--release", "--package", "remaphore", "--package", "bench"],
        };
        self.cargo(&self.root).args(["build", "--locked"]).args(selection).run()?;
        Ok(self.programs(profile))
    }

    /// Every cargo workspace, each of which has a lock file of its own.
    pub fn workspaces(&self) -> Result<Vec<PathBuf>> {
        Ok([vec![self.root.clone(), self.root.join("fuzz")], self.guest_workspaces()?].concat())
    }

    /// The cargo workspaces whose code runs in the sandbox.
    pub fn guest_workspaces(&self) -> Result<Vec<PathBuf>> {
        let mut workspaces = vec![self.root.join("guest-sdk"), self.root.join("policies")];
        workspaces.extend(self.folders_with("policies/examples", "Cargo.toml")?);
        workspaces.extend(self.folders_with("tests/guests", "Cargo.toml")?);
        workspaces.push(self.root.join("tests/guests/conformance/rust"));
        Ok(workspaces)
    }

    pub fn stock_policies(&self) -> Result<Vec<PathBuf>> {
        self.folders_with("policies", "Cargo.toml")
    }

    /// The folders directly under `parent` that hold `file`, in name order.
    pub fn folders_with(&self, parent: &str, file: &str) -> Result<Vec<PathBuf>> {
        Ok(entries(&self.root.join(parent))?.into_iter().filter(|folder| folder.join(file).exists()).collect())
    }

    /// A folder of the checkout, as a message names it.
    pub fn name(&self, folder: &Path) -> String {
        let relative = folder.strip_prefix(&self.root).unwrap_or(folder).display().to_string();
        if relative.is_empty() { "the root workspace".into() } else { relative }
    }
}

/// What a folder holds, in name order. Hidden files are left out: editors and tools scatter them.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))? {
        let entry = entry?;
        if !entry.file_name().as_encoded_bytes().starts_with(b".") {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

/// The file at `path`, or every file below it that is not in a target folder, in name order.
pub fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let below = entries(path)?.into_iter().filter(|entry| !entry.ends_with("target"));
    Ok(below.map(|entry| files(&entry)).collect::<Result<Vec<_>>>()?.concat())
}

/// The last part of a path.
pub fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
