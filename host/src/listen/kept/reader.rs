//! `--since`: reading the kept messages in order, at the start, after each reconnect, and whenever one is sent.
//!
//! Such a listener takes a kept message only from the store, and its live copy just asks for a look. So the store
//! holds what the listener has no room for, and none is lost in a burst.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::broker::{Cursor, Publisher, ReadFrom};
use crate::listen::queue::{Queue, QueuePermit};
use crate::os::{clock, lock};

/// The store is read this often, or up to twice as seldom, in case a live copy was lost.
const LOOK_EVERY: Duration = Duration::from_secs(30);
/// After a start or a reconnect, the other servers of a cluster may not know our subscription at once.
const SECOND_LOOK_AFTER: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const CLOCK_STEP_NS: u64 = 1_000_000_000;
const TO_THE_END: u64 = u64::MAX;

/// Has the fleet's task catch up, and is told when it has.
pub type FleetRefresher = mpsc::Sender<oneshot::Sender<()>>;

pub enum Read {
    Entry(Vec<u8>, QueuePermit),
    /// A look has begun, or has gone on over a new connection.
    Begun {
        is_new_connection: bool,
    },
    /// The look with this number has given all that it was asked for, or has failed.
    Done {
        look: u64,
        has_failed: bool,
    },
}

/// What the intake and the reader tell each other.
#[derive(Default)]
pub struct Looks {
    /// The number of the last look that was asked for, and the sequence that the next must reach.
    asked: Mutex<(u64, u64)>,
    is_asked: Notify,
    /// The entries' permits bound it.
    read: Mutex<VecDeque<Read>>,
    pub has_read: Notify,
}

impl Looks {
    /// Asks for a look as far as `sequence`, or with None to the end. Gives the look's number.
    pub fn ask(&self, sequence: Option<u64>) -> u64 {
        let asked = &mut *lock(&self.asked);
        *asked = (asked.0 + 1, asked.1.max(sequence.unwrap_or(TO_THE_END)));
        self.is_asked.notify_one();
        asked.0
    }

    pub fn pop(&self) -> Option<Read> {
        lock(&self.read).pop_front()
    }

    pub fn is_empty(&self) -> bool {
        lock(&self.read).is_empty()
    }

    fn push(&self, read: Read) {
        lock(&self.read).push_back(read);
        self.has_read.notify_one();
    }
}

pub struct Reader {
    pub cursor: Cursor,
    pub looks: Arc<Looks>,
    pub queue: Arc<Queue>,
    pub connections: Publisher,
    pub fleet: Option<FleetRefresher>,
}

/// What a reader still has to do.
struct Due {
    /// The sequence to reach. With 0, it reads what any one server has.
    target: u64,
    /// A sender may have been revoked while this node was away.
    refreshes_fleet: bool,
    looks_again: bool,
}

const ON_NEW_CONNECTION: Due = Due { target: TO_THE_END, refreshes_fleet: true, looks_again: true };

impl Reader {
    pub async fn run_until(self, stop: CancellationToken) {
        tokio::select! {
            biased;
            () = stop.cancelled() => {}
            () = self.run() => {}
        }
    }

    async fn run(mut self) {
        let mut boot_time = clock::boot_time_ns();
        let (mut due, mut pause, mut fault) = (ON_NEW_CONNECTION, LOOK_EVERY, None);
        loop {
            let number = {
                let (number, sequence) = &mut *lock(&self.looks.asked);
                due.target = due.target.max(std::mem::take(sequence));
                *number
            };
            // What was refused by a wrong clock may count now, as on a host that has just learned the time.
            if std::mem::replace(&mut boot_time, clock::boot_time_ns()).abs_diff(boot_time) > CLOCK_STEP_NS {
                self.cursor.rewind();
            }
            self.looks.push(Read::Begun { is_new_connection: due.looks_again });
            match self.look(&mut due).await {
                Ok(()) => {
                    fault.take().inspect(|_| tracing::info!("the kept messages can be read again"));
                    pause = if std::mem::take(&mut due.looks_again) { SECOND_LOOK_AFTER } else { LOOK_EVERY };
                    due.target = 0;
                }
                Err(error) => {
                    pause = if fault.is_none() { FIRST_PAUSE } else { LOOK_EVERY.min(2 * pause) };
                    let text = format!("{error:#}");
                    if fault.as_ref() != Some(&text) {
                        tracing::warn!("cannot read the kept messages, and will try again: {text}");
                    }
                    fault = Some(text);
                }
            }
            self.looks.push(Read::Done { look: number, has_failed: fault.is_some() });
            tokio::select! {
                biased;
                () = self.connections.reconnected() => due = ON_NEW_CONNECTION,
                () = self.looks.is_asked.notified() => {}
                () = sleep(pause + clock::jitter(pause)) => {}
            }
        }
    }

    async fn look(&mut self, due: &mut Due) -> Result<()> {
        loop {
            let entries =
                self.cursor.next(if due.target == 0 { ReadFrom::AnyServer } else { ReadFrom::Leader }).await?;
            if self.connections.has_reconnected() {
                *due = ON_NEW_CONNECTION;
                self.looks.push(Read::Begun { is_new_connection: true });
            }
            if !entries.is_empty() && std::mem::take(&mut due.refreshes_fleet) {
                self.refresh_fleet().await;
            }
            let is_done = entries.is_empty() || (1..=self.cursor.position()).contains(&due.target);
            for entry in entries {
                let permit = self.queue.permit_later(entry.bytes.len()).await;
                self.looks.push(Read::Entry(entry.bytes.to_vec(), permit));
            }
            if is_done {
                return Ok(());
            }
        }
    }

    async fn refresh_fleet(&self) {
        let (done, refreshed) = oneshot::channel();
        if let Some(fleet) = &self.fleet
            && fleet.send(done).await.is_ok()
        {
            let _ = refreshed.await;
        }
    }
}
