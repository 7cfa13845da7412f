//! The places that a tool can come from, and how each fills a folder.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};

use super::debian::PrivateApt;
use super::release::Release;
use crate::program::{self, RunCommand, command};

pub enum Source {
    Makers(Release),
    /// A package and its version, which the tool's makers publish themselves.
    PyPi(&'static str, &'static str),
    /// Packages that the tool's makers publish themselves, each as `name@version`.
    Npm(&'static [&'static str]),
    /// A package from the system's apt sources, if its version starts with `series`.
    Debian {
        package: &'static str,
        series: &'static str,
    },
    /// A package and its version.
    CondaForge(&'static str, &'static str),
    /// Somebody else's build of the tool, with the SHA-256 of its wheel for each architecture.
    ThirdPartyPyPi {
        package: &'static str,
        version: &'static str,
        x86_64: &'static str,
        aarch64: &'static str,
    },
}

impl Source {
    /// The name of its folder in the cache. It holds the version, so that a new pin is installed afresh.
    pub fn folder_name(&self, tool: &str) -> String {
        match self {
            Self::Makers(release) => release.archive_name().split(".tar").next().unwrap_or(tool).to_owned(),
            Self::PyPi(package, version) | Self::ThirdPartyPyPi { package, version, .. } => {
                format!("{package}-{version}")
            }
            Self::Npm(packages) => {
                let versions: Vec<&str> = packages.iter().filter_map(|package| package.rsplit('@').next()).collect();
                format!("{tool}-{}", versions.join("-"))
            }
            Self::Debian { package, series } => {
                format!("debian-{package}-{series}").trim_end_matches(['-', '.']).to_owned()
            }
            Self::CondaForge(package, version) => format!("conda-forge-{package}-{version}"),
        }
    }

    pub fn fill(&self, folder: &Path) -> Result<()> {
        match self {
            Self::Makers(release) => release.unpack(folder),
            Self::PyPi(package, version) => pip(folder)?.arg(format!("{package}=={version}")).read().map(drop),
            Self::ThirdPartyPyPi { package, version, x86_64, aarch64 } => {
                let pins = folder.join("requirements.txt");
                fs::write(&pins, format!("{package}=={version} --hash=sha256:{x86_64} --hash=sha256:{aarch64}\n"))?;
                pip(folder)?.args(["--require-hashes", "--only-binary=:all:", "-r"]).arg(pins).read().map(drop)
            }
            Self::Npm(packages) => {
                let mut npm = command(program::on_path("npm").context("it needs Node.js 20.19 or later, with npm")?);
                npm.args([
                    "install",
                    "--no-audit",
                    "--no-fund",
                    "--ignore-scripts",
                    "--save-exact",
                    "--fetch-retries=0",
                    "--fetch-timeout=60000",
                ]);
                npm.arg("--prefix").arg(folder).args(*packages).read().map(drop)
            }
            Self::Debian { package, series } => {
                let apt = PrivateApt::update(folder)?;
                let version = apt.candidate(package)?;
                ensure!(version.starts_with(series), "it is version {version}, and not {series}x");
                apt.unpack(&[package], folder)
            }
            Self::CondaForge(package, version) => {
                let mut micromamba = command(program::on_path("micromamba").context("micromamba is not on PATH")?);
                // Its downloads would otherwise pile up in the home folder.
                let downloads = tempfile::tempdir_in(folder)?;
                micromamba.env("CONDA_PKGS_DIRS", downloads.path());
                micromamba.args(["create", "--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]);
                micromamba.arg("--prefix").arg(folder.join("env")).arg(format!("{package}=={version}"));
                micromamba.run_within(Duration::from_secs(300))
            }
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Makers(release) => write!(out, "its makers' release at {}", release.folder_url),
            Self::PyPi(package, _) => write!(out, "its makers' {package} in PyPI"),
            Self::Npm(_) => write!(out, "its makers' package in npm"),
            Self::Debian { package, .. } => write!(out, "the system's apt package {package}"),
            Self::CondaForge(package, _) => write!(out, "conda-forge's {package}"),
            Self::ThirdPartyPyPi { .. } => write!(out, "a third party's copy in PyPI, pinned by its SHA-256"),
        }
    }
}

pub fn pip(folder: &Path) -> Result<Command> {
    let has_pip = command("python3").args(["-m", "pip", "--version"]).read().is_ok();
    ensure!(has_pip, "it needs python3 with pip (on Debian: `apt install python3-pip`)");
    let mut pip = command("python3");
    pip.args(["-m", "pip", "install", "--quiet", "--no-cache-dir", "--no-compile", "--retries=1", "--target"])
        .arg(folder);
    Ok(pip)
}
