//! `-r`: who is asked, in which waves, and what the answers add up to.

use tokio::time::Instant;

use super::batch::Batch;
use super::printer::{Layout, ReplyPrinter};
use super::replies::Replies;
use super::sender::Sender;
use super::wave::Wave;
use crate::os::{CaughtSignal, Signals};
use crate::protocol::expected::{CountBy, Node, NodeStatus};
use crate::terminal::{Exit, OrExit, Outcome};

pub struct AskOptions {
    pub strict: bool,
    pub layout: Layout,
    pub batch: Option<Batch>,
}

impl Sender<'_> {
    pub async fn ask(&mut self, ask: AskOptions) -> Outcome {
        let AskOptions { strict, layout, batch } = ask;
        let count_by = if strict || layout.json || layout.group { CountBy::EachDestination } else { CountBy::EachLine };
        let (nodes, connected) = self.choose(count_by, batch.is_some()).await?;
        let mut broker = self.connect_unless(connected).await?;
        let mut signals = Signals::ending().or_failure()?;
        let mut printer = ReplyPrinter::new(layout, &self.message.verb, nodes.len());
        let pattern = self.message.choice.pattern().filter(|_| batch.is_none());
        let wave_size = batch.as_ref().map_or(nodes.len(), |batch| batch.size.of(nodes.len()));
        let mut unasked = nodes.as_slice();
        let mut asked: Vec<Node> = Vec::new();
        let (mut failures, mut start) = (0, self.started);
        let mut replies = Replies::new(&self.config, count_by, &self.message.verb);
        replies.is_chosen = self.message.choice.pattern().is_none();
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
            let now = &unasked[..wave_size.min(unasked.len())];
            let mut wave = Wave { sender: self, replies: &mut replies, pattern, nodes: now, was_sent: false };
            outcome = until_signal(&mut signals, wave.run(&mut broker, &mut printer, start)).await;
            if !wave.was_sent {
                break;
            }
            let done = replies.take_nodes();
            failures += done.iter().filter(|node| node.status != NodeStatus::Succeeded).count();
            unasked = &unasked[done.len()..];
            asked.extend(done);
        }
        conclude(outcome, printer, (&asked, unasked), strict, batch.is_some())
    }
}

/// Names the nodes that gave no answer, and gives the exit status.
pub(super) fn conclude(
    mut outcome: Outcome,
    printer: ReplyPrinter,
    (asked, unasked): (&[Node], &[Node]),
    strict: bool,
    is_rolling: bool,
) -> Outcome {
    let any_reply = printer.any_reply();
    // After an error in a plain request, a list of who stayed silent would only mislead.
    if !printer.is_cut_off && (is_rolling || any_reply || !matches!(outcome, Err(Exit::Failure(_)))) {
        outcome = outcome.and(printer.finish(asked, unasked, strict));
    }
    match outcome {
        Ok(()) if strict && asked.iter().any(|node| node.status != NodeStatus::Succeeded) => Err(Exit::Incomplete),
        Ok(()) if !any_reply => Err(Exit::Negative),
        outcome => outcome,
    }
}

pub(super) async fn until_signal(signals: &mut Signals, work: impl Future<Output = Outcome>) -> Outcome {
    tokio::select! {
        biased;
        CaughtSignal::End(signal) = signals.next() => Err(Exit::Signal(signal)),
        outcome = work => outcome,
    }
}
