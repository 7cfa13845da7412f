//! `-s`, and the signing and delivering that `-r` shares with it.

use std::borrow::Cow;
use std::time::Duration;

use tokio::time::Instant;

use crate::broker::{Broker, BrokerError, CONNECT_TIMEOUT, Inbox, Outgoing};
use crate::config::Config;
use crate::os::clock;
use crate::protocol::choice::Choice;
use crate::protocol::expected::{CountBy, Node};
use crate::protocol::fleet::Member;
use crate::protocol::{Body, Hints, Id, PrivateKey, PublicKey, destination, wire};
use crate::terminal::{Exit, OrExit, Outcome};

/// The least time that a server gets to confirm a message that is already on its way.
const CONFIRM_AT_LEAST: Duration = Duration::from_secs(1);

/// Messages that are signed and confirmed together, so that none grows stale while the others are signed.
pub(super) const AT_ONCE: usize = 256;

pub struct MessageToSend {
    pub choice: Choice,
    pub verb: String,
    /// With none, each copy gets a random one.
    pub id: Option<Id>,
    pub payload: Vec<u8>,
    pub subject: String,
}

pub struct Sender<'a> {
    pub(super) config: Cow<'a, Config>,
    pub(super) key: &'a PrivateKey,
    pub(super) message: MessageToSend,
    pub(super) timeout: Option<Duration>,
    pub(super) started: Instant,
}

impl<'a> Sender<'a> {
    pub fn new(
        config: &'a Config,
        message: MessageToSend,
        key: Option<&PublicKey>,
        timeout: Option<Duration>,
    ) -> Outcome<Self> {
        if let Some(pattern) = message.choice.pattern() {
            wire::check_name("destination", pattern).or_failure()?;
            if let Some(flaw) = destination::flaw(pattern) {
                tracing::warn!("the pattern `{pattern}` can match no destination: {flaw}");
            }
        }
        wire::check_name("verb", &message.verb).or_failure()?;
        let key = config.identities.for_verb(&message.verb, key).or_failure()?;
        Ok(Self { config: Cow::Borrowed(config), key, message, timeout, started: Instant::now() })
    }

    /// Succeeds only if the server took the message.
    pub async fn send(&mut self) -> Outcome {
        if let Some(pattern) = self.message.choice.pattern() {
            let mut broker = self.connect().await?;
            return self
                .deliver(&mut broker, self.started, vec![self.sign(pattern, clock::now_ns(), false)], &mut false)
                .await;
        }
        let (nodes, connected) = self.choose(CountBy::EachDestination, true).await?;
        let (mut broker, mut may_be_out) = (self.connect_unless(connected).await?, false);
        self.check_fits_all(&broker, &nodes)?;
        for nodes in nodes.chunks(AT_ONCE) {
            let time_ns = clock::now_ns();
            let signed = nodes.iter().map(|node| self.sign_for(node, time_ns, false)).collect();
            self.deliver(&mut broker, self.started, signed, &mut may_be_out).await?;
        }
        Ok(())
    }

    /// Comes before the request, so that nothing runs whose replies could not be heard.
    pub(super) async fn subscribe(
        &self,
        broker: &mut Broker,
        start: Instant,
        reply_subjects: Vec<String>,
    ) -> Outcome<Inbox> {
        let subscribed = async {
            let inbox = broker.subscribe(reply_subjects).await;
            broker.confirm().await.map(|()| inbox).map_err(|error| error.to_string())
        };
        let subscribed = tokio::time::timeout_at(self.confirm_by(start), subscribed).await;
        subscribed.unwrap_or_else(|_| Err(format!("{} did not answer in time", broker.server()))).map_err(|cause| {
            Exit::Failure(format!("cannot subscribe to the replies, so the request was not sent: {cause}"))
        })
    }

    /// Publishes messages, and waits until the server has taken all.
    pub(super) async fn deliver(
        &self,
        broker: &mut Broker,
        start: Instant,
        mut signed: Vec<Outgoing>,
        may_be_out: &mut bool,
    ) -> Outcome {
        for Outgoing { hints, bytes, .. } in &mut signed {
            // A request that only just fits goes without notices.
            hints.reads_notices &= bytes.len() + hints.bytes() <= broker.max_bytes();
            self.check_fits(broker, bytes.len() + hints.bytes())?;
        }
        let unconfirmed =
            format!("{} did not confirm the message, which may or may not have gone out", broker.server());
        let is_all_or_none = !*may_be_out && signed.iter().all(|message| message.subject == signed[0].subject);
        *may_be_out = true;
        let delivery = async {
            for message in signed {
                broker.publish(message).await.or_failure()?;
            }
            match broker.confirm().await {
                Ok(()) => Ok(()),
                Err(refused @ BrokerError::PublishRefused(_)) if !is_all_or_none => {
                    Err(Exit::Failure(format!("{refused}. Other nodes may have got the message")))
                }
                Err(refused @ (BrokerError::PublishRefused(_) | BrokerError::TooLarge(_))) => {
                    *may_be_out = matches!(refused, BrokerError::TooLarge(_));
                    Err(refused).or_failure()
                }
                // It is not sent again: a listener of the original would run it twice.
                Err(error) => Err(Exit::Failure(format!("{unconfirmed}: {error}"))),
            }
        };
        let delivered = tokio::time::timeout_at(self.confirm_by(start), delivery).await;
        delivered.unwrap_or(Err(Exit::Failure(unconfirmed)))
    }

    fn check_fits(&self, broker: &Broker, size: usize) -> Outcome {
        let (payload, limit) = (self.message.payload.len(), broker.max_bytes());
        if size > limit {
            return Err(Exit::Failure(format!(
                "the payload has {payload} bytes, or {size} once signed, and the server's limit is {limit} bytes"
            )));
        }
        Ok(())
    }

    /// Where not all messages are signed before the first goes out.
    pub(super) fn check_fits_all(&self, broker: &Broker, nodes: &[Node]) -> Outcome {
        let longest = nodes.iter().map(|node| node.destination().len()).max().filter(|_| nodes.len() > AT_ONCE);
        let MessageToSend { verb, payload, .. } = &self.message;
        let size = |longest| {
            Body::overhead(longest, verb.len()) + payload.len() + Hints { is_chosen: true, ..Hints::default() }.bytes()
        };
        self.check_fits(broker, longest.map_or(0, size))
    }

    pub(super) fn confirm_by(&self, start: Instant) -> Instant {
        self.give_up(start).max(Instant::now() + CONFIRM_AT_LEAST)
    }

    pub(super) fn give_up(&self, start: Instant) -> Instant {
        start + self.timeout.unwrap_or(CONNECT_TIMEOUT).min(CONNECT_TIMEOUT)
    }

    pub(super) async fn connect(&self) -> Outcome<Broker> {
        Broker::connect(&self.config.connection, Some(self.give_up(self.started))).await.or_failure()
    }

    pub(super) async fn connect_unless(&self, connected: Option<Broker>) -> Outcome<Broker> {
        match connected {
            Some(broker) => Ok(broker),
            None => self.connect().await,
        }
    }

    pub(super) fn sign(&self, pattern: &str, time_ns: u64, wants_reply: bool) -> Outgoing {
        let (bytes, hints) = (
            self.body(pattern, time_ns, wants_reply).sign(self.key),
            Hints { reads_notices: wants_reply, ..Hints::default() },
        );
        Outgoing { bytes, hints, ..Outgoing::empty(&self.message.subject) }
    }

    pub(super) fn body<'b>(&'b self, pattern: &'b str, time_ns: u64, wants_reply: bool) -> Body<'b> {
        let MessageToSend { verb, id, payload, .. } = &self.message;
        Body { pattern, time_ns, id: id.unwrap_or_else(Id::random), verb, wants_reply, payload }
    }

    /// Addresses a node by name: a member on its own subject, and any other on that of all nodes.
    pub(super) fn sign_for(&self, node: &Node, time_ns: u64, wants_reply: bool) -> Outgoing {
        let signed = self.sign(node.destination(), time_ns, wants_reply);
        let own = node.is_member.then(|| Member::subject(&signed.subject, node.destination())).flatten();
        Outgoing { subject: own.unwrap_or(signed.subject), hints: Hints { is_chosen: true, ..signed.hints }, ..signed }
    }
}
