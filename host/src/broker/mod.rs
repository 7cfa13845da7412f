//! The one module that speaks NATS. Every command connects through [`Broker`].

mod connection;
mod credentials;
mod cursor;
mod dialer;
mod errors;
mod inbox;
mod storage;
mod stream;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use async_nats::HeaderMap;
use async_nats::client::PublishErrorKind;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use self::connection::Connection;
pub use self::cursor::Cursor;
pub use self::dialer::check_setup;
use self::dialer::{ConnectFailures, Dialer, GiveUp};
pub use self::errors::{BrokerError, WAKE_TOKEN};
pub use self::inbox::{Arrival, Inbox};
pub use self::storage::{NoAnswer, Peeked, ReadFrom, Storage, StoredEntry};
pub use self::stream::{Stream, StreamChoices, StreamFacts};
use crate::config::{ConnectionSettings, Server};
use crate::os::{lock, sleep_until};
use crate::protocol::Hints;

/// How long a command tries to reach a server, unless `-t` is shorter.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Outgoing {
    pub subject: String,
    pub reply_subject: Option<String>,
    pub hints: Hints,
    pub bytes: Vec<u8>,
}

impl Outgoing {
    /// For trying a right. No listener, ours or the original's, acts on it.
    pub fn empty(subject: &str) -> Self {
        Self { subject: subject.into(), ..Self::default() }
    }
}

/// A connection that is made again whenever it is lost.
///
/// What is sent through it stays with one connection until [`Self::next_error`] or [`Self::reach`] moves on, so
/// a confirmation is always from the server that got it.
pub struct Broker {
    connection: Arc<Connection>,
    later: watch::Receiver<Arc<Connection>>,
    /// Whether the end of `connection` has been reported.
    is_lost: bool,
    /// Whether a subscription waits for its confirmation.
    has_subscribed: bool,
    failures: Arc<Mutex<ConnectFailures>>,
    reconnecting: JoinHandle<()>,
}

impl Broker {
    /// Tries every server until `deadline`, or until all have rejected the login a few times.
    pub async fn connect(settings: &ConnectionSettings, deadline: Option<Instant>) -> Result<Self> {
        Self::open(Dialer::new(settings, &settings.servers)?, GiveUp::WhenRejected, deadline).await
    }

    /// For a command that has no `-t`.
    pub async fn connect_soon(settings: &ConnectionSettings) -> Result<Self> {
        Self::connect(settings, Some(Instant::now() + CONNECT_TIMEOUT)).await
    }

    /// Tries one of the connection's servers, just as [`Self::connect`] would.
    pub async fn try_server(settings: &ConnectionSettings, server: &Server) -> Result<Self> {
        Self::open(Dialer::new(settings, std::slice::from_ref(server))?, GiveUp::AtFirstFailure, None).await
    }

    async fn open(mut dialer: Dialer, give_up: GiveUp, deadline: Option<Instant>) -> Result<Self> {
        let failures = dialer.failures.clone();
        let opened = tokio::select! {
            biased;
            opened = dialer.connect(give_up) => opened,
            () = sleep_until(deadline) => None,
        };
        let (connection, end) = opened.ok_or_else(|| lock(&failures).error())?;
        let connection = Arc::new(connection);
        let (connections, later) = watch::channel(connection.clone());
        let reconnecting = tokio::spawn(dialer.keep_connected(connections, end));
        Ok(Self { connection, later, is_lost: false, has_subscribed: false, failures, reconnecting })
    }

    pub fn publisher(&self) -> Publisher {
        Publisher(self.later.clone())
    }

    pub fn storage(&self) -> Storage {
        Storage::new(self.later.clone())
    }

    /// The server that we are, or were last, connected to.
    pub fn server(&self) -> &str {
        &self.connection.url
    }

    pub fn server_version(&self) -> String {
        self.connection.client.server_info().version
    }

    pub fn has_jetstream(&self) -> bool {
        self.connection.client.server_info().jetstream
    }

    /// The size limit of that server.
    pub fn max_bytes(&self) -> usize {
        self.connection.client.max_payload()
    }

    /// An error, with the causes, while there is no connection.
    pub fn check_connected(&self) -> Result<()> {
        let failures = lock(&self.failures);
        if failures.is_empty() { Ok(()) } else { Err(failures.error()) }
    }

    /// Only [`Self::confirm`] proves that the server has the subscriptions.
    pub async fn subscribe(&mut self, subjects: Vec<String>) -> Inbox {
        self.has_subscribed = true;
        Inbox::open(&self.connection, &self.later, subjects).await
    }

    /// Only [`Self::confirm`] proves that the server took the message. Across a gateway, replies can
    /// overtake their subscription, unless the request names their subject.
    pub async fn publish(&self, message: Outgoing) -> Result<()> {
        let (client, Outgoing { subject, reply_subject, hints, bytes }) = (&self.connection.client, message);
        let mut headers = HeaderMap::new();
        hints.text().filter(|_| self.connection.carries_headers).inspect(|text| headers.insert(Hints::HEADER, &**text));
        let queued = match reply_subject {
            Some(reply) => client.publish_with_reply_and_headers(subject, reply, headers, bytes.into()).await,
            None => client.publish_with_headers(subject, headers, bytes.into()).await,
        };
        match queued {
            // The connection has ended, which the confirmation will say.
            Err(error) if error.kind() == PublishErrorKind::Send => Ok(()),
            queued => Ok(queued?),
        }
    }

    /// Waits until the server has dealt with everything sent so far, and gives its first error.
    pub async fn confirm(&mut self) -> Result<(), BrokerError> {
        let verdict = self.connection.confirm(std::mem::take(&mut self.has_subscribed)).await;
        self.is_lost |= verdict == Err(BrokerError::Disconnected);
        verdict
    }

    /// As [`Self::confirm`], but from the next server if this one is lost.
    pub async fn confirm_anywhere(&mut self) -> Result<(), BrokerError> {
        loop {
            self.follow().await;
            match self.confirm().await {
                Err(BrokerError::Disconnected) => {}
                verdict => return verdict,
            }
        }
    }

    /// Waits until a server answers, and forgets what went wrong before that.
    pub async fn reach(&mut self, deadline: Instant) -> Result<()> {
        let answered = tokio::time::timeout_at(deadline, self.confirm_anywhere()).await;
        answered.map(drop).map_err(|_| lock(&self.failures).error())
    }

    /// Subscribes, and waits until a server has the subscription.
    pub async fn listen(&mut self, subjects: &[String], deadline: Option<Instant>) -> Result<Inbox> {
        let subscribed = async {
            loop {
                self.follow().await;
                let inbox = self.subscribe(subjects.to_vec()).await;
                match self.confirm().await {
                    Ok(()) => return Ok(inbox),
                    Err(BrokerError::Disconnected) => {}
                    Err(refused) => bail!("cannot subscribe to {}: {refused}", subjects.join(" and ")),
                }
            }
        };
        tokio::select! {
            biased;
            inbox = subscribed => return inbox,
            () = sleep_until(deadline) => {}
        }
        bail!("{} did not confirm the subscription in time", self.server())
    }

    /// The next thing that goes wrong.
    pub async fn next_error(&mut self) -> BrokerError {
        self.follow().await;
        let error = self.connection.next_error().await;
        self.is_lost = error == BrokerError::Disconnected;
        error
    }

    /// Moves to the newest connection. Only for a caller that has subscribed to nothing and sent nothing yet.
    pub fn refresh(&mut self) {
        (self.connection, self.is_lost) = (self.later.borrow_and_update().clone(), false);
    }

    /// Moves on from a connection that was lost.
    async fn follow(&mut self) {
        if self.is_lost {
            if self.later.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
            self.refresh();
        }
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.reconnecting.abort();
    }
}

/// Publishes from any thread, through whichever server is there.
#[derive(Clone)]
pub struct Publisher(watch::Receiver<Arc<Connection>>);

impl Publisher {
    /// Waits until a lost connection has been made again.
    pub async fn reconnected(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
    }

    /// Whether one has been made again since this was last asked.
    pub fn has_reconnected(&mut self) -> bool {
        self.0.borrow_and_update().has_changed()
    }

    /// The size limit of the server that we are, or were last, connected to.
    pub fn max_bytes(&self) -> usize {
        self.0.borrow().client.max_payload()
    }

    /// Waits for a connection, and queues what `sign` makes for that server's size limit. So a message
    /// that has waited is neither too large nor stale.
    pub async fn publish(&self, subject: &str, sign: impl Fn(usize) -> Vec<u8>) -> Result<()> {
        let mut connections = self.0.clone();
        loop {
            let connection = connections.borrow_and_update().clone();
            let limit = connection.client.max_payload();
            let bytes = sign(limit);
            let size = bytes.len();
            ensure!(size <= limit, "the signed message has {size} bytes, and the server's limit is {limit} bytes");
            match connection.client.publish(subject.to_owned(), bytes.into()).await {
                Err(error) if error.kind() == PublishErrorKind::Send => connections.changed().await?,
                // The server has lowered it meanwhile.
                Err(_) if connection.client.max_payload() < limit => {}
                queued => return Ok(queued?),
            }
        }
    }
}
