//! The log on stderr. Every line is escaped here, so no caller can forget to.

use std::fmt;
use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tracing::{Event, Level, Metadata, Subscriber, field::Field};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::os::{clock, lock};
use crate::text::escape;

/// The longest line, in characters.
const MAX_LINE: usize = 4096;

/// What a terminal shows below the log, such as a count of answers.
static STATUS: Mutex<String> = Mutex::new(String::new());
static WARNINGS: AtomicUsize = AtomicUsize::new(0);
const ERASE_LINE: &str = "\r\x1b[K";

pub fn init() {
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(EscapedLines));
}

struct EscapedLines;

impl<S: Subscriber> Layer<S> for EscapedLines {
    /// Only our own events: a library's may hold a URL with its password.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= Level::INFO && metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn max_level_hint(&self) -> Option<tracing::level_filters::LevelFilter> {
        Some(Level::INFO.into())
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        WARNINGS.fetch_add((*event.metadata().level() == Level::WARN).into(), Relaxed);
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| message = format!("{value:?}"));
        if message.len() > MAX_LINE {
            message = format!("{message:.MAX_LINE$}");
        }
        let line =
            format!("{} {:5} {}\n", clock::format(clock::now_ns()), event.metadata().level(), escape::line(message));
        let status = lock(&STATUS);
        note(&if status.is_empty() { line } else { format!("{ERASE_LINE}{line}{status}") });
    }
}

/// How many have been logged so far.
pub fn warnings() -> usize {
    WARNINGS.load(Relaxed)
}

/// Replaces the status line; an empty one removes it. Only for a terminal.
pub fn set_status(text: String) {
    let mut status = lock(&STATUS);
    if *status != text {
        note(&format!("{ERASE_LINE}{text}"));
        *status = text;
    }
}

/// Writes to stderr as it is, with no time or level. If that fails there is nobody left to tell.
pub fn note(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}
