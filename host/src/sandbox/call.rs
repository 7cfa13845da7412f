//! The call that an instance is in, which decides whether it may have an effect.

use std::sync::{Arc, Mutex};

use super::log::{InstanceLog, Remedy};
use super::wit::PolicyError;
use crate::os::lock;
use crate::text::escape;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// `check-settings`, at load.
    #[default]
    Checking,
    /// `matches`, out of turn.
    Previewing,
    Matching,
    Handling,
}

/// Shared by all capabilities of one instance.
#[derive(Clone, Default)]
pub struct CurrentCall {
    pub log: InstanceLog,
    phase: Arc<Mutex<Phase>>,
}

impl CurrentCall {
    pub fn phase(&self) -> Phase {
        *lock(&self.phase)
    }

    pub fn enter(&self, phase: Phase) {
        *lock(&self.phase) = phase;
    }

    /// Commands, HTTP and sending wait for `handle`.
    pub fn allow_effect(&self, what: impl FnOnce() -> String) -> Result<(), PolicyError> {
        match self.phase() {
            Phase::Handling => Ok(()),
            _ => Err(self.deny(format!("{}: that is allowed only during `handle`", what()), None)),
        }
    }

    /// Logs a denial, with the manifest's line that would allow it, and gives the policy's error.
    pub fn deny(&self, what: String, remedy: Option<Remedy>) -> PolicyError {
        PolicyError::Denied(self.log.deny(what, remedy))
    }
}

/// A string as TOML writes it, for the line that a denial suggests.
pub fn quoted(text: &str) -> String {
    escape::json(format!("{text:.4096}"))
}

/// A grant's list, with one more item.
pub fn with_item(grant: &str, items: impl IntoIterator<Item = impl ToString>, more: &str) -> Option<Remedy> {
    let items: Vec<_> =
        items.into_iter().map(|item| item.to_string()).chain([more.into()]).map(|item| quoted(&item)).collect();
    Remedy::grant(format!("{grant} = [{}]", items.join(", ")))
}
