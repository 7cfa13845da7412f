//! Writing the audit log. Each entry comes before the step that it describes.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use serde_json::{Map, Value};

use super::format::{self, AuditEvent};
use crate::os::{BlockingThread, access, file, lock};
use crate::protocol::{Refusal, Verified, wire};
use crate::text::escape;

/// The file that holds one message's latest entry. The message's first entry in each file repeats
/// its signed bytes, so that a rotated file can be verified alone.
#[derive(Default)]
pub struct LastEntryFile(Mutex<Option<Arc<File>>>);

pub struct AuditLog {
    path: PathBuf,
    open: Mutex<OpenFile>,
    syncer: BlockingThread,
}

struct OpenFile {
    file: Arc<File>,
    ends_mid_line: bool,
}

impl AuditLog {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), open: OpenFile::open(path)?.into(), syncer: BlockingThread::default() })
    }

    /// Whether [`Self::open`] has the rights that it needs. It makes no file.
    pub fn check(path: &Path) -> Result<()> {
        let checked = if path.is_dir() { Err(ErrorKind::IsADirectory.into()) } else { access::check_writable(path) };
        checked.with_context(|| cannot_open(path))
    }

    pub fn reopen(&self) -> Result<()> {
        let mut open = lock(&self.open);
        *open = OpenFile::open(&self.path)?;
        Ok(())
    }

    pub fn record(&self, message: &Verified, last_file: &LastEntryFile, event: AuditEvent<'_>) -> Result<()> {
        self.write(format::entry(message, event), message.bytes(), last_file)
    }

    /// Records a verb that a peer signed and may not use. Other refusals prove nothing about their
    /// sender, and anyone could fill the disk with them.
    pub fn forbidden(&self, refusal: &Refusal) -> Result<()> {
        match refusal {
            Refusal::Verb { peer, verb, bytes } => self.write(
                format::head("forbidden", peer, verb, &wire::digest(bytes)),
                bytes,
                &LastEntryFile::default(),
            ),
            _ => Ok(()),
        }
    }

    fn write(&self, mut entry: Map<String, Value>, bytes: &[u8], last_file: &LastEntryFile) -> Result<()> {
        let mut open = lock(&self.open);
        // What goes to a deleted file is not recorded.
        if open.file.metadata().is_ok_and(|file| file.is_file() && file.nlink() == 0) {
            *open = OpenFile::open(&self.path)?;
        }
        let mut latest = lock(&last_file.0);
        if !latest.as_ref().is_some_and(|file| Arc::ptr_eq(file, &open.file)) {
            entry.extend(format::signed(bytes));
        }
        let mut line = escape::json_line(entry);
        if open.ends_mid_line {
            line.insert(0, '\n');
        }
        let written = append_whole(&open.file, line.as_bytes());
        open.ends_mid_line = written.is_err() && ends_mid_line(&self.path);
        written.with_context(|| format!("cannot write the audit log {}", self.path.display()))?;
        *latest = Some(open.file.clone());
        Ok(())
    }

    /// Waits until the message's latest entry is on the disk, also if the log has been rotated since.
    pub async fn sync(&self, last_file: &LastEntryFile) -> Result<()> {
        let Some(file) = lock(&last_file.0).clone() else { return Ok(()) };
        match self.syncer.run(move || file.sync_data()).await.flatten() {
            // A pipe or a terminal has no disk.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            synced => synced.with_context(|| format!("cannot sync the audit log {}", self.path.display())),
        }
    }
}

impl OpenFile {
    fn open(path: &Path) -> Result<Self> {
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
        let file = file.with_context(|| cannot_open(path))?;
        // A new file's entries outlast a power cut only if its name does. Not every folder can be read.
        if file.metadata().is_ok_and(|file| file.is_file() && file.len() == 0) {
            let _ = file::sync_folder_of(path);
        }
        Ok(Self { file: Arc::new(file), ends_mid_line: ends_mid_line(path) })
    }
}

/// Takes back the part that a full disk let through, unless another listener has written since.
fn append_whole(mut file: &File, line: &[u8]) -> std::io::Result<()> {
    let written =
        file.write(line).or_else(|error| if error.kind() == ErrorKind::Interrupted { Ok(0) } else { Err(error) })?;
    if written == line.len() {
        return Ok(());
    }
    let end = file.stream_position().ok().filter(|_| written > 0);
    file.write_all(&line[written..]).inspect_err(|_| {
        if let Some(end) = end.filter(|&end| file.metadata().is_ok_and(|file| file.len() == end)) {
            let _ = file.set_len(end.saturating_sub(written as u64));
        }
    })
}

fn cannot_open(path: &Path) -> String {
    format!("cannot open the audit log {}", path.display())
}

/// A crash can leave half a line, which must not swallow the next entry.
fn ends_mid_line(path: &Path) -> bool {
    let mut last = [b'\n'];
    if let Some(size) = path.metadata().ok().filter(|file| file.is_file() && file.len() > 0).map(|file| file.len()) {
        let _ = File::open(path).and_then(|file| file.read_at(&mut last, size - 1));
    }
    last != [b'\n']
}
