//! `fleet status`: each member, in its own signed word.

use std::time::Duration;

use clap::Args;
use serde_json::Value;

use super::accept::labels_json;
use super::session::Session;
use crate::config::Config;
use crate::fleet::words::{self, Asking, NodeWords, Standing};
use crate::os::clock;
use crate::protocol::Verbs;
use crate::protocol::fleet::{Header, HeldRevision, Word};
use crate::terminal::{OrExit, Outcome, output};
use crate::text::escape::{self, object};
use crate::text::units::{self, counted};

/// For a node's other listeners to answer too.
const LINGER: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Status {
    /// How long to wait for the nodes
    #[arg(short = 't', value_name = "DURATION", default_value = "3s", value_parser = units::duration)]
    timeout: Duration,
    /// Print a line of JSON for each member that listens
    #[arg(long)]
    json: bool,
}

impl Status {
    pub async fn run(self, config: &Config) -> Outcome {
        let Session { mut broker, live, .. } = Session::open(config, None).await?;
        let asking = Asking { before: None, retry: false, timeout: self.timeout, linger: LINGER };
        let nodes = words::ask(&mut broker, config, &live, asking).await.or_failure()?;
        if self.json {
            return output::print(nodes.iter().map(|node| json(node, &live)).collect::<String>());
        }
        let header @ Header { fleet, number, .. } = live.revision().header();
        let tense = if live.has_expired(clock::now_ns()) { "expired" } else { "expires" };
        let expiry = header.expires_ns().map(|expiry| format!(", which {tense} at {}", clock::format(expiry)));
        let up = nodes.iter().filter(|node| !node.words.is_empty()).count();
        let mut text = format!("{fleet} is at revision {number}{}. ", expiry.unwrap_or_default());
        text += &format!("Up: {up} of {}.\n", counted(nodes.len(), "node"));
        let rows: Vec<_> = nodes.iter().map(row).collect();
        let heading = ["NODE", "VERSION", "REVISION", "LABELS", "VERBS", "POLICIES"].map(String::from);
        let width =
            |column: usize| rows.iter().chain([&heading]).map(|row| row[column].len()).max().unwrap_or(0).min(40);
        let widths: [usize; 6] = std::array::from_fn(width);
        let line = |row: &[String; 6]| {
            let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            escape::line(cells.trim_end()) + "\n"
        };
        text.extend((!rows.is_empty()).then(|| line(&heading)));
        for (node, row) in nodes.iter().zip(&rows) {
            text += &line(row);
            text.extend(problem(node, &live).map(|problem| format!("  {}\n", escape::line(problem))));
        }
        output::print(text)
    }
}

/// The listener that speaks for a node: one with `--deployed`, and of those the furthest behind.
fn main_word<'a>(node: &'a NodeWords<'_>) -> Option<&'a Word> {
    node.words.iter().min_by_key(|word| (!word.deployed, word.number))
}

fn problem(node: &NodeWords<'_>, live: &HeldRevision) -> Option<String> {
    match node.standing(live) {
        Standing::Pending(why) | Standing::Failed(why) => Some(why),
        Standing::Holds | Standing::Silent => None,
    }
}

fn verbs(node: &NodeWords<'_>) -> Verbs {
    Verbs::union(node.words.iter().map(|word| &word.verbs))
}

fn row(node: &NodeWords<'_>) -> [String; 6] {
    let policies = node.words.iter().flat_map(|word| &word.policies).map(|policy| policy.name.as_str());
    let word = main_word(node);
    let cells = [
        node.member.name.clone(),
        word.map_or("silent".into(), |word| word.version.clone()),
        word.map(|word| word.number.to_string()).unwrap_or_default(),
        node.member.labels.to_string(),
        verbs(node).0.join(","),
        policies.collect::<Vec<_>>().join(","),
    ];
    cells.map(|cell| if cell.is_empty() { "-".into() } else { cell })
}

fn json(node: &NodeWords<'_>, live: &HeldRevision) -> String {
    let (member, word) = (node.member, main_word(node));
    let status = match node.standing(live) {
        Standing::Holds => "ok",
        Standing::Pending(_) => "pending",
        Standing::Failed(_) => "failed",
        Standing::Silent => "silent",
    };
    let policies: Vec<_> = node.words.iter().flat_map(|word| &word.policies).collect();
    let refused: Vec<_> = node.words.iter().flat_map(|word| &word.refused).collect();
    escape::json_line(object! {
        "destination": member.name, "key": member.key.as_str(), "labels": Value::Object(labels_json(&member.labels)),
        "status": status, "reason": problem(node, live), "version": word.map(|word| &word.version),
        "revision": word.map(|word| word.number), "hash": word.map(|word| word.hash),
        "expired": live.has_expired(clock::now_ns()), "deployed": word.map(|word| word.deployed), "verbs": verbs(node), "policies": policies, "refused": refused,
    })
}
