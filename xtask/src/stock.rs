//! `cargo xtask stock`: the built policies that ship inside the host, and whether they match their sources.
//!
//! Two compilers make different bytes from one source, so builds cannot be compared. Each shipped file
//! ends in a custom section with the SHA-256 of the sources that it was built from.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::checkout::{Checkout, Profile, file_name, files};
use crate::guests::PolicyBuilder;
use crate::program::step;
use crate::tools::ToolCache;

const STAMP_SECTION: &str = "remaphore-sources";
/// What every stock policy is built from, besides its own folder.
const SHARED_SOURCES: &[&str] =
    &["wit", "guest-sdk/Cargo.toml", "guest-sdk/src", "policies/Cargo.toml", "policies/Cargo.lock", "policies/lib"];
const OWN_SOURCES: &[&str] = &["Cargo.toml", "build.rs", "src"];

pub fn rebuild(checkout: &Checkout, tools: &ToolCache) -> Result<()> {
    let builder = PolicyBuilder::new(checkout, tools, Profile::Debug)?.for_shipping(checkout)?;
    let drafts = tempfile::tempdir()?;
    for project in checkout.stock_policies()? {
        let draft = drafts.path().join("policy.wasm");
        builder.build(&project, &draft)?;
        let stamped = [fs::read(draft)?, stamp(&checkout.root, &project)?].concat();
        let shipped = shipped(&checkout.root, &project);
        // An unchanged file keeps its time, so that the host is not compiled again.
        if !fs::read(&shipped).is_ok_and(|present| present == stamped) {
            fs::write(&shipped, stamped).with_context(|| format!("cannot write {}", shipped.display()))?;
        }
    }
    step("host/stock matches its sources: commit it with them");
    Ok(())
}

pub fn check(checkout: &Checkout) -> Result<()> {
    step("Comparing host/stock with its sources");
    let mut stale = Vec::new();
    for project in checkout.stock_policies()? {
        if !is_current(&checkout.root, &project)? {
            stale.push(checkout.name(&shipped(&checkout.root, &project)));
        }
    }
    ensure!(stale.is_empty(), "built from other sources than these: {}. Run `cargo xtask stock`", stale.join(", "));
    Ok(())
}

fn shipped(root: &Path, project: &Path) -> PathBuf {
    root.join("host/stock").join(file_name(project)).with_extension("wasm")
}

fn is_current(root: &Path, project: &Path) -> Result<bool> {
    let stamp = stamp(root, project)?;
    Ok(fs::read(shipped(root, project)).is_ok_and(|wasm| wasm.ends_with(&stamp)))
}

/// The custom section that a build of today's sources ends in.
fn stamp(root: &Path, project: &Path) -> Result<Vec<u8>> {
    let own = OWN_SOURCES.iter().map(|name| project.join(name)).filter(|path| path.exists());
    let mut hash = Sha256::new();
    for source in SHARED_SOURCES.iter().map(|name| root.join(name)).chain(own) {
        for file in files(&source)? {
            let content = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
            hash.update(format!("{}\0{}\0", file.strip_prefix(root)?.display(), content.len()));
            hash.update(content);
        }
    }
    let digest = hex::encode(hash.finalize());
    // Section 0, its size and its name's size. Below 128, a size in LEB128 is the plain byte.
    let header = [0, (1 + STAMP_SECTION.len() + digest.len()) as u8, STAMP_SECTION.len() as u8];
    Ok([&header, STAMP_SECTION.as_bytes(), digest.as_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCES: &[&str] = &[
        "wit/policy.wit",
        "guest-sdk/Cargo.toml",
        "guest-sdk/src/lib.rs",
        "policies/Cargo.toml",
        "policies/Cargo.lock",
        "policies/lib/stock-host/src/lib.rs",
        "policies/echo/Cargo.toml",
        "policies/echo/src/lib.rs",
    ];

    /// Whether a stamped policy still counts as current once `file` has been written.
    fn survives_a_change_to(file: &str) -> bool {
        let root = tempfile::tempdir().unwrap();
        let (root, project) = (root.path(), root.path().join("policies/echo"));
        let write = |name: &str, content: &[u8]| {
            fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
            fs::write(root.join(name), content).unwrap();
        };
        SOURCES.iter().for_each(|source| write(source, b"old"));
        write("host/stock/echo.wasm", &[b"\0asm", &stamp(root, &project).unwrap()[..]].concat());
        assert!(is_current(root, &project).unwrap());
        write(file, b"new");
        is_current(root, &project).unwrap()
    }

    #[test]
    fn a_changed_or_added_source_makes_a_policy_stale() {
        let others = ["policies/echo/build.rs", "policies/echo/src/deep/new.rs", "host/stock/echo.wasm"];
        for file in SOURCES.iter().chain(&others) {
            assert!(!survives_a_change_to(file), "{file}");
        }
    }

    #[test]
    fn other_files_do_not() {
        for file in ["policies/echo/policy.toml", "policies/tail/src/lib.rs", "guest-sdk/src/.lib.rs.swp"] {
            assert!(survives_a_change_to(file), "{file}");
        }
    }
}
