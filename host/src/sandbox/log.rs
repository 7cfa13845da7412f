//! What an instance writes and is denied, kept within bounds until its call ends.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::AsyncWrite;
use tracing::Level;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::os::lock;
use crate::protocol::CappedOutput;
use crate::text::escape;

const MAX_LINES: usize = 200;
const MAX_LOG_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: usize = 4 << 10;
const MAX_DENIALS: usize = 32;

#[derive(Clone, PartialEq, Eq)]
pub struct Denial {
    pub what: String,
    pub remedy: Option<Remedy>,
    /// Both of those, as a listener's log may hold them.
    for_log: String,
}

/// The line of a manifest that would allow what was denied, and all that the same key allows already.
#[derive(Clone, PartialEq, Eq)]
pub struct Remedy {
    /// Such as `[grants]`.
    pub table: String,
    pub line: String,
}

impl Remedy {
    pub fn grant(line: String) -> Option<Self> {
        Some(Self { table: "[grants]".into(), line })
    }
}

/// What one call did besides its result.
#[derive(Default)]
pub struct CallRecord {
    pub lines: Vec<(Level, Vec<u8>)>,
    pub dropped_bytes: u64,
    pub denials: Vec<Denial>,
    pub backtrace: Option<String>,
    pub memory_bytes: u64,
}

impl CallRecord {
    /// A Rust policy cannot return from a panic. So its SDK logs the place and the cause, and then it traps.
    pub(super) fn panic(&self) -> Option<String> {
        match self.lines.last()? {
            (level, line) if *level == Level::ERROR && line.starts_with(b"panicked at ") => {
                Some(String::from_utf8_lossy(line).into())
            }
            _ => self.go_panic(),
        }
    }

    /// No SDK can recover a panic in another goroutine or in `init`. Go prints its cause and its trace, and traps.
    fn go_panic(&self) -> Option<String> {
        let lines = Vec::from_iter(self.lines.iter().map(|(_, line)| String::from_utf8_lossy(line)));
        let (at, cause) = lines.iter().enumerate().rev().find_map(|(at, line)| {
            Some((at, line.strip_prefix("panic: ").or_else(|| line.strip_prefix("fatal error: "))?))
        })?;
        let is_runtime = |name: &str| ["runtime.", "panic(", "internal/"].iter().any(|start| name.starts_with(start));
        let frames = lines[at..].windows(2).filter(|pair| pair[1].starts_with('\t') && !is_runtime(&pair[0]));
        // A trace does not tell a library from the author's other packages.
        let frame = frames.min_by_key(|pair| !pair[0].starts_with("main."));
        let place = frame.and_then(|pair| pair[1].split(" +0x").next()).map(|place| format!(" at {}", place.trim()));
        Some(format!("panicked{}: {cause}", place.unwrap_or_default()))
    }

    pub fn log(&self, policy: &str) {
        for (level, line) in &self.lines {
            let line = escape::line(line);
            match *level {
                Level::ERROR => tracing::error!("policy {policy}: {line}"),
                Level::WARN => tracing::warn!("policy {policy}: {line}"),
                Level::INFO => tracing::info!("policy {policy}: {line}"),
                _ => {}
            }
        }
        if self.dropped_bytes > 0 {
            tracing::warn!("policy {policy} logged too much: {} more bytes were dropped", self.dropped_bytes);
        }
        for denial in &self.denials {
            tracing::warn!("policy {policy} was denied {}", denial.for_log);
        }
    }
}

#[derive(Default)]
struct Buffer {
    call_record: CallRecord,
    /// Over the instance's whole life.
    lines: usize,
    bytes: usize,
    unfinished: Vec<u8>,
    /// For a WASI command, whose output is its reply: that, and how much of it to keep.
    reply: Option<(CappedOutput, usize)>,
}

impl Buffer {
    fn is_full(&self) -> bool {
        self.lines >= MAX_LINES || self.bytes >= MAX_LOG_BYTES
    }

    fn log(&mut self, level: Level, line: &[u8]) {
        let kept = if self.is_full() { 0 } else { line.len().min(MAX_LINE_BYTES) };
        if !self.is_full() {
            self.call_record.lines.push((level, line[..kept].to_vec()));
            (self.lines, self.bytes) = (self.lines + 1, self.bytes + kept);
        }
        self.call_record.dropped_bytes += (line.len() - kept) as u64;
    }

    fn finish_line(&mut self) {
        let line = std::mem::take(&mut self.unfinished);
        if !line.trim_ascii().is_empty() {
            self.log(Level::INFO, line.trim_ascii_end());
        }
    }

    fn print(&mut self, mut bytes: &[u8]) {
        if let Some((output, keep)) = &mut self.reply {
            return output.push(bytes, *keep);
        }
        while !bytes.is_empty() && !self.is_full() {
            let room = &bytes[..bytes.len().min(MAX_LINE_BYTES - self.unfinished.len())];
            let end = memchr::memchr(b'\n', room).map_or(room.len(), |at| at + 1);
            self.unfinished.extend_from_slice(&room[..end]);
            bytes = &bytes[end..];
            if self.unfinished.ends_with(b"\n") || self.unfinished.len() == MAX_LINE_BYTES {
                self.finish_line();
            }
        }
        self.call_record.dropped_bytes += bytes.len() as u64;
    }
}

/// Also serves as the instance's stdout and stderr.
#[derive(Clone, Default)]
pub struct InstanceLog(Arc<Mutex<Buffer>>);

impl InstanceLog {
    /// From now on, stdout and stderr are the reply, and not log lines.
    pub fn capture(&self, keep: usize) {
        lock(&self.0).reply = Some((CappedOutput::default(), keep));
    }

    pub fn captured(&self) -> CappedOutput {
        lock(&self.0).reply.take().map(|(output, _)| output).unwrap_or_default()
    }

    pub fn log(&self, level: Level, line: &[u8]) {
        lock(&self.0).log(level, line);
    }

    /// Records a denial, and gives the sentence that the policy gets.
    pub fn deny(&self, what: String, remedy: Option<Remedy>) -> String {
        let advice = remedy.as_ref().map(|Remedy { table, line }| format!("; to allow it, set under {table}: {line}"));
        self.deny_discreetly(format!("{what:.300}{}", advice.unwrap_or_default()), what, remedy)
    }

    /// For a denial that quotes a value, which may be a secret. A listener's log gets only `for_log`.
    pub fn deny_discreetly(&self, for_log: String, what: String, remedy: Option<Remedy>) -> String {
        let denial = Denial { what: format!("{what:.300}"), remedy, for_log };
        let sentence = format!("denied {}", denial.what);
        let denials = &mut lock(&self.0).call_record.denials;
        if denials.len() < MAX_DENIALS && !denials.contains(&denial) {
            denials.push(denial);
        }
        sentence
    }

    pub fn take(&self) -> CallRecord {
        let mut buffer = lock(&self.0);
        buffer.finish_line();
        std::mem::take(&mut buffer.call_record)
    }
}

impl IsTerminal for InstanceLog {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for InstanceLog {
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

impl OutputStream for InstanceLog {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        lock(&self.0).print(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(64 << 10)
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for InstanceLog {
    async fn ready(&mut self) {}
}

impl AsyncWrite for InstanceLog {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        lock(&self.0).print(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_go_panic_keeps_its_cause_in_any_package() {
        let runtime = "panic: boom\n\ngoroutine 7 [running]:\npanic({0x1})\n\truntime/panic.go:1 +0x1\n";
        for (frames, report) in [
            ("", "panicked: boom"),
            ("policy/work.Do.func1()\n\tpolicy/work/w.go:3 +0x2\n", "panicked at policy/work/w.go:3: boom"),
            ("io.Copy()\n\tio/io.go:2\nmain.f()\n\tpolicy/main.go:4 +0x2\n", "panicked at policy/main.go:4: boom"),
        ] {
            let log = InstanceLog::default();
            lock(&log.0).print(format!("{runtime}{frames}").as_bytes());
            assert_eq!(log.take().panic().unwrap(), report);
        }
    }
}
