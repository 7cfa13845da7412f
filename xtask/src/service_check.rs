//! `cargo xtask service-check`: uses the packages under a real systemd. The steps are in packaging/service-check/.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::{fs, path};

use anyhow::{Context, Result, ensure};
use clap::Args;
use tempfile::TempDir;

use crate::checkout::{Checkout, file_name};
use crate::dist::{Arch, Packages};
use crate::program::{RunCommand, command, step};

#[derive(Args)]
pub struct ServiceCheck {
    /// Also upgrade a running service from this package of an earlier release
    #[arg(long, value_name = "DEB")]
    upgrade_from: Option<PathBuf>,
    /// Keep the container's root folder here, and use it again if it exists
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

impl ServiceCheck {
    pub fn can_run(&self) -> Result<()> {
        if let Some(deb) = &self.upgrade_from {
            ensure!(deb.is_file(), "there is no {}", deb.display());
        }
        let found = as_root("sh").args(["-c", "command -v debootstrap && command -v systemd-nspawn"]).read();
        found.map(drop).context("booting systemd needs root or sudo, and `apt install debootstrap systemd-container`")
    }

    pub fn run(&self, checkout: &Checkout) -> Result<()> {
        self.can_run()?;
        let Packages { folder, tarball, deb, rpm, .. } = Packages::of(checkout, Arch::native()?);
        let inputs = TempDir::with_prefix("remaphore-service-")?;
        for file in [tarball, deb, rpm, folder.join("SHA256SUMS")] {
            fs::copy(&file, inputs.path().join(file_name(&file)))
                .with_context(|| format!("cannot copy {}: run `cargo xtask dist`", file.display()))?;
        }
        if let Some(deb) = &self.upgrade_from {
            fs::copy(deb, inputs.path().join("old.deb"))?;
        }
        step("Booting systemd in a container");
        let mut boot = as_root(checkout.root.join("packaging/service-check/boot"));
        boot.arg(inputs.path()).args(self.root.as_ref().map(path::absolute).transpose()?).run()?;
        step("The service works from the .deb, the .rpm and the tarball");
        self.say_what_was_left_out();
        Ok(())
    }

    pub fn say_what_was_left_out(&self) {
        if self.upgrade_from.is_none() {
            step("Not checked: an upgrade from an earlier release. For that, add --upgrade-from");
        }
    }
}

fn as_root(program: impl AsRef<OsStr>) -> Command {
    let mut launcher = command(if rustix::process::geteuid().is_root() { "env" } else { "sudo" });
    launcher.arg(program);
    launcher
}
