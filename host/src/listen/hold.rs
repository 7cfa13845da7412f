//! `--since`: a live message waits for the kept ones that were sent before it, though not for long.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::kept::{Looks, Read};
use super::queue::QueuePermit;
use crate::broker::Publisher;

/// The longest wait for the catching up after a start or a reconnect.
const FOR_ALL: Duration = Duration::from_secs(10);
/// The longest wait for a kept message that has just been sent.
const FOR_ONE: Duration = Duration::from_secs(1);

/// The look at the store that a live message waits for, and until when.
pub type Held = (u64, Instant);

pub struct Hold {
    looks: Arc<Looks>,
    connections: Publisher,
    asked: u64,
    done: u64,
    /// The last look that catches up with all.
    catching_up: u64,
    /// Since when the reader has been behind the store, on this connection.
    behind_since: Option<Instant>,
}

impl Hold {
    pub fn new(looks: Arc<Looks>, connections: Publisher) -> Self {
        let asked = looks.ask(None);
        Self { looks, connections, asked, done: 0, catching_up: asked, behind_since: None }
    }

    /// For the live copy of a kept message.
    pub fn look_as_far_as(&mut self, sequence: u64) {
        self.asked = self.looks.ask(Some(sequence));
    }

    /// For a live message that has just come.
    pub fn hold(&mut self) -> Option<Held> {
        if self.connections.has_reconnected() {
            self.asked = self.looks.ask(None);
            self.catching_up = self.asked;
        }
        let longest = if self.catching_up > self.done { FOR_ALL } else { FOR_ONE };
        (self.asked > self.done).then(|| (self.asked, Instant::now() + longest))
    }

    /// None once the message may go on.
    pub fn until(&self, (look, until): Held) -> Option<Instant> {
        (look > self.done && Instant::now() < until).then_some(until)
    }

    /// It is added to `--since`, so that no message grows too old by waiting for this listener.
    pub fn time_behind(&self) -> Duration {
        self.behind_since.map(|since| since.elapsed()).unwrap_or_default()
    }

    pub fn has_stored(&self) -> bool {
        !self.looks.is_empty()
    }

    /// The next entry that was read. None also after the start or the end of a look, which may let live messages go first.
    pub fn next_stored(&mut self) -> Option<(Vec<u8>, QueuePermit)> {
        match self.looks.pop()? {
            Read::Entry(bytes, permit) => return Some((bytes, permit)),
            Read::Begun { is_new_connection } => {
                self.behind_since = self.behind_since.filter(|_| !is_new_connection).or_else(|| Some(Instant::now()));
            }
            Read::Done { look, has_failed } => {
                self.done = look;
                self.behind_since.take_if(|_| look == self.asked && !has_failed);
            }
        }
        None
    }
}
