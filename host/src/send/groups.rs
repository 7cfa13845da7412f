//! `--group`: each distinct answer once, under the nodes that gave it.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use crate::protocol::ReplyStatus;
use crate::text::escape::{self, object};
use crate::text::{fold, units};

/// Of the distinct outputs that are held. Past it, they are printed and the groups begin anew.
pub const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub struct Groups {
    answers: HashMap<(ReplyStatus, Vec<u8>), Vec<String>>,
    bytes: usize,
}

impl Groups {
    pub fn add(&mut self, destination: &str, status: ReplyStatus, output: &[u8]) {
        let nodes = self.answers.entry((status, output.to_vec())).or_insert_with(|| {
            self.bytes += output.len();
            Vec::new()
        });
        nodes.push(destination.into());
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    /// Failures come last, and otherwise larger groups first, so that the odd answers end up nearest to the prompt.
    pub fn print(self, json: bool, folds: bool, to: &mut Vec<u8>) {
        let answers = self.answers.iter().filter(|((status, _), _)| *status != ReplyStatus::Unhandled);
        let answered: HashSet<_> = answers.flat_map(|(_, nodes)| nodes).collect();
        let mut groups = Vec::new();
        for ((status, output), nodes) in &self.answers {
            // The `NO_DATA` of an idle wait says nothing about a node that has also answered.
            let counts = |node: &&String| *status != ReplyStatus::Unhandled || !answered.contains(node);
            let nodes = sorted(nodes.iter().filter(counts).map(String::as_str));
            groups.extend((!nodes.is_empty()).then_some((nodes, *status, output)));
        }
        let rank = |nodes: &[&str], status| {
            (!matches!(status, ReplyStatus::Code(0) | ReplyStatus::Unhandled), Reverse(nodes.len()))
        };
        groups.sort_by(|a, b| (rank(&a.0, a.1), &a.0, a.2).cmp(&(rank(&b.0, b.1), &b.0, b.2)));
        for (nodes, status, output) in groups {
            if json {
                let mut line = object! { "destinations": nodes, "status": status.word(), "exit_code": status.code() };
                line.extend([escape::json_bytes("output", output)]);
                to.extend(escape::json_line(line).bytes());
                continue;
            }
            let code = status.code().filter(|code| *code != 0).map(|code| format!(" with status {code}"));
            let (count, word) = (units::counted(nodes.len(), "node"), status.word());
            to.extend(format!("== {count} {word}{}: {}\n", code.unwrap_or_default(), names(&nodes, folds)).bytes());
            // Only a heading begins at the margin.
            escape::block(output).lines().for_each(|line| to.extend(["  ", line, "\n"].concat().bytes()));
        }
    }
}

pub fn sorted<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    names.dedup();
    names
}

/// Written out, they are a value for `-D`.
pub fn names(sorted: &[&str], folds: bool) -> String {
    escape::line(if folds { fold::names(sorted) } else { sorted.join(",") })
}
