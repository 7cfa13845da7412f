//! `-s`, and the signing and delivering that `-r` shares with it.

use std::borrow::Cow;
use std::time::Duration;

use tokio::time::Instant;

use crate::broker::{Broker, BrokerError, Inbox};
use crate::config::Config;
use crate::os::clock;
use crate::protocol::{Body, Id, PrivateKey, PublicKey, destination, wire};
use crate::terminal::{Exit, OrExit, Outcome};

/// How long a sender tries to reach a server, unless `-t` is shorter.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The least time that a server gets to confirm a message that is already on its way.
const CONFIRM_AT_LEAST: Duration = Duration::from_secs(1);

pub struct MessageToSend {
    pub pattern: String,
    pub verb: String,
    pub id: Option<Id>,
    pub payload: Vec<u8>,
    pub subject: String,
}

pub struct Sender<'a> {
    pub(super) config: Cow<'a, Config>,
    key: &'a PrivateKey,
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
        wire::check_name("destination", &message.pattern).and(wire::check_name("verb", &message.verb)).or_failure()?;
        if let Some(flaw) = destination::flaw(&message.pattern) {
            tracing::warn!("the pattern `{}` can match no destination: {flaw}", message.pattern);
        }
        let key = config.identities.for_verb(&message.verb, key).or_failure()?;
        Ok(Self { config: Cow::Borrowed(config), key, message, timeout, started: Instant::now() })
    }

    /// Succeeds only if the server took the message.
    pub async fn send(&self) -> Outcome {
        let mut broker = self.connect().await?;
        let bytes = self.sign(&self.message.pattern, clock::now_ns(), false);
        self.deliver(&mut broker, self.started, vec![(bytes, None)], &mut false).await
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

    /// Publishes messages, each with the subject of its replies, and waits until the server has taken all.
    pub(super) async fn deliver(
        &self,
        broker: &mut Broker,
        start: Instant,
        signed: Vec<(Vec<u8>, Option<String>)>,
        may_be_out: &mut bool,
    ) -> Outcome {
        let (payload, limit) = (self.message.payload.len(), broker.max_bytes());
        if let Some(size) = signed.iter().map(|(bytes, _)| bytes.len()).find(|&size| size > limit) {
            return Err(Exit::Failure(format!(
                "the payload has {payload} bytes, or {size} once signed, and the server's limit is {limit} bytes"
            )));
        }
        let unconfirmed =
            format!("{} did not confirm the message, which may or may not have gone out", broker.server());
        *may_be_out = true;
        let delivery = async {
            for (bytes, reply_subject) in signed {
                broker.publish(&self.message.subject, reply_subject, bytes).await.or_failure()?;
            }
            match broker.confirm().await {
                Ok(()) => Ok(()),
                Err(refused @ (BrokerError::PublishRefused(_) | BrokerError::TooLarge(_))) => {
                    // All have one subject, but not one size.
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

    fn confirm_by(&self, start: Instant) -> Instant {
        self.give_up(start).max(Instant::now() + CONFIRM_AT_LEAST)
    }

    pub(super) fn give_up(&self, start: Instant) -> Instant {
        start + self.timeout.unwrap_or(CONNECT_TIMEOUT).min(CONNECT_TIMEOUT)
    }

    pub(super) async fn connect(&self) -> Outcome<Broker> {
        Broker::connect(&self.config.connection, Some(self.give_up(self.started))).await.or_failure()
    }

    pub(super) fn sign(&self, pattern: &str, time_ns: u64, wants_reply: bool) -> Vec<u8> {
        let MessageToSend { verb, id, payload, .. } = &self.message;
        Body { pattern, time_ns, id: id.unwrap_or_else(Id::random), verb, wants_reply, payload }.sign(self.key)
    }
}
