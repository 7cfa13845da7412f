//! What a node keeps of its fleet. Many processes may share the folder, so each file is written whole, under a name
//! that says what it holds.
//!
//! | Path | Holds |
//! |---|---|
//! | `N.revision` | A version line, the signed header, an empty line, and then the rules and each shard on a line |
//! | `headers/N` | The signed headers of the last revisions, from which `fleet apply` refills a store |
//! | `files/HASH` | The files of deployed policies |
//! | `served.json` | The version of each deployed policy that last loaded |

use std::collections::HashSet;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::os::{access, file};
use crate::protocol::fleet::{Contents, DeployedPolicy, HeldRevision, Part, Parts, Pin, Revision, limits};

const FIRST_LINE: &str = "remaphore,kept,1\n";
const SERVED: &str = "served.json";
pub const MAX_HEADERS: usize = 1000;

#[derive(Serialize, Deserialize)]
struct Served {
    served_version: u32,
    policies: Vec<DeployedPolicy>,
}

#[derive(Clone)]
pub struct KeptFolder {
    path: PathBuf,
    pin: Pin,
    /// A folder that the admin named may belong to another user, as when root checks a service's flags.
    is_named: bool,
}

impl KeptFolder {
    /// Each pin has a folder of its own, so a new pin starts afresh.
    pub fn locate(state_dir: Option<&Path>, pin: &Pin) -> Result<Self> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let usual = || variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
        let base = state_dir.map(Path::to_owned).or_else(|| Some(usual()?.join("remaphore")));
        let base =
            base.context("there is nowhere to keep the fleet's revision: neither XDG_STATE_HOME nor HOME is set")?;
        let path = base.join(format!("fleet/{}-{:.16}", pin.fleet, pin.hash));
        Ok(Self { path, pin: pin.clone(), is_named: state_dir.is_some() })
    }

    pub fn create(self) -> Result<Self> {
        let make = |name| {
            let folder = self.path.join(name);
            DirBuilder::new().recursive(true).mode(0o700).create(&folder).and_then(|()| access::check_writable(&folder))
        };
        let made = make("headers").and_then(|()| make("files"));
        made.with_context(|| format!("cannot keep the fleet's revision in {}", self.path.display()))?;
        self.numbers().map(|_| self)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn numbers(&self) -> Result<Vec<u64>> {
        let unreadable = || format!("cannot read {}", self.path.display());
        if !self.path.try_exists().with_context(unreadable)? {
            return Ok(Vec::new());
        }
        let folder = self.path.metadata().with_context(unreadable)?;
        let is_closed = folder.mode() & 0o022 == 0 && (self.is_named || access::is_ours(&folder));
        ensure!(is_closed, "another user can write to {}, which decides whom this node trusts", self.path.display());
        let number = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".revision")?.parse().ok();
        Ok(self.path.read_dir().with_context(unreadable)?.flatten().filter_map(number).collect())
    }

    /// The number below which this node never goes, even if that file is damaged.
    pub fn newest(&self) -> Result<Option<u64>> {
        Ok(self.numbers()?.into_iter().max())
    }

    fn revision_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("{number}.revision"))
    }

    /// The header's bytes, and the parts.
    pub(super) fn read(&self, number: u64) -> Result<(Vec<u8>, Parts)> {
        let path = self.revision_path(number);
        let bytes = file::read(&path, 3 * limits::TRUST_BYTES)?;
        let split = || {
            let bytes = bytes.strip_prefix(FIRST_LINE.as_bytes())?;
            bytes.split_at_checked(memchr::memmem::find(bytes, b"\n\n")? + 1)
        };
        let (header, lines) =
            split().with_context(|| format!("{} is damaged, or of a later version", path.display()))?;
        let mut parts = Parts::default();
        for line in lines.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
            parts.add(line.into());
        }
        Ok((header.into(), parts))
    }

    pub fn load(&self) -> Result<Option<HeldRevision>> {
        let Some(number) = self.newest()? else { return Ok(None) };
        let held = self.read(number).and_then(|(header, parts)| {
            let revision = Revision::kept(&self.pin, &header).filter(|revision| revision.number() == number);
            let held = revision.and_then(|revision| HeldRevision::new(revision, &parts).ok());
            held.with_context(|| format!("{} is damaged", self.revision_path(number).display()))
        });
        match held {
            // Another process has replaced it meanwhile.
            Err(_) if self.newest()? > Some(number) => self.load(),
            held => held.map(Some),
        }
    }

    /// `passed` are the revisions since the last that was kept, up to this one.
    pub(super) fn save(&self, revision: &Revision, parts: &Parts, passed: &[Revision]) -> Result<()> {
        self.clone().create()?;
        for passed in passed {
            let path = |number: u64| self.path.join(format!("headers/{number}"));
            // These serve only a refill, which checks them.
            let _ = fs::write(path(passed.number()), passed.signed().encode());
            let _ = passed.number().checked_sub(MAX_HEADERS as u64).map(|old| fs::remove_file(path(old)));
        }
        let mut bytes = format!("{FIRST_LINE}{}\n", revision.signed().encode()).into_bytes();
        for part in Contents::needed(revision, parts).map_err(anyhow::Error::msg)? {
            bytes.extend(parts.get(&part).unwrap_or_default());
            bytes.push(b'\n');
        }
        file::replace(&self.revision_path(revision.number()), &bytes, 0o600)?;
        for older in self.numbers()?.into_iter().filter(|number| *number < revision.number()) {
            let _ = fs::remove_file(self.revision_path(older));
        }
        Ok(())
    }

    pub(super) fn header(&self, number: u64) -> Option<Vec<u8>> {
        file::read(&self.path.join(format!("headers/{number}")), 1 << 20).ok()
    }

    fn file_path(&self, part: &Part) -> PathBuf {
        self.path.join(format!("files/{}", part.hash))
    }

    /// Reads the whole file, since one that is damaged must be fetched again.
    pub fn file(&self, part: &Part) -> Result<Vec<u8>> {
        let path = self.file_path(part);
        let bytes = file::read(&path, part.size)?;
        ensure!(Part::of(&bytes) == *part, "{} is damaged", path.display());
        Ok(bytes)
    }

    pub fn save_file(&self, part: &Part, bytes: &[u8]) -> Result<()> {
        self.clone().create()?;
        file::replace(&self.file_path(part), bytes, 0o600)
    }

    pub fn served(&self) -> Vec<DeployedPolicy> {
        let bytes = file::read(&self.path.join(SERVED), limits::TRUST_BYTES).unwrap_or_default();
        let served = serde_json::from_slice::<Served>(&bytes).ok().filter(|served| served.served_version == 1);
        served.map(|served| served.policies).unwrap_or_default()
    }

    /// Also deletes the files that neither these nor the `wanted` versions need.
    pub fn save_served(&self, policies: Vec<DeployedPolicy>, wanted: &[DeployedPolicy]) -> Result<()> {
        let parts = policies.iter().chain(wanted).flat_map(|policy| policy.files.values());
        let needed: HashSet<_> = parts.map(|part| self.file_path(part)).collect();
        if policies != self.served() {
            file::replace(
                &self.path.join(SERVED),
                &serde_json::to_vec(&Served { served_version: 1, policies })?,
                0o600,
            )?;
        }
        for entry in self.path.join("files").read_dir()?.flatten().filter(|entry| !needed.contains(&entry.path())) {
            // A young one may be the draft of another process, or belong to a newer revision.
            let age = entry.metadata().ok().and_then(|file| file.modified().ok()?.elapsed().ok());
            if age.is_some_and(|age| age.as_secs() > 600) {
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }
}
