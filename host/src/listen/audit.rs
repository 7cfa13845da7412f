//! The audit log: JSON Lines, written before each step that they describe.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use crate::clerk::Clerk;
use crate::policy::{Disposal, Handler};
use crate::protocol::peers::Peer;
use crate::protocol::trust::{Refusal, Verified};
use crate::protocol::wire;
use crate::text::escape::{self, object};
use crate::text::file;
use crate::{clock, lock};

pub const VERSION: u64 = 1;
const MAX_TEXT_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub enum Entry<'a> {
    Received,
    Started(&'a Handler),
    Finished(&'a Disposal, Duration),
}

/// The file that holds one message's latest entry. The message's first entry in each file repeats
/// its signed bytes, so that a rotated file can be verified alone.
#[derive(Default)]
pub struct Trail(Mutex<Option<Arc<File>>>);

pub struct Audit {
    path: PathBuf,
    sink: Mutex<Sink>,
    syncer: Clerk,
}

struct Sink {
    file: Arc<File>,
    ends_mid_line: bool,
}

impl Audit {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), sink: Sink::open(path)?.into(), syncer: Clerk::default() })
    }

    /// Whether [`Self::open`] has the rights that it needs. It makes no file.
    pub fn check(path: &Path) -> Result<()> {
        let checked = if path.is_dir() { Err(ErrorKind::IsADirectory.into()) } else { file::check_writable(path) };
        checked.with_context(|| cannot_open(path))
    }

    pub fn reopen(&self) -> Result<()> {
        let mut sink = lock(&self.sink);
        *sink = Sink::open(&self.path)?;
        Ok(())
    }

    pub fn record(&self, message: &Verified, trail: &Trail, entry: Entry<'_>) -> Result<()> {
        let handler = |handler: Option<&Handler>| {
            let policy = handler.and_then(Handler::policy);
            object! { "handler": handler.map(Handler::kind), "policy": policy.map(|policy| &policy.name), "sha256": policy.map(|policy| &policy.sha256) }
        };
        let (event, details) = match entry {
            Entry::Received => ("received", Map::new()),
            Entry::Started(by) => ("started", handler(Some(by))),
            Entry::Finished(disposal, elapsed) => {
                let status = disposal.reply().map(|(status, _)| status);
                let mut details = handler(disposal.handler.as_ref());
                details.extend(object! {
                    "decision": disposal.verdict.name(), "status": status, "reason": disposal.reason(),
                    "duration_ms": elapsed.as_micros() as f64 / 1000.0,
                });
                ("finished", details)
            }
        };
        self.write(head(event, message.peer(), message.body().verb, message.digest()), details, message.bytes(), trail)
    }

    /// Records a verb that a peer signed and may not use. Other refusals prove nothing about their
    /// sender, and anyone could fill the disk with them.
    pub fn forbidden(&self, refusal: &Refusal) -> Result<()> {
        match refusal {
            Refusal::Verb { peer, verb, bytes } => {
                self.write(head("forbidden", peer, verb, &wire::digest(bytes)), Map::new(), bytes, &Trail::default())
            }
            _ => Ok(()),
        }
    }

    fn write(
        &self,
        mut entry: Map<String, Value>,
        details: Map<String, Value>,
        bytes: &[u8],
        trail: &Trail,
    ) -> Result<()> {
        entry.extend(details);
        let mut sink = lock(&self.sink);
        // What goes to a deleted file is not recorded.
        if sink.file.metadata().is_ok_and(|file| file.is_file() && file.nlink() == 0) {
            *sink = Sink::open(&self.path)?;
        }
        let mut latest = lock(&trail.0);
        if !latest.as_ref().is_some_and(|file| Arc::ptr_eq(file, &sink.file)) {
            entry.extend(signed(bytes));
        }
        let mut line = escape::json_line(entry);
        if sink.ends_mid_line {
            line.insert(0, '\n');
        }
        let written = append_whole(&sink.file, line.as_bytes());
        sink.ends_mid_line = written.is_err() && ends_mid_line(&self.path);
        written.with_context(|| format!("cannot write the audit log {}", self.path.display()))?;
        *latest = Some(sink.file.clone());
        Ok(())
    }

    /// Waits until the message's latest entry is on the disk, also if the log has been rotated since.
    pub async fn sync(&self, trail: &Trail) -> Result<()> {
        let Some(file) = lock(&trail.0).clone() else { return Ok(()) };
        match self.syncer.run(move || file.sync_data()).await.flatten() {
            // A pipe or a terminal has no disk.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            synced => synced.with_context(|| format!("cannot sync the audit log {}", self.path.display())),
        }
    }
}

fn head(event: &str, peer: &Peer, verb: &str, digest: &wire::Digest) -> Map<String, Value> {
    object! {
        "audit_version": VERSION, "time": clock::format(clock::now_ns()), "event": event, "message": hex::encode(digest),
        "sender": peer.destination, "key": peer.key.as_str(), "verb": verb,
    }
}

fn signed(bytes: &[u8]) -> Map<String, Value> {
    let body = wire::parse(bytes).ok().map(|message| message.body);
    object! {
        "pattern": body.map(|body| body.pattern), "id": body.map(|body| body.id.to_hex()),
        "sent": body.map(|body| clock::format(body.time_ns)), "signed_base64": BASE64_STANDARD.encode(bytes),
        "payload_text": body.map(|body| payload_text(body.payload)),
    }
}

/// The start of a payload, for people and for `grep`.
pub fn payload_text(payload: &[u8]) -> String {
    String::from_utf8_lossy(&payload[..payload.len().min(MAX_TEXT_BYTES)]).into_owned()
}

impl Sink {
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
