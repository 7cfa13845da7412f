//! One loaded policy or guard.

use std::path::PathBuf;
use std::sync::Arc;

use super::order::{ArrivalOrder, Ticket};
use crate::manifest::PolicyLock;
use crate::protocol::Verbs;
use crate::sandbox::Guest;

#[derive(Clone)]
pub struct Policy {
    pub name: String,
    pub sha256: String,
    /// None for a bare module.
    pub manifest: Option<PathBuf>,
    pub lock: Option<PolicyLock>,
    /// Whether its manifest was found in a folder, so that deleting it removes the policy.
    pub(super) is_listed: bool,
    pub(super) verbs: Option<Verbs>,
    /// Its own guards, as places in [`Chain::guards`].
    pub(super) guards: Vec<usize>,
    /// It outlives a reload, so that messages of earlier loads count towards the concurrency.
    pub(super) order: ArrivalOrder,
    pub(super) concurrency: usize,
    pub(super) keeps_state: bool,
    pub(super) guest: Arc<Guest>,
}

impl Policy {
    pub(super) fn fits(&self, verb: &str) -> bool {
        self.verbs.as_ref().is_none_or(|verbs| verbs.allow(verb))
    }

    /// Only one message at a time keeps an order. Otherwise a message joins when it gets here.
    pub(super) fn ticket_on_arrival(&self) -> Option<Ticket> {
        (self.concurrency == 1).then(|| self.ticket())
    }

    pub(super) fn ticket(&self) -> Ticket {
        self.order.join(self.concurrency)
    }
}
