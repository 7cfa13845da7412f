//! Requests that go out together, and the wait for their replies.

use anyhow::Context;
use tokio::time::Instant;

use super::printer::ReplyPrinter;
use super::replies::Replies;
use super::sender::{AT_ONCE, Sender};
use crate::broker::{Broker, Inbox};
use crate::os::clock;
use crate::protocol::expected::Node;
use crate::protocol::{Request, reply, wire};
use crate::terminal::{OrExit, Outcome};

pub struct Wave<'a, 'r> {
    pub sender: &'a Sender<'a>,
    pub replies: &'a mut Replies<'r>,
    /// With none, each destination gets a request of its own.
    pub pattern: Option<&'a str>,
    pub nodes: &'a [Node],
    /// Whether requests may have gone out.
    pub was_sent: bool,
}

impl Wave<'_, '_> {
    /// Ends when every node has answered, or `-t` after `start`.
    pub async fn run(&mut self, broker: &mut Broker, printer: &mut ReplyPrinter, start: Instant) -> Outcome {
        let (mut inbox, sent) = self.send(broker, start).await?;
        let deadline = self.sender.timeout.map(|timeout| start + timeout);
        self.replies.wait((broker, &mut inbox), printer, sent, deadline).await?;
        // Nobody is silent to one who cannot hear.
        if printer.any_reply() {
            Ok(())
        } else {
            broker.check_connected().context("the request was sent, and its replies may have been missed").or_failure()
        }
    }

    /// Gives the subscriptions to the replies, and when the first request left.
    async fn send(&mut self, broker: &mut Broker, start: Instant) -> Outcome<(Inbox, Instant)> {
        let (sender, pattern) = (self.sender, self.pattern);
        let base = &sender.config.connection.subject;
        let calls: Vec<_> =
            self.nodes.chunk_by(|a, b| pattern.is_some() || a.destination() == b.destination()).collect();
        // A subscription for each of very many requests would cost more than hearing other askers' replies.
        let is_large = calls.len() > AT_ONCE;
        if is_large {
            sender.check_fits_all(broker, self.nodes)?;
        }
        let mut subscribed = None;
        for calls in calls.chunks(AT_ONCE) {
            let (time_ns, mut signed) = (clock::now_ns(), Vec::new());
            for nodes in calls {
                let mut message = match pattern {
                    Some(pattern) => sender.sign(pattern, time_ns, true),
                    None => sender.sign_for(&nodes[0], time_ns, true),
                };
                let digest = wire::digest(&message.bytes);
                message.reply_subject = Some(reply::subject(base, &digest));
                self.replies.expect(Request { digest, time_ns }, nodes.to_vec());
                signed.push(message);
            }
            if subscribed.is_none() {
                let own = signed.iter().filter_map(|message| message.reply_subject.clone());
                let subjects = if is_large { vec![format!("{base}.*")] } else { own.collect() };
                subscribed = Some((sender.subscribe(broker, start, subjects).await?, Instant::now()));
            }
            sender.deliver(broker, start, signed, &mut self.was_sent).await?;
        }
        Ok(subscribed.expect("a wave has a node"))
    }
}
