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
}

impl Hold {
    pub fn new(looks: Arc<Looks>, connections: Publisher) -> Self {
        let asked = looks.ask(None);
        Self { looks, connections, asked, done: 0, catching_up: asked }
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

    pub fn has_stored(&self) -> bool {
        !self.looks.is_empty()
    }

    /// The next entry that was read. None also after the end of a look, which may let live messages go first.
    pub fn next_stored(&mut self) -> Option<(Vec<u8>, QueuePermit)> {
        match self.looks.pop()? {
            Read::Entry(bytes, permit) => return Some((bytes, permit)),
            Read::Done(look) => self.done = look,
        }
        None
    }
}
