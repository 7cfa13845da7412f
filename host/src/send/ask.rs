//! `-r`: who is asked, in which waves, and what the answers add up to.

use std::borrow::Cow;
use std::collections::HashSet;
use std::str::FromStr;
use std::time::Duration;

use tokio::time::Instant;

use super::printer::ReplyPrinter;
use super::sender::Sender;
use super::wave::Wave;
use crate::fleet;
use crate::os::{CaughtSignal, Signals};
use crate::protocol::expected::{CountBy, ExpectedNodes, Node, NodeStatus};
use crate::protocol::{expected, wire};
use crate::terminal::{Exit, OrExit, Outcome};

pub struct AskOptions {
    pub strict: bool,
    pub json: bool,
    pub batch: Option<Batch>,
}

pub struct Batch {
    pub size: BatchSize,
    pub max_failures: usize,
    pub wait: Duration,
}

#[derive(Clone, Copy)]
pub enum BatchSize {
    Nodes(usize),
    Percent(usize),
}

impl BatchSize {
    /// A share is rounded down, but never to nothing.
    fn of(self, nodes: usize) -> usize {
        match self {
            Self::Nodes(size) => size,
            Self::Percent(percent) => (nodes * percent / 100).max(1),
        }
    }
}

impl FromStr for BatchSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text.strip_suffix('%').map(str::parse), text.parse()) {
            (Some(Ok(percent @ 1..=100)), _) => Ok(Self::Percent(percent)),
            (None, Ok(nodes @ 1..)) => Ok(Self::Nodes(nodes)),
            _ => Err("write a number of nodes from 1, or a share from 1% to 100%"),
        }
    }
}

impl Sender<'_> {
    pub async fn ask(&mut self, ask: AskOptions) -> Outcome {
        let AskOptions { strict, json, batch } = ask;
        let mut connected = None;
        if let Some(pin) = &self.config.fleet {
            let broker = connected.insert(self.connect().await?);
            // A store that does not answer must leave time for the replies.
            let deadline = self.timeout.map(|timeout| self.started + timeout / 2);
            self.config = Cow::Owned(fleet::with_members(&self.config, pin, broker, deadline).await.or_failure()?);
            broker.refresh();
        }
        let pattern = self.message.pattern.as_str();
        let count_by = if strict || json { CountBy::EachDestination } else { CountBy::EachLine };
        let nodes = expected::select(&self.config.peers, pattern, count_by);
        if nodes.is_empty() {
            return Err(Exit::Failure(format!(
                "no peer in {}{} matches `{pattern}`, so nobody's reply would count",
                self.config.path.display(),
                if connected.is_some() { ", and no listening member of the fleet," } else { "" }
            )));
        }
        if batch.is_some() {
            nodes.iter().try_for_each(|node| wire::check_name("destination", node.destination())).or_failure()?;
        }
        let mut broker = match connected {
            Some(broker) => broker,
            None => self.connect().await?,
        };
        let mut signals = Signals::ending().or_failure()?;
        let mut printer = ReplyPrinter::new(json, nodes.len());
        let wave_size = batch.as_ref().map_or(nodes.len(), |batch| batch.size.of(nodes.len()));
        let mut unasked = nodes.as_slice();
        let mut asked: Vec<Node> = Vec::new();
        let (mut failures, mut start) = (0, self.started);
        let mut seen = HashSet::new();
        let mut outcome = Ok(());
        while outcome.is_ok() && !unasked.is_empty() {
            if let Some(batch) = batch.as_ref().filter(|_| !asked.is_empty()) {
                if failures > batch.max_failures {
                    break;
                }
                outcome = until_signal(&mut signals, async {
                    tokio::time::sleep(batch.wait).await;
                    // A message that waited for a server would go out stale, or amid a later wave.
                    broker.reach(self.give_up(Instant::now())).await.or_failure()
                })
                .await;
                start = Instant::now();
                if outcome.is_err() {
                    break;
                }
            }
            let (now, later) = unasked.split_at(wave_size.min(unasked.len()));
            let expected = |nodes: &[Node]| ExpectedNodes::new(nodes.to_vec(), count_by, &self.message.verb);
            let mut wave = match batch {
                Some(_) => {
                    Wave::new(self, &mut seen, now.chunks(1).map(|node| (node[0].destination(), expected(node))))
                }
                None => Wave::new(self, &mut seen, [(pattern, expected(now))]),
            };
            outcome = until_signal(&mut signals, wave.run(&mut broker, &mut printer, start)).await;
            if !wave.was_sent {
                break;
            }
            unasked = later;
            let done = wave.into_nodes();
            failures += done.iter().filter(|node| node.status != NodeStatus::Succeeded).count();
            asked.extend(done);
        }
        let any_reply = printer.any_reply();
        // After an error in a plain request, a list of who stayed silent would only mislead.
        if !printer.is_cut_off && (batch.is_some() || any_reply || !matches!(outcome, Err(Exit::Failure(_)))) {
            outcome = outcome.and(printer.finish(&asked, unasked, strict));
        }
        match outcome {
            Ok(()) if strict && failures > 0 => Err(Exit::Incomplete),
            Ok(()) if !any_reply => Err(Exit::Negative),
            outcome => outcome,
        }
    }
}

async fn until_signal(signals: &mut Signals, work: impl Future<Output = Outcome>) -> Outcome {
    tokio::select! {
        biased;
        CaughtSignal::End(signal) = signals.next() => Err(Exit::Signal(signal)),
        outcome = work => outcome,
    }
}
