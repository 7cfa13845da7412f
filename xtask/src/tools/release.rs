//! Downloads an archive from a tool's makers, and unpacks it only if its SHA-256 is the expected one.

use std::env::consts::ARCH;
use std::path::Path;
use std::process::Stdio;
use std::{fmt, fs};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::program::{RunCommand, command};

pub struct Release {
    pub folder_url: &'static str,
    /// `{arch}` stands for x86_64 or aarch64, and `{goarch}` for amd64 or arm64.
    pub archive: &'static str,
    pub checksum: Checksum,
}

pub enum Checksum {
    /// The makers' file of sums, beside the archive. `{archive}` stands for the archive's name.
    Published(&'static str),
    /// For makers who publish no such file.
    Pinned { x86_64: &'static str, aarch64: &'static str },
}

/// Someone may have tampered with the download, so no other source is quietly taken in its place.
#[derive(Debug)]
pub struct WrongChecksum(String);

impl fmt::Display for WrongChecksum {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl Release {
    pub fn archive_name(&self) -> String {
        self.archive.replace("{arch}", ARCH).replace("{goarch}", if ARCH == "aarch64" { "arm64" } else { "amd64" })
    }

    pub fn unpack(&self, folder: &Path) -> Result<()> {
        ensure!(matches!(ARCH, "x86_64" | "aarch64"), "no download is known for {ARCH}");
        let (name, downloads) = (self.archive_name(), tempfile::tempdir_in(folder)?);
        let expected = match self.checksum {
            Checksum::Pinned { aarch64, .. } if ARCH == "aarch64" => aarch64.to_owned(),
            Checksum::Pinned { x86_64, .. } => x86_64.to_owned(),
            Checksum::Published(file) => {
                let (file, sums) = (file.replace("{archive}", &name), downloads.path().join("sums"));
                self.download(&file, &sums)?;
                sum_of(&name, &fs::read_to_string(sums)?).with_context(|| format!("{file} does not list {name}"))?
            }
        };
        let archive = downloads.path().join(&name);
        self.download(&name, &archive)?;
        let found = hex::encode(Sha256::digest(fs::read(&archive)?));
        ensure!(
            found == expected,
            WrongChecksum(format!("{name} has the SHA-256 {found}, and should have {expected}"))
        );
        command("tar").args(["--no-same-owner", "-xf"]).arg(archive).current_dir(folder).read().map(drop)
    }

    fn download(&self, file: &str, to: &Path) -> Result<()> {
        let mut curl = command("curl");
        curl.args(["--fail", "--silent", "--show-error", "--location", "--proto-redir", "=https"]);
        // A host that is silent, or that stalls, must soon give way to the next source.
        curl.args(["--connect-timeout", "10", "--speed-limit", "1000", "--speed-time", "15"]);
        curl.arg("--output").arg(to).arg(format!("{}/{file}", self.folder_url));
        // Curl's own line names the cause; the whole command would bury it.
        let output = curl.stderr(Stdio::piped()).start()?.wait_with_output()?;
        if !output.status.success() {
            bail!("cannot download {file}: {}", String::from_utf8_lossy(&output.stderr).trim_end());
        }
        Ok(())
    }
}

/// Reads what sha256sum writes, or one sum with no name.
fn sum_of(archive: &str, sums: &str) -> Option<String> {
    sums.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        let sum = words.next()?;
        words.next().is_none_or(|name| name.trim_start_matches('*') == archive).then(|| sum.to_owned())
    })
}
