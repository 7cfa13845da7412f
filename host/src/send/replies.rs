//! Checking the replies and notices that arrive, and crediting them to the nodes that were asked.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::printer::ReplyPrinter;
use crate::broker::{Broker, BrokerError, Inbox};
use crate::config::Config;
use crate::os::{clock, sleep_until};
use crate::protocol::expected::{CountBy, ExpectedNodes, Node};
use crate::protocol::{Digest, Peer, Refusal, Request, VerifiedNotice, VerifiedReply, notice, reply, wire};
use crate::terminal::{Exit, LogThrottle, Outcome};

/// With fewer signatures than this to check, another thread costs more than it saves.
const SHARE_PER_THREAD: usize = 32;
/// Signatures checked as one. A larger batch is no faster, and one forgery spoils more of it.
const BATCH: usize = 512;
/// The most replies and notices remembered in one run. Past it, further ones are refused.
const MAX_REPLIES: usize = 1 << 20;
/// Notices are told this long after the first, so that one line names many nodes, and none that answers at once.
const GATHER_NOTICES: Duration = Duration::from_millis(250);

/// The place of a request, and what came for it.
type Arrived = (usize, Vec<u8>);

pub struct Replies<'a> {
    throttle: LogThrottle,
    config: &'a Config,
    count_by: CountBy,
    verb: &'a str,
    /// A job's replies may come twice, live and from the store, and all count, however late.
    pub is_job: bool,
    /// Whether nodes may have been left out on purpose.
    pub is_chosen: bool,
    requests: Vec<Request>,
    expected: Vec<ExpectedNodes>,
    places: HashMap<Digest, usize>,
    waiting: usize,
    replies: Vec<Arrived>,
    notices: Vec<Arrived>,
    notices_due: Option<Instant>,
    /// Kept from wave to wave: a reply of the original's is bound to no request, so it would fit a later one.
    seen: HashSet<Digest>,
}

impl<'a> Replies<'a> {
    pub fn new(config: &'a Config, count_by: CountBy, verb: &'a str) -> Self {
        Self {
            throttle: LogThrottle::default(),
            config,
            count_by,
            verb,
            is_job: false,
            is_chosen: false,
            requests: Vec::new(),
            expected: Vec::new(),
            places: HashMap::new(),
            waiting: 0,
            replies: Vec::new(),
            notices: Vec::new(),
            notices_due: None,
            seen: HashSet::new(),
        }
    }

    pub fn expect(&mut self, request: Request, nodes: Vec<Node>) {
        self.waiting += nodes.len();
        self.places.insert(request.digest, self.requests.len());
        self.requests.push(request);
        self.expected.push(ExpectedNodes::new(nodes, self.count_by, self.verb));
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// A job's replies share one subject, and any other's have their request's.
    pub fn offer(&mut self, subject: &str, bytes: &[u8]) {
        let request = match self.is_job {
            true if self.seen.contains(&wire::digest(bytes)) => None,
            true => reply::binding(bytes).or_else(|| notice::binding(bytes)),
            false => reply::request_of(subject),
        };
        match request.and_then(|request| self.places.get(&request)) {
            Some(&place) if notice::is_notice(bytes) => self.notices.push((place, bytes.to_vec())),
            // A stream that stores the request acknowledges it on the same subject, in JSON.
            Some(&place) if !bytes.starts_with(b"{") => self.replies.push((place, bytes.to_vec())),
            _ => {}
        }
    }

    /// Takes replies as they come, until every node has answered or `deadline` has passed. `sent` is when they were asked.
    pub async fn wait(
        &mut self,
        (broker, inbox): (&mut Broker, &mut Inbox),
        printer: &mut ReplyPrinter,
        sent: Instant,
        mut deadline: Option<Instant>,
    ) -> Outcome {
        while self.waiting > 0 {
            // While a slow reader holds up stdout, replies wait in the socket, and that is not their lateness.
            let writing = Instant::now();
            printer.flush()?;
            deadline = deadline.map(|deadline| deadline + writing.elapsed());
            tokio::select! {
                biased;
                () = sleep_until(deadline) => break,
                () = sleep_until(self.notices_due) => {
                    self.notices_due = None;
                    printer.notices_so_far(self.expected.iter().flat_map(ExpectedNodes::nodes));
                }
                error = broker.next_error() => match error {
                    BrokerError::Disconnected => printer.was_disconnected = true,
                    BrokerError::Other(_) => self.throttle.warn("server", error),
                    _ => return Err(Exit::Failure(format!("the request was sent, and its replies cannot be heard: {error}"))),
                },
                lost = inbox.drain(|arrival| self.offer(arrival.subject, arrival.bytes)) => if lost > 0 {
                    let line = format_args!("dropped {lost} messages that came faster than they could be read");
                    self.throttle.warn_of_many("overflow", lost, line);
                }
            }
            self.count(printer, sent);
        }
        printer.flush()
    }

    /// Checks and prints what was offered.
    pub fn count(&mut self, printer: &mut ReplyPrinter, sent: Instant) {
        let (replies, notices) = (std::mem::take(&mut self.replies), std::mem::take(&mut self.notices));
        let (config, requests) = (self.config, &self.requests);
        let trust = config.trust(clock::now_ns());
        let checked_replies = on_every_core(&replies, |share| {
            let all: Vec<_> = share.iter().map(|(place, bytes)| (&bytes[..], &requests[*place])).collect();
            all.chunks(BATCH).flat_map(|batch| VerifiedReply::check_all(batch, config.bound_replies, trust)).collect()
        });
        let checked_notices = on_every_core(&notices, |share| {
            let check = |(place, bytes): &Arrived| VerifiedNotice::check(bytes, &requests[*place].digest, trust.peers);
            share.iter().map(check).collect()
        });
        for ((place, _), checked) in replies.iter().zip(checked_replies) {
            match checked.and_then(|reply| self.first_time(&reply.peer, reply.digest).map(|()| reply)) {
                Ok(reply) if self.waiting > 0 || self.is_job => {
                    let expected = &mut self.expected[*place];
                    let before = expected.waiting();
                    let by_its_clock =
                        Duration::from_nanos(reply.time_ns.saturating_sub(self.requests[*place].time_ns));
                    let elapsed = if self.is_job { by_its_clock } else { sent.elapsed() };
                    let node = expected.record(&reply);
                    if node.is_none() && self.is_chosen {
                        let line = format_args!(
                            "{} has acted on another node's request, as an older listener with -d does",
                            reply.peer.destination
                        );
                        self.throttle.warn("unchosen", line);
                    }
                    printer.reply(&reply, node, elapsed);
                    printer.answered += before - expected.waiting();
                    self.waiting -= before - expected.waiting();
                }
                Ok(_) => {}
                Err(Refusal::Replay { .. }) if self.is_job => {}
                Err(refusal) => self.throttle.refused("reply", &refusal),
            }
        }
        for ((place, _), checked) in notices.iter().zip(checked_notices) {
            match checked.and_then(|notice| self.first_time(&notice.peer, notice.digest).map(|()| notice)) {
                Ok(notice) => {
                    self.expected[*place].note(&notice);
                    self.notices_due.get_or_insert_with(|| Instant::now() + GATHER_NOTICES);
                }
                Err(Refusal::Replay { .. }) if self.is_job => {}
                Err(refusal) => self.throttle.refused("notice", &refusal),
            }
        }
    }

    fn first_time(&mut self, peer: &Arc<Peer>, digest: Digest) -> Result<(), Refusal> {
        if self.seen.len() >= MAX_REPLIES {
            Err(Refusal::NotTheReply { peer: peer.clone(), why: "this request has had too many replies" })
        } else if self.seen.insert(digest) {
            Ok(())
        } else {
            Err(Refusal::Replay { peer: peer.clone() })
        }
    }

    /// Ends a wave.
    pub fn take_nodes(&mut self) -> Vec<Node> {
        self.requests.clear();
        self.places.clear();
        (self.waiting, self.notices_due) = (0, None);
        self.expected.drain(..).flat_map(ExpectedNodes::into_nodes).collect()
    }
}

/// Keeps the order.
fn on_every_core<T: Send>(arrived: &[Arrived], check: impl Fn(&[Arrived]) -> Vec<T> + Sync) -> Vec<T> {
    if arrived.len() < 2 * SHARE_PER_THREAD {
        return check(arrived);
    }
    let (threads, check) = (std::thread::available_parallelism().map_or(1, usize::from), &check);
    std::thread::scope(|scope| {
        let shares = arrived.chunks(arrived.len().div_ceil(threads).max(SHARE_PER_THREAD));
        let started: Vec<_> = shares
            .map(|share| (share, std::thread::Builder::new().spawn_scoped(scope, move || check(share))))
            .collect();
        let joined = started
            .into_iter()
            .map(|(share, thread)| thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| check(share)));
        joined.flatten().collect()
    })
}
