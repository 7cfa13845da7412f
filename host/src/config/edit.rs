//! Changing a config's peers in place: atomically, and keeping every other byte, its owner and mode.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::contents::Config;
use super::parse::parse;
use crate::os::{access, file};
use crate::protocol::Peer;
use crate::protocol::fleet::Pin;
use crate::text::encoding::{self, Encoding};

pub struct ConfigEditor {
    pub config: Config,
    lines: Vec<Vec<u8>>,
    encoding: Encoding,
    target: PathBuf,
    /// Locked until the editor is dropped. The file itself is replaced, so it cannot hold the lock.
    folder: File,
}

impl ConfigEditor {
    pub fn open(path: &Path) -> Result<Self> {
        let target = path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
        let folder = File::open(target.parent().unwrap_or(&target))
            .and_then(|folder| folder.lock().map(|()| folder))
            .with_context(|| format!("cannot lock the folder of {}", path.display()))?;
        let bytes = file::read(path, file::MAX_TEXT_BYTES)?;
        let config = parse(path, &bytes, &mut |warning| tracing::warn!("{warning}"))?;
        let (narrow, encoding) = encoding::narrow(&bytes);
        let lines = encoding::lines(&narrow).map(Vec::from).collect();
        Ok(Self { config, lines, encoding, target, folder })
    }

    /// Saves the config with `peer` after its last peer.
    pub fn add_peer(mut self, peer: &Peer) -> Result<()> {
        let ending = encoding::line_ending(&self.lines[0]);
        let last = self.config.peer_lines.last().copied().max(self.config.peers_header);
        let header = if last.is_none() { format!("{ending}[ Peers ]{ending}") } else { String::new() };
        let after = last.unwrap_or(self.lines.len());
        let previous = &mut self.lines[after - 1];
        if !matches!(previous.last(), Some(b'\n' | b'\r')) {
            previous.extend(ending.bytes());
        }
        previous.extend(format!("{header}{peer}{ending}").bytes());
        self.save()
    }

    /// Saves the config with `pin` in place of the one that it has, or else as its first line.
    pub fn pin(mut self, pin: &Pin) -> Result<()> {
        let line = format!("fleet: {pin}{}", encoding::line_ending(&self.lines[0]));
        self.config.fleet_lines.iter().for_each(|number| self.lines[number - 1].clear());
        self.lines.insert(self.config.fleet_lines.first().map_or(0, |number| number - 1), line.into());
        self.save()
    }

    /// Saves the config without the lines with these numbers.
    pub fn remove(mut self, numbers: &[usize]) -> Result<()> {
        for number in numbers {
            self.lines[number - 1].clear();
        }
        self.save()
    }

    fn save(self) -> Result<()> {
        let bytes = self.encoding.encode(&self.lines.concat());
        parse(&self.config.path, &bytes, &mut drop).context("the change would break the config")?;
        let saved = match self.replace(&bytes) {
            // The file is a mount of its own, as in a container.
            Err(error) if matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::ReadOnlyFilesystem) => {
                self.overwrite(&bytes)
            }
            replaced => replaced,
        };
        saved.with_context(|| format!("cannot write {}", self.target.display()))
    }

    fn replace(&self, bytes: &[u8]) -> io::Result<()> {
        let mut new =
            tempfile::Builder::new().prefix(".remaphore").tempfile_in(self.target.parent().unwrap_or(&self.target))?;
        let old = self.target.metadata()?;
        fchown(new.as_file(), Some(old.uid()), Some(old.gid()))?;
        access::copy_access(&self.target, old.mode(), new.as_file())?;
        new.write_all(bytes)?;
        new.as_file().sync_all()?;
        new.persist(&self.target)?;
        self.folder.sync_all()
    }

    /// Writes only from the first changed byte on, and puts the old bytes back if that fails.
    fn overwrite(&self, bytes: &[u8]) -> io::Result<()> {
        let old = std::fs::read(&self.target)?;
        let file = File::options().write(true).open(&self.target).map_err(|error| match error.kind() {
            ErrorKind::ReadOnlyFilesystem => {
                io::Error::other("it is mounted read-only: edit it where it is mounted from")
            }
            _ => error,
        })?;
        let same = old.iter().zip(bytes).take_while(|(old, new)| old == new).count();
        let write = |bytes: &[u8]| {
            file.write_all_at(&bytes[same..], same as u64)?;
            file.set_len(bytes.len() as u64)?;
            file.sync_all()
        };
        write(bytes).inspect_err(|_| drop(write(&old)))
    }
}
