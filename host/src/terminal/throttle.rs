//! Keeping others from flooding the log.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::Refusal;

/// Warnings that others can cause at will: a few of each kind are logged, and the rest counted.
#[derive(Default)]
pub struct LogThrottle {
    /// For each kind, the lines logged and the messages held back.
    counts: BTreeMap<&'static str, (u64, u64)>,
    since: Option<Instant>,
    holding: bool,
}

impl LogThrottle {
    const LINES: u64 = 20;
    const PERIOD: Duration = Duration::from_secs(5);

    pub fn warn(&mut self, kind: &'static str, line: impl Display) {
        self.warn_of_many(kind, 1, line);
    }

    pub fn warn_of_many(&mut self, kind: &'static str, messages: u64, line: impl Display) {
        let now = Instant::now();
        if self.since.is_none_or(|since| now >= since + Self::PERIOD) {
            self.flush();
            self.since = Some(now);
        }
        let (logged, held) = self.counts.entry(kind).or_default();
        if *logged < Self::LINES {
            *logged += 1;
            tracing::warn!("{line}");
        } else {
            *held += messages;
            self.holding = true;
        }
    }

    pub fn refused(&mut self, what: &str, refusal: &Refusal) {
        match refusal.peer() {
            Some(peer) => {
                self.warn(refusal.kind(), format_args!("refused a {what} from {}: {refusal}", peer.destination))
            }
            None => self.warn(refusal.kind(), format_args!("refused a {what}: {refusal}")),
        }
    }

    /// When [`Self::flush`] is next needed.
    pub fn due(&self) -> Option<Instant> {
        self.since.filter(|_| self.holding).map(|since| since + Self::PERIOD)
    }

    /// Logs how many lines were held back.
    pub fn flush(&mut self) {
        for (kind, (_, held)) in std::mem::take(&mut self.counts) {
            if held > 0 {
                tracing::warn!("{held} more messages were not logged one by one: {kind}");
            }
        }
        (self.since, self.holding) = (None, false);
    }
}

impl Drop for LogThrottle {
    fn drop(&mut self) {
        self.flush();
    }
}
