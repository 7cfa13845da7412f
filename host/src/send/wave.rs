//! Requests that go out together, and the collecting of their replies.

use std::collections::HashSet;

use tokio::time::Instant;

use super::Sender;
use super::report::Report;
use crate::broker::{Broker, Trouble};
use crate::clock;
use crate::exit::{Exit, OrExit, Outcome};
use crate::log::Throttle;
use crate::protocol::reply::{self, Reply, Request};
use crate::protocol::roll::{Node, Roll};
use crate::protocol::trust::Refusal;
use crate::protocol::wire::{self, Digest};

/// With fewer signatures than this to check, another thread costs more than it saves.
const SHARE_PER_THREAD: usize = 32;
/// Signatures checked as one. A larger batch is no faster, and one forgery spoils more of it.
const BATCH: usize = 512;
/// The most replies remembered in one run. Past it, further ones are refused.
const MAX_REPLIES: usize = 1 << 20;

pub struct Wave<'a> {
    sender: &'a Sender<'a>,
    patterns: Vec<&'a str>,
    rolls: Vec<Roll>,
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
        calls: impl IntoIterator<Item = (&'a str, Roll)>,
    ) -> Self {
        let (patterns, rolls) = calls.into_iter().unzip();
        Self { sender, patterns, rolls, requests: Vec::new(), seen, was_sent: false }
    }

    /// Ends when every node has answered, or `-t` after `start`.
    pub async fn run(&mut self, broker: &mut Broker, report: &mut Report, start: Instant) -> Outcome {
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
        let mut throttle = Throttle::default();
        let mut arrived = Vec::new();
        while self.waiting() > 0 {
            // While a slow reader holds up stdout, replies wait in the socket, and that is not their lateness.
            let writing = Instant::now();
            report.flush()?;
            deadline = deadline.map(|deadline| deadline + writing.elapsed());
            tokio::select! {
                biased;
                () = crate::sleep_until(deadline) => {
                    // Nobody is silent to one who cannot hear.
                    if !report.any_reply() {
                        broker.check_connected().or_failure()?;
                    }
                    break;
                }
                trouble = broker.trouble() => match trouble {
                    Trouble::Disconnected => report.was_disconnected = true,
                    Trouble::Other(_) => throttle.warn("server", trouble),
                    _ => return Err(Exit::Failure(format!("the request was sent, and its replies cannot be heard: {trouble}"))),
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
                        let roll = &mut self.rolls[*index];
                        let before = roll.waiting();
                        report.reply(&reply, roll.record(&reply), sent.elapsed());
                        report.answered += before - roll.waiting();
                        waiting -= before - roll.waiting();
                    }
                    Ok(_) => {}
                    Err(refusal) => throttle.refused("reply", &refusal),
                }
            }
            arrived.clear();
        }
        report.flush()
    }

    fn waiting(&self) -> usize {
        self.rolls.iter().map(Roll::waiting).sum()
    }

    /// Checks replies on every core, and keeps their order.
    fn check(&self, arrived: &[(usize, Vec<u8>)]) -> Vec<Result<Reply, Refusal>> {
        let config = self.sender.config;
        let trust = config.trust(clock::now_ns());
        let check = |share: &[(usize, Vec<u8>)]| -> Vec<_> {
            let all: Vec<_> = share.iter().map(|(index, bytes)| (&bytes[..], &self.requests[*index])).collect();
            all.chunks(BATCH).flat_map(|batch| Reply::check_all(batch, config.bound_replies, trust)).collect()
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

    fn first_time(&mut self, reply: Reply) -> Result<Reply, Refusal> {
        if self.seen.len() >= MAX_REPLIES {
            Err(Refusal::NotTheReply { peer: reply.peer, why: "this request has had too many replies" })
        } else if self.seen.insert(reply.digest) {
            Ok(reply)
        } else {
            Err(Refusal::Replay { peer: reply.peer })
        }
    }

    pub fn into_nodes(self) -> Vec<Node> {
        self.rolls.into_iter().flat_map(Roll::into_nodes).collect()
    }
}
