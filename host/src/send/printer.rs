//! What `-r` prints: replies on stdout, as text or JSON, and the rest on stderr.

use std::io::{IsTerminal, stderr, stdout};
use std::time::Duration;

use serde_json::Value;

use crate::protocol::expected::{Node, NodeStatus};
use crate::protocol::{ReplyStatus, VerifiedReply, keys, reply};
use crate::terminal::{Outcome, log, output};
use crate::text::escape::{self, object};

pub struct ReplyPrinter {
    pub answered: usize,
    /// Whether the connection was lost while replies were due.
    pub was_disconnected: bool,
    /// Whether stdout takes no more. We then stop listening, which makes no node silent.
    pub is_cut_off: bool,
    expected: usize,
    any_reply: bool,
    json: bool,
    /// Fences a reply of several lines. No node knows it, so none can forge the end of its reply.
    tag: String,
    to_terminal: bool,
    live_count: bool,
    unwritten: Vec<u8>,
}

impl ReplyPrinter {
    pub fn new(json: bool, expected: usize) -> Self {
        Self {
            answered: 0,
            was_disconnected: false,
            is_cut_off: false,
            expected,
            any_reply: false,
            json,
            tag: hex::encode(keys::random::<16>()),
            to_terminal: stdout().is_terminal(),
            live_count: stderr().is_terminal(),
            unwritten: Vec::new(),
        }
    }

    pub fn any_reply(&self) -> bool {
        self.any_reply
    }

    /// `node` is the expected node that the reply was credited to.
    pub fn reply(&mut self, reply: &VerifiedReply, node: Option<&Node>, elapsed: Duration) {
        self.any_reply = true;
        if self.json {
            let (status, output) = reply.read();
            let (word, code) = match status {
                ReplyStatus::Unhandled => ("unhandled", None),
                ReplyStatus::Unreadable => ("failed", None),
                ReplyStatus::Code(0) => ("ok", Some(0)),
                ReplyStatus::Code(reply::REFUSED) => ("refused", Some(reply::REFUSED)),
                ReplyStatus::Code(reply::BUSY) => ("busy", Some(reply::BUSY)),
                ReplyStatus::Code(code) => ("failed", Some(code)),
            };
            let destination = node.map_or(reply.peer.destination.as_str(), Node::destination);
            let mut line = object! {
                "destination": destination, "key": reply.peer.key.as_str(), "status": word,
                "exit_code": code, "elapsed_ms": elapsed.as_millis() as u64,
            };
            line.extend([escape::json_bytes("output", output)]);
            self.unwritten.extend(escape::json_line(line).bytes());
            return;
        }
        let payload = trim(&reply.payload);
        let mut text = [reply.peer.destination.as_bytes(), b",", payload, b"\n"].concat();
        if payload.contains(&b'\n') {
            text = [format!("--> {}\n", self.tag).as_bytes(), &text, format!("--< {}\n", self.tag).as_bytes()].concat();
        }
        self.unwritten.extend(if self.to_terminal { escape::block(text).into_bytes() } else { text });
    }

    pub fn flush(&mut self) -> Outcome {
        if !self.unwritten.is_empty() {
            log::set_status(String::new());
            output::print(std::mem::take(&mut self.unwritten)).inspect_err(|_| self.is_cut_off = true)?;
        }
        if self.live_count {
            log::set_status(format!("{}/{} answered", self.answered, self.expected));
        }
        Ok(())
    }

    /// Names the nodes that gave no answer.
    pub fn finish(mut self, asked: &[Node], skipped: &[Node], strict: bool) -> Outcome {
        self.live_count = false;
        log::set_status(String::new());
        let status = |status| asked.iter().filter(|node| node.status == status).collect::<Vec<_>>();
        if self.was_disconnected && !status(NodeStatus::Silent).is_empty() {
            log::note("remaphore: the connection was lost during the wait, so replies may have been missed\n");
        }
        for (nodes, heading, status) in [
            (status(NodeStatus::Silent), "silent", Some("silent")),
            (status(NodeStatus::Unhandled), "unhandled (only NO_DATA came)", None),
            (if strict { status(NodeStatus::Failed) } else { Vec::new() }, "failed", None),
            (skipped.iter().collect(), "skipped", Some("skipped")),
        ] {
            if !nodes.is_empty() {
                let names: Vec<_> = nodes.iter().map(|node| escape::line(node.destination())).collect();
                log::note(&format!(
                    "remaphore: {} of {} {heading}: {}\n",
                    nodes.len(),
                    self.expected,
                    names.join(", ")
                ));
            }
            for node in nodes.iter().filter(|_| self.json && status.is_some()) {
                let line = object! {
                    "destination": node.destination(), "key": node.key().as_str(), "status": status,
                    "exit_code": Value::Null, "output": Value::Null, "elapsed_ms": Value::Null,
                };
                self.unwritten.extend(escape::json_line(line).bytes());
            }
        }
        self.flush()
    }
}

impl Drop for ReplyPrinter {
    fn drop(&mut self) {
        log::set_status(String::new());
    }
}

/// Without outer Unicode white space, also where the bytes between are not text.
fn trim(bytes: &[u8]) -> &[u8] {
    let lead = bytes.utf8_chunks().next().map_or(0, |first| first.valid().len() - first.valid().trim_start().len());
    let bytes = &bytes[lead..];
    let last = bytes.utf8_chunks().last().filter(|last| last.invalid().is_empty());
    &bytes[..bytes.len() - last.map_or(0, |last| last.valid().len() - last.valid().trim_end().len())]
}
