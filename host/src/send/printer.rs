//! What `-r` prints: replies on stdout, as text or JSON, and the rest on stderr.

use std::collections::HashSet;
use std::io::{IsTerminal, stderr, stdout};
use std::time::Duration;

use serde_json::{Value, json};

use super::groups::{self, Groups};
use crate::protocol::expected::{Node, NodeStatus};
use crate::protocol::{Detail, VerifiedReply, keys};
use crate::terminal::{Outcome, log, output};
use crate::text::escape::{self, object};

#[derive(Clone, Copy)]
pub struct Layout {
    pub json: bool,
    pub group: bool,
}

pub struct ReplyPrinter {
    pub answered: usize,
    /// Whether the connection was lost while replies were due.
    pub was_disconnected: bool,
    /// Whether stdout takes no more. We then stop listening, which makes no node silent.
    pub is_cut_off: bool,
    expected: usize,
    any_reply: bool,
    layout: Layout,
    verb: String,
    groups: Groups,
    /// The nodes whose notices stderr has shown during the wait.
    told: HashSet<String>,
    /// Fences a reply of several lines. No node knows it, so none can forge the end of its reply.
    tag: String,
    to_terminal: bool,
    notes_to_terminal: bool,
    unwritten: Vec<u8>,
    /// For a caller that only wants the nodes' statuses.
    pub is_mute: bool,
}

impl ReplyPrinter {
    pub fn new(layout: Layout, verb: &str, expected: usize) -> Self {
        Self {
            answered: 0,
            was_disconnected: false,
            is_cut_off: false,
            expected,
            any_reply: false,
            layout,
            verb: escape::line(format!("{verb:.64}")),
            groups: Groups::default(),
            told: HashSet::new(),
            tag: hex::encode(keys::random::<16>()),
            to_terminal: stdout().is_terminal(),
            notes_to_terminal: stderr().is_terminal(),
            unwritten: Vec::new(),
            is_mute: false,
        }
    }

    pub fn any_reply(&self) -> bool {
        self.any_reply
    }

    /// `node` is the expected node that the reply was credited to.
    pub fn reply(&mut self, reply: &VerifiedReply, node: Option<&Node>, elapsed: Duration) {
        self.any_reply = true;
        if self.is_mute {
            return;
        }
        let destination = node.map_or(reply.peer.destination.as_str(), Node::destination);
        let (status, output) = reply.read();
        if self.layout.group {
            self.groups.add(destination, status, if self.layout.json { output } else { output.trim_ascii_end() });
            if self.groups.is_full() {
                tracing::warn!(
                    "the distinct answers have over {} bytes, so their groups begin anew",
                    groups::MAX_BYTES
                );
                self.print_groups();
            }
            return;
        }
        if self.layout.json {
            let mut line = object! {
                "destination": destination, "key": reply.peer.key.as_str(), "status": status.word(),
                "exit_code": status.code(), "elapsed_ms": elapsed.as_millis() as u64,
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

    fn write(&mut self) -> Outcome {
        if !self.unwritten.is_empty() {
            log::set_status(String::new());
            output::print(std::mem::take(&mut self.unwritten)).inspect_err(|_| self.is_cut_off = true)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Outcome {
        self.write()?;
        if self.notes_to_terminal {
            log::set_status(format!("{}/{} answered", self.answered, self.expected));
        }
        Ok(())
    }

    fn print_groups(&mut self) {
        std::mem::take(&mut self.groups).print(self.layout.json, self.to_terminal, &mut self.unwritten);
    }

    /// Names the nodes that have sent a notice and no answer, each once.
    pub fn notices_so_far<'a>(&mut self, nodes: impl Iterator<Item = &'a Node>) {
        let is_news = |node: &&Node| {
            node.detail.is_some() && !node.status.is_answered() && self.told.insert(node.destination().into())
        };
        let news: Vec<_> = nodes.filter(is_news).collect();
        log::set_status(String::new());
        for detail in [Detail::NoHandler, Detail::Forbidden] {
            let nodes: Vec<_> = news.iter().copied().filter(|node| node.detail == Some(detail)).collect();
            self.name(&nodes, &format!("{} (still waiting, in case another listener answers)", self.heading(detail)));
        }
    }

    fn heading(&self, detail: Detail) -> String {
        match detail {
            Detail::NoHandler => format!("with no handler for `{}`", self.verb),
            Detail::Forbidden => format!("where `{}` is forbidden to this sender", self.verb),
        }
    }

    fn name(&self, nodes: &[&Node], heading: &str) {
        if nodes.is_empty() {
            return;
        }
        let names = nodes.iter().map(|node| node.destination());
        let names = if self.layout.group {
            groups::names(&groups::sorted(names), self.notes_to_terminal)
        } else {
            escape::line(names.collect::<Vec<_>>().join(", "))
        };
        log::note(&format!("remaphore: {} of {} {heading}: {names}\n", nodes.len(), self.expected));
    }

    /// Prints the groups, and names the nodes that gave no answer.
    pub fn finish(mut self, asked: &[Node], skipped: &[Node], strict: bool) -> Outcome {
        self.print_groups();
        self.write()?;
        log::set_status(String::new());
        let with = |status| asked.iter().filter(move |node| node.status == status);
        let silent = |detail| with(NodeStatus::Silent).filter(|node| node.detail == detail).collect::<Vec<_>>();
        if self.was_disconnected && with(NodeStatus::Silent).next().is_some() {
            log::note("remaphore: the connection was lost during the wait, so replies may have been missed\n");
        }
        for detail in [None, Some(Detail::NoHandler), Some(Detail::Forbidden)] {
            let (known, unknown): (Vec<_>, Vec<_>) = silent(detail).into_iter().partition(|node| node.is_known);
            self.name(&known, &detail.map_or("silent".into(), |detail| self.heading(detail)));
            self.name(&unknown, "unknown to this node, so their replies do not count");
            self.list(&silent(detail), "silent");
        }
        self.name(&Vec::from_iter(with(NodeStatus::Unhandled)), "unhandled (only NO_DATA came)");
        self.name(&Vec::from_iter(with(NodeStatus::Failed).filter(|_| strict)), "failed");
        self.name(&Vec::from_iter(skipped), "skipped");
        self.list(&Vec::from_iter(skipped), "skipped");
        self.write()
    }

    /// The JSON for nodes with no reply. They all have one detail, or none.
    fn list(&mut self, nodes: &[&Node], status: &str) {
        let Some(first) = nodes.first().filter(|_| self.layout.json) else { return };
        let mut shared = object! { "status": status, "exit_code": Value::Null, "output": Value::Null };
        shared.extend(first.detail.map(|detail| ("detail".into(), json!(detail))));
        let lines = if self.layout.group {
            vec![object! { "destinations": groups::sorted(nodes.iter().map(|node| node.destination())) }]
        } else {
            let line = |node: &&Node| object! { "destination": node.destination(), "key": node.is_known.then(|| node.key().as_str()), "elapsed_ms": Value::Null };
            nodes.iter().map(line).collect()
        };
        for mut line in lines {
            line.extend(shared.clone());
            self.unwritten.extend(escape::json_line(line).bytes());
        }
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
