//! How `policy run`, `test` and `inspect` word what they show.

use tracing::Level;

use crate::policy::{DecisionKind, Effects};
use crate::text::escape;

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
pub fn account(effects: &Effects) -> String {
    let mut text = String::new();
    for call_record in &effects.calls {
        for (level, line) in &call_record.lines {
            let mark =
                if *level == Level::INFO { String::new() } else { format!("[{}] ", level.as_str().to_lowercase()) };
            text += &field("log", [mark.as_bytes(), line].concat());
        }
        if call_record.dropped_bytes > 0 {
            text += &field("log", format!("({} more bytes were dropped)", call_record.dropped_bytes));
        }
        for denial in &call_record.denials {
            let remedy = denial
                .remedy
                .as_ref()
                .map(|line| format!("\nto allow it, add to the manifest: {}", escape::line(line)));
            text += &field("denied", escape::line(&denial.what) + &remedy.unwrap_or_default());
        }
        text.extend(call_record.backtrace.as_ref().map(|backtrace| field("backtrace", backtrace)));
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
