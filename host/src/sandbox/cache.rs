//! The compile cache. Its files are native code, so it is used only where no other user can write.
//!
//! An entry is Wasmtime's own artefact followed by its CRC-32, which is there to find damage. Its
//! name holds the format's version, the module's SHA-256, and a hash of the engine's version and settings.

use std::fs::{DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use wasmtime::Engine;

use super::checkpoints;
use crate::os::access;
use crate::os::file::descriptor_path;

const FORMAT: &str = "v1";
/// Past this, the entries that were used longest ago go.
const MAX_BYTES: u64 = 2 << 30;
/// How long to wait for another process that is compiling the same module.
const LOCK_TIMEOUT: Duration = Duration::from_secs(180);

pub fn folder() -> Option<PathBuf> {
    let variable = |name| {
        std::env::var_os(name).and_then(|paths| std::env::split_paths(&paths).next()).filter(|path| path.is_absolute())
    };
    let general = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    variable("CACHE_DIRECTORY").or_else(|| Some(general()?.join("remaphore")))
}

pub struct Cache {
    place: Option<(PathBuf, Dir)>,
    engine_hash: u64,
}

/// Where compiled code is.
pub enum Compiled<'a> {
    File(&'a Path),
    Bytes(&'a [u8]),
}

impl Cache {
    /// Open it anew for each module: the folder may have changed hands since the last.
    pub fn open(engine: &Engine) -> Self {
        let place = open_private().inspect_err(|error| tracing::warn!("not using the compile cache: {error:#}")).ok();
        let mut hasher = DefaultHasher::new();
        (engine.precompile_compatibility_hash(), checkpoints::DISTANCE, checkpoints::BEFORE_RETURN).hash(&mut hasher);
        Self { place, engine_hash: hasher.finish() }
    }

    /// Gives `load` the compiled form of a module: only what `compile` made, now or for this user before.
    pub fn get<T>(
        &self,
        sha256: &str,
        compile: impl FnOnce() -> Result<Vec<u8>>,
        load: impl Fn(Compiled<'_>) -> Result<T>,
    ) -> Result<T> {
        let Some((folder, dir)) = &self.place else {
            return load(Compiled::Bytes(&compile()?));
        };
        let name = format!("{FORMAT}-{sha256}-{:016x}", self.engine_hash);
        let path = folder.join(&name);
        // Through its descriptor, so that what is mapped is the very file that was checked.
        let cached = || load(Compiled::File(&descriptor_path(&open_intact(dir, &name).ok()??))).ok();
        if let Some(loaded) = cached() {
            return Ok(loaded);
        }
        let _turn = take_turn(dir, &sha256[..1]);
        if let Some(loaded) = cached() {
            return Ok(loaded);
        }
        if dir.exists(&name) {
            tracing::warn!("the compile cache's {} is damaged, and is being rebuilt", path.display());
        }
        let code = compile()?;
        // First from memory: what cannot be loaded at all is not worth keeping.
        let from_memory = load(Compiled::Bytes(&code))?;
        if let Err(error) = store(&descriptor_path(dir), &name, &code) {
            tracing::warn!("cannot write to the compile cache {}: {error}", folder.display());
            return Ok(from_memory);
        }
        let _ = prune(dir, &name);
        // Mapped from the file, the code is shared between listeners, and paged in only where used.
        Ok(cached().unwrap_or(from_memory))
    }
}

fn open_private() -> Result<(PathBuf, Dir)> {
    let folder = folder().context("none of CACHE_DIRECTORY, XDG_CACHE_HOME and HOME is set")?;
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder).and_then(|()| folder.canonicalize());
    let folder = made.with_context(|| format!("cannot create {}", folder.display()))?;
    for path in folder.ancestors() {
        let (metadata, is_above) = (path.metadata()?, path != folder);
        // Above, a sticky folder such as /tmp is safe: others cannot rename what is ours.
        let is_closed = metadata.mode() & 0o022 == 0 || (is_above && metadata.mode() & 0o1000 != 0);
        ensure!(
            is_closed && (access::is_ours(&metadata) || (is_above && metadata.uid() == 0)),
            "another user can write to {}",
            path.display()
        );
    }
    let dir = Dir::open_ambient_dir(&folder, cap_std::ambient_authority())?;
    Ok((folder, dir))
}

fn open_intact(dir: &Dir, name: &str) -> io::Result<Option<File>> {
    let mut file = dir.open(name)?.into_std();
    let metadata = file.metadata()?;
    if !access::is_ours(&metadata) || metadata.mode() & 0o022 != 0 {
        return Ok(None);
    }
    let (mut hasher, mut chunk, mut stored) = (crc32fast::Hasher::new(), vec![0; 64 << 10], [0; 4]);
    let mut code = (&file).take(metadata.len().saturating_sub(4));
    while let read @ 1.. = code.read(&mut chunk)? {
        hasher.update(&chunk[..read]);
    }
    file.read_exact(&mut stored)?;
    let _ = file.set_modified(SystemTime::now());
    Ok((hasher.finalize().to_le_bytes() == stored).then_some(file))
}

/// Lets one of many starting listeners compile while the others wait. Entries are replaced
/// atomically, so going on without the lock costs only time.
fn take_turn(dir: &Dir, stripe: &str) -> Option<File> {
    let file = dir
        .open_with(format!("lock-{stripe}"), OpenOptions::new().write(true).create(true).mode(0o600))
        .ok()?
        .into_std();
    let start = Instant::now();
    while matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) && start.elapsed() < LOCK_TIMEOUT {
        std::thread::sleep(Duration::from_millis(20));
    }
    Some(file)
}

fn store(folder: &Path, name: &str, code: &[u8]) -> io::Result<()> {
    let mut draft = tempfile::Builder::new().prefix(&format!("{FORMAT}-draft")).tempfile_in(folder)?;
    draft.write_all(code)?;
    draft.write_all(&crc32fast::hash(code).to_le_bytes())?;
    draft.persist(folder.join(name))?;
    Ok(())
}

fn prune(dir: &Dir, newest: &str) -> io::Result<()> {
    let mut entries = Vec::new();
    for entry in dir.entries()? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(format!("{FORMAT}-").as_bytes())
            && entry.file_name() != newest
        {
            let metadata = entry.metadata()?;
            entries.push((std::cmp::Reverse(metadata.modified()?), metadata.len(), entry.file_name()));
        }
    }
    entries.sort();
    let mut total = 0;
    for (_, size, name) in entries {
        total += size;
        if total > MAX_BYTES {
            dir.remove_file(name)?;
        }
    }
    Ok(())
}
