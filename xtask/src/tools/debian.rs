//! Unpacks Debian packages into a private folder, with no root and no change to the system.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::program::{self, RunCommand, command};

/// The system's package sources, with lists and caches of our own.
pub struct PrivateApt {
    state: TempDir,
}

impl PrivateApt {
    /// Fetches the package lists into a folder under `parent` that lasts as long as the result.
    pub fn update(parent: &Path) -> Result<Self> {
        ensure!(
            program::on_path("apt-get").is_some() && program::on_path("dpkg-deb").is_some(),
            "there is no apt here"
        );
        let state = TempDir::new_in(parent)?;
        for folder in ["lists/partial", "cache/archives/partial", "debs"] {
            fs::create_dir_all(state.path().join(folder))?;
        }
        // The system's hooks would write outside our folder.
        let config = format!(
            "Dir::State::Lists \"{0}/lists\";\nDir::Cache \"{0}/cache\";\nDir::Cache::pkgcache \"pkgcache.bin\";\n\
             Acquire::Languages \"none\";\nAcquire::Retries \"1\";\nAcquire::http::Timeout \"15\";\n\
             #clear APT::Update::Pre-Invoke;\n#clear APT::Update::Post-Invoke;\n#clear APT::Update::Post-Invoke-Success;\n",
            state.path().display()
        );
        fs::write(state.path().join("apt.conf"), config)?;
        let apt = Self { state };
        apt.command("apt-get").arg("update").read()?;
        Ok(apt)
    }

    /// The version that `unpack` would take.
    pub fn candidate(&self, package: &str) -> Result<String> {
        let policy = self.command("apt-cache").args(["policy", package]).read()?;
        let version = policy.lines().find_map(|line| line.trim().strip_prefix("Candidate: "));
        let version = version.filter(|version| *version != "(none)").map(str::to_owned);
        // `apt-get update` succeeds even when it reaches no source.
        version.with_context(|| format!("apt's sources have no {package}, or cannot be reached"))
    }

    /// `packages`, and the libraries that they need and the system lacks.
    pub fn with_libraries(&self, packages: &[&str]) -> Result<Vec<String>> {
        let mut all: Vec<String> = packages.iter().map(|name| (*name).to_owned()).collect();
        let mut next = 0;
        while let Some(package) = all.get(next) {
            let depends = self.command("apt-cache").args(["depends", package]).read()?;
            for library in depends.lines().filter_map(|line| line.trim().strip_prefix("Depends: ")) {
                // rustc finds its sysroot from where its own libraries are, so the system's copy will not do.
                let wanted = library.starts_with("lib") && (library.contains("rust") || !is_installed(library));
                if wanted && !all.iter().any(|name| name == library) {
                    all.push(library.to_owned());
                }
            }
            next += 1;
        }
        Ok(all)
    }

    pub fn unpack(&self, packages: &[impl AsRef<std::ffi::OsStr>], root: &Path) -> Result<()> {
        let debs = self.state.path().join("debs");
        self.command("apt-get").arg("download").args(packages).current_dir(&debs).read()?;
        for deb in fs::read_dir(&debs).context("apt-get left no packages")? {
            command("dpkg-deb").arg("--extract").arg(deb?.path()).arg(root).run()?;
        }
        Ok(())
    }

    fn command(&self, program: &str) -> Command {
        let mut apt = command(program);
        apt.env("LC_ALL", "C").arg("-c").arg(self.state.path().join("apt.conf"));
        apt
    }
}

fn is_installed(package: &str) -> bool {
    let status = command("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]).read();
    status.is_ok_and(|status| status.starts_with("installed"))
}
