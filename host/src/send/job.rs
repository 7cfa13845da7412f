//! Reading a job's replies from the store, and waiting for the rest.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::ask::{AskOptions, conclude, until_signal};
use super::printer::{Layout, ReplyPrinter};
use super::replies::Replies;
use crate::broker::{Broker, Cursor, Inbox, ReadFrom};
use crate::config::Config;
use crate::kept::KeptStore;
use crate::os::{Signals, clock};
use crate::protocol::expected::{self, CountBy, Node};
use crate::protocol::{Job, Request};
use crate::terminal::{Exit, OrExit, Outcome};

/// Replies are heard live. The store is read in between, ever more seldom, for those that were missed.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// How long such a read may go with no progress.
const READ_TIMEOUT: Duration = Duration::from_secs(3);
/// Stored replies that are checked together.
const CHECK_AT_ONCE: usize = 1024;

/// A connection, its subscription to the job's replies, and when to stop waiting.
pub type Waiting<'a> = (&'a mut Broker, Inbox, Option<Instant>);

pub struct JobReader<'a> {
    pub config: &'a Config,
    pub store: &'a KeptStore,
    pub job: &'a Job,
}

impl<'a> JobReader<'a> {
    /// Prints and exits as `-r` does.
    pub async fn follow(&self, ask: AskOptions, waiting: Option<Waiting<'_>>) -> Outcome {
        let (mut replies, mut printer) = self.expect(ask.layout);
        let (mut signals, mut cursor) = (Signals::ending().or_failure()?, self.store.replies(self.job.id));
        let following = async {
            let Some((broker, mut inbox, deadline)) = waiting else {
                return read(&mut cursor, &mut replies, &mut printer, Duration::MAX).await?.or_failure();
            };
            let (mut pause, expires_ns) = (FIRST_PAUSE, self.job.parts().0.expires_ns);
            let mut is_open = clock::now_ns() < expires_ns;
            loop {
                let stored = read(&mut cursor, &mut replies, &mut printer, READ_TIMEOUT).await?;
                if replies.waiting() == 0 {
                    return Ok(());
                }
                if is_open && expires_ns <= clock::now_ns() {
                    is_open = false;
                    tracing::info!("the job has expired, so no node starts it any more. One may still be at work");
                }
                if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                    // The store has what a lost connection missed.
                    printer.was_disconnected = false;
                    return stored.or_failure();
                }
                let until = deadline.into_iter().chain([Instant::now() + pause]).min();
                replies.wait((broker, &mut inbox), &mut printer, Instant::now(), until).await?;
                pause = LONGEST_PAUSE.min(2 * pause);
            }
        };
        let outcome = until_signal(&mut signals, following).await;
        if matches!(outcome, Err(Exit::Signal(_))) && !printer.is_cut_off {
            tracing::info!("the job goes on: see `remaphorectl job show {0}`, or `job cancel {0}`", self.job.id);
        }
        conclude(outcome, printer, (&replies.take_nodes(), &[]), ask.strict, false)
    }

    /// Each node, with its status by the replies that are stored.
    pub async fn nodes(&self) -> Outcome<Vec<Node>> {
        let (mut replies, mut printer) = self.expect(Layout { json: false, group: false });
        printer.is_mute = true;
        read(&mut self.store.replies(self.job.id), &mut replies, &mut printer, Duration::MAX).await?.or_failure()?;
        Ok(replies.take_nodes())
    }

    fn expect(&self, layout: Layout) -> (Replies<'a>, ReplyPrinter) {
        let (body, mut names) = (self.job.parts().1, HashSet::new());
        let ordered: Vec<_> = self.job.names().filter(|name| names.insert(*name)).collect();
        let lines = self.config.peers.lines().iter().filter(|peer| names.contains(&*peer.destination));
        let known = expected::nodes(lines.map(|peer| (peer, false)), CountBy::EachDestination);
        let known: HashMap<_, _> = known.iter().map(|node| (node.destination(), node)).collect();
        let mut replies = Replies::new(self.config, CountBy::EachDestination, body.verb);
        replies.is_job = true;
        for name in &ordered {
            let node = known.get(name).map_or_else(|| Node::unknown(name), |&node| node.clone());
            replies.expect(Request { digest: self.job.round(name).request, time_ns: body.time_ns }, vec![node]);
        }
        (replies, ReplyPrinter::new(layout, body.verb, ordered.len()))
    }
}

/// Reads to the end. The inner error is the store's.
async fn read(
    cursor: &mut Cursor,
    replies: &mut Replies<'_>,
    printer: &mut ReplyPrinter,
    patience: Duration,
) -> Outcome<Result<(), String>> {
    let mut unchecked = 0;
    loop {
        let entries = match timeout(patience, cursor.next(ReadFrom::Leader)).await {
            Ok(entries) => entries.map_err(|error| format!("{error:#}")),
            Err(_) => Err("JetStream did not answer in time".into()),
        };
        for entry in entries.iter().flatten() {
            replies.offer("", &entry.bytes);
            unchecked += 1 + entry.bytes.len() / 4096;
        }
        let is_last = !entries.as_ref().is_ok_and(|entries| !entries.is_empty());
        if is_last || unchecked >= CHECK_AT_ONCE {
            unchecked = 0;
            replies.count(printer, Instant::now());
            printer.flush()?;
        }
        if is_last {
            return Ok(entries.map(drop).map_err(|cause| format!("cannot read the stored replies: {cause}")));
        }
    }
}
