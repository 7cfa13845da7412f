//! How `policy run`, `test` and `inspect` word what they show.

use std::path::PathBuf;

use tracing::Level;

use crate::manifest::Manifest;
use crate::policy::{DecisionKind, Effects, LocalRun};
use crate::sandbox::Remedy;
use crate::text::{encoding, escape};

/// In the words of the WIT and of a file of cases.
pub fn verdict_word(verdict: DecisionKind) -> &'static str {
    match verdict {
        DecisionKind::Accepted => "accept",
        DecisionKind::Skipped => "skip",
        DecisionKind::Refused => "refuse",
        DecisionKind::Busy | DecisionKind::Failed { .. } => "fail",
    }
}

/// Further lines are indented, so that a policy's text cannot pass for a field.
pub fn field(name: &str, value: impl AsRef<[u8]>) -> String {
    format!("{name}: {}\n", escape::block(value).trim_end().replace('\n', "\n  "))
}

/// The log lines, denials, commands, messages and backtrace.
pub fn account(effects: &Effects, local_run: &LocalRun) -> String {
    let mut text = String::new();
    for (policy, call) in &effects.calls {
        for (level, line) in &call.lines {
            let mark =
                if *level == Level::INFO { String::new() } else { format!("[{}] ", level.as_str().to_lowercase()) };
            text += &field("log", [mark.as_bytes(), line].concat());
        }
        if call.dropped_bytes > 0 {
            text += &field("log", format!("({} more bytes were dropped)", call.dropped_bytes));
        }
        for denial in &call.denials {
            let remedy = denial.remedy.as_ref().map(|remedy| advise(remedy, local_run.manifest_of(policy)));
            text += &field("denied", escape::line(&denial.what) + &remedy.unwrap_or_default());
        }
        text.extend(call.backtrace.as_ref().map(|backtrace| field("backtrace", backtrace)));
    }
    for (name, argv) in &effects.commands {
        text += &field("command", format!("{name}: {argv:?}"));
    }
    for message in &effects.sent {
        text += &field(
            "sent",
            [format!("{} to {}: ", message.verb, message.pattern).as_bytes(), &message.payload].concat(),
        );
    }
    text
}

/// TOML allows a table's header only once, so it is shown only if the manifest would load with it.
fn advise(Remedy { table, line }: &Remedy, manifest: Option<PathBuf>) -> String {
    let name = manifest.as_ref().map_or("a manifest".into(), |path| escape::line(path.display().to_string()));
    let takes_table = manifest.is_none_or(|path| {
        let text = encoding::decode(&std::fs::read(&path).unwrap_or_default());
        Manifest::parse(&path, format!("{text}{table}\n{line}").as_bytes()).is_ok()
    });
    let advice = match takes_table {
        true => format!("add this to the end of {name}:\n{table}\n{line}"),
        false => format!("set this under {table} in {name}:\n{line}"),
    };
    format!("\nto allow it, {}", advice.replace('\n', "\n  "))
}
