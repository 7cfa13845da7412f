//! Requests that go out together, and the collecting of their replies.

use std::collections::HashSet;

use tokio::time::Instant;

use super::printer::ReplyPrinter;
use super::sender::Sender;
use crate::broker::{Broker, BrokerError};
use crate::os::{clock, sleep_until};
use crate::protocol::expected::{ExpectedNodes, Node};
use crate::protocol::{Digest, Refusal, Request, VerifiedReply, reply, wire};
use crate::terminal::{Exit, LogThrottle, OrExit, Outcome};

/// With fewer signatures than this to check, another thread costs more than it saves.
const SHARE_PER_THREAD: usize = 32;
/// Signatures checked as one. A larger batch is no faster, and one forgery spoils more of it.
const BATCH: usize = 512;
/// The most replies remembered in one run. Past it, further ones are refused.
const MAX_REPLIES: usize = 1 << 20;

pub struct Wave<'a> {
    sender: &'a Sender<'a>,
    patterns: Vec<&'a str>,
    expected_nodes: Vec<ExpectedNodes>,
    requests: Vec<Request>,
    /// Shared by all waves: a reply of the original's is bound to no request, so it would fit a later one.
    seen: &'a mut HashSet<Digest>,
    /// Whether the requests may have gone out.
    pub was_sent: bool,
}

impl<'a> Wave<'a> {
    pub fn new(
        sender: &'a Sender<'a>,
        seen: &'a mut HashSet<Digest>,
        calls: impl IntoIterator<Item = (&'a str, ExpectedNodes)>,
    ) -> Self {
        let (patterns, expected_nodes) = calls.into_iter().unzip();
        Self { sender, patterns, expected_nodes, requests: Vec::new(), seen, was_sent: false }
    }

    /// Ends when every node has answered, or `-t` after `start`.
    pub async fn run(&mut self, broker: &mut Broker, printer: &mut ReplyPrinter, start: Instant) -> Outcome {
        let time_ns = clock::now_ns();
        let signed: Vec<_> = self.patterns.iter().map(|pattern| self.sender.sign(pattern, time_ns, true)).collect();
        self.requests = signed.iter().map(|bytes| Request { digest: wire::digest(bytes), time_ns }).collect();
        let base = &self.sender.config.connection.subject;
        let subjects: Vec<_> = self.requests.iter().map(|request| reply::subject(base, &request.digest)).collect();
        let mut inbox = self.sender.subscribe(broker, start, subjects.clone()).await?;
        let sent = Instant::now();
        self.sender
            .deliver(
                broker,
                start,
                signed.into_iter().zip(subjects.into_iter().map(Some)).collect(),
                &mut self.was_sent,
            )
            .await?;
        let mut deadline = self.sender.timeout.map(|timeout| start + timeout);
        let mut throttle = LogThrottle::default();
        let mut arrived = Vec::new();
        while self.waiting() > 0 {
            // While a slow reader holds up stdout, replies wait in the socket, and that is not their lateness.
            let writing = Instant::now();
            printer.flush()?;
            deadline = deadline.map(|deadline| deadline + writing.elapsed());
            tokio::select! {
                biased;
                () = sleep_until(deadline) => {
                    // Nobody is silent to one who cannot hear.
                    if !printer.any_reply() {
                        broker.check_connected().or_failure()?;
                    }
                    break;
                }
                error = broker.next_error() => match error {
                    BrokerError::Disconnected => printer.was_disconnected = true,
                    BrokerError::Other(_) => throttle.warn("server", error),
                    _ => return Err(Exit::Failure(format!("the request was sent, and its replies cannot be heard: {error}"))),
                },
                lost = inbox.drain(|index, bytes| arrived.push((index, bytes.to_vec()))) => {
                    if lost > 0 {
                        let line = format_args!("dropped {lost} messages that came faster than they could be read");
                        throttle.warn_of_many("overflow", lost, line);
                    }
                }
            }
            // A stream that stores the request acknowledges it on the same subject, in JSON.
            arrived.retain(|(_, bytes)| !bytes.starts_with(b"{"));
            let mut waiting = self.waiting();
            for ((index, _), checked) in arrived.iter().zip(self.check(&arrived)) {
                match checked.and_then(|reply| self.first_time(reply)) {
                    Ok(reply) if waiting > 0 => {
                        let expected = &mut self.expected_nodes[*index];
                        let before = expected.waiting();
                        printer.reply(&reply, expected.record(&reply), sent.elapsed());
                        printer.answered += before - expected.waiting();
                        waiting -= before - expected.waiting();
                    }
                    Ok(_) => {}
                    Err(refusal) => throttle.refused("reply", &refusal),
                }
            }
            arrived.clear();
        }
        printer.flush()
    }

    fn waiting(&self) -> usize {
        self.expected_nodes.iter().map(ExpectedNodes::waiting).sum()
    }

    /// Checks replies on every core, and keeps their order.
    fn check(&self, arrived: &[(usize, Vec<u8>)]) -> Vec<Result<VerifiedReply, Refusal>> {
        let config = &self.sender.config;
        let trust = config.trust(clock::now_ns());
        let check = |share: &[(usize, Vec<u8>)]| -> Vec<_> {
            let all: Vec<_> = share.iter().map(|(index, bytes)| (&bytes[..], &self.requests[*index])).collect();
            all.chunks(BATCH).flat_map(|batch| VerifiedReply::check_all(batch, config.bound_replies, trust)).collect()
        };
        if arrived.len() < 2 * SHARE_PER_THREAD {
            return check(arrived);
        }
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            let shares = arrived.chunks(arrived.len().div_ceil(threads).max(SHARE_PER_THREAD));
            let started: Vec<_> = shares
                .map(|share| (share, std::thread::Builder::new().spawn_scoped(scope, move || check(share))))
                .collect();
            let joined = started.into_iter().map(|(share, thread)| {
                thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| check(share))
            });
            joined.flatten().collect()
        })
    }

    fn first_time(&mut self, reply: VerifiedReply) -> Result<VerifiedReply, Refusal> {
        if self.seen.len() >= MAX_REPLIES {
            Err(Refusal::NotTheReply { peer: reply.peer, why: "this request has had too many replies" })
        } else if self.seen.insert(reply.digest) {
            Ok(reply)
        } else {
            Err(Refusal::Replay { peer: reply.peer })
        }
    }

    pub fn into_nodes(self) -> Vec<Node> {
        self.expected_nodes.into_iter().flat_map(ExpectedNodes::into_nodes).collect()
    }
}
