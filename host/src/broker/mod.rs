//! The one module that speaks NATS. Every command connects through [`Broker`].

mod credentials;
mod dialer;
mod errors;
mod inbox;
mod link;

use std::sync::{Arc, Mutex};

use anyhow::{Result, bail, ensure};
use async_nats::client::PublishErrorKind;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

pub use self::dialer::check_setup;
use self::dialer::{Dialer, Failures, GiveUp};
pub use self::errors::Trouble;
pub use self::inbox::Inbox;
use self::link::Link;
use crate::config::{Connection, Server};
use crate::lock;

/// A connection that is made again whenever it is lost.
///
/// What is sent through it stays with one link until [`Self::trouble`] or [`Self::reach`] moves on, so
/// a confirmation is always from the server that got it.
pub struct Broker {
    link: Arc<Link>,
    later: watch::Receiver<Arc<Link>>,
    /// Whether the end of `link` has been reported.
    is_lost: bool,
    /// Whether a subscription waits for its confirmation.
    has_subscribed: bool,
    failures: Arc<Mutex<Failures>>,
    reconnecting: JoinHandle<()>,
}

impl Broker {
    /// Tries every server until `deadline`, or until all have rejected the login a few times.
    pub async fn connect(connection: &Connection, deadline: Option<Instant>) -> Result<Self> {
        Self::open(Dialer::new(connection, &connection.servers)?, GiveUp::WhenRejected, deadline).await
    }

    /// Tries one of the connection's servers, just as [`Self::connect`] would.
    pub async fn try_server(connection: &Connection, server: &Server) -> Result<Self> {
        Self::open(Dialer::new(connection, std::slice::from_ref(server))?, GiveUp::AtFirstFailure, None).await
    }

    async fn open(mut dialer: Dialer, give_up: GiveUp, deadline: Option<Instant>) -> Result<Self> {
        let failures = dialer.failures.clone();
        let opened = tokio::select! {
            biased;
            opened = dialer.connect(give_up) => opened,
            () = crate::sleep_until(deadline) => None,
        };
        let (link, end) = opened.ok_or_else(|| lock(&failures).error())?;
        let link = Arc::new(link);
        let (links, later) = watch::channel(link.clone());
        let reconnecting = tokio::spawn(dialer.keep_connected(links, end));
        Ok(Self { link, later, is_lost: false, has_subscribed: false, failures, reconnecting })
    }

    pub fn publisher(&self) -> Publisher {
        Publisher(self.later.clone())
    }

    /// The server that we are, or were last, connected to.
    pub fn server(&self) -> &str {
        &self.link.url
    }

    pub fn server_version(&self) -> String {
        self.link.client.server_info().version
    }

    /// The size limit of that server.
    pub fn max_bytes(&self) -> usize {
        self.link.client.max_payload()
    }

    /// An error, with the causes, while there is no connection.
    pub fn check_connected(&self) -> Result<()> {
        let failures = lock(&self.failures);
        if failures.is_empty() { Ok(()) } else { Err(failures.error()) }
    }

    /// Only [`Self::confirm`] proves that the server has the subscriptions.
    pub async fn subscribe(&mut self, subjects: Vec<String>) -> Inbox {
        self.has_subscribed = true;
        Inbox::open(&self.link, &self.later, subjects).await
    }

    /// Only [`Self::confirm`] proves that the server took the message. Across a gateway, replies can
    /// overtake their subscription, unless the request names their subject.
    pub async fn publish(&self, subject: &str, reply_subject: Option<String>, bytes: Vec<u8>) -> Result<()> {
        let (client, subject) = (&self.link.client, subject.to_owned());
        let queued = match reply_subject {
            Some(reply_subject) => client.publish_with_reply(subject, reply_subject, bytes.into()).await,
            None => client.publish(subject, bytes.into()).await,
        };
        match queued {
            // The link has ended, which the confirmation will say.
            Err(error) if error.kind() == PublishErrorKind::Send => Ok(()),
            queued => Ok(queued?),
        }
    }

    /// Waits until the server has dealt with everything sent so far, and gives its first objection.
    pub async fn confirm(&mut self) -> Result<(), Trouble> {
        let verdict = self.link.confirm(std::mem::take(&mut self.has_subscribed)).await;
        self.is_lost |= verdict == Err(Trouble::Disconnected);
        verdict
    }

    /// As [`Self::confirm`], but from the next server if this one is lost.
    pub async fn confirm_anywhere(&mut self) -> Result<(), Trouble> {
        loop {
            self.follow().await;
            match self.confirm().await {
                Err(Trouble::Disconnected) => {}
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
    pub async fn listen(&mut self, subject: &str, deadline: Option<Instant>) -> Result<Inbox> {
        let subscribed = async {
            loop {
                self.follow().await;
                let inbox = self.subscribe(vec![subject.to_owned()]).await;
                match self.confirm().await {
                    Ok(()) => return Ok(inbox),
                    Err(Trouble::Disconnected) => {}
                    Err(refused) => bail!("cannot subscribe to {subject}: {refused}"),
                }
            }
        };
        tokio::select! {
            biased;
            inbox = subscribed => return inbox,
            () = crate::sleep_until(deadline) => {}
        }
        bail!("{} did not confirm the subscription in time", self.server())
    }

    /// The next thing that goes wrong.
    pub async fn trouble(&mut self) -> Trouble {
        self.follow().await;
        let trouble = self.link.trouble().await;
        self.is_lost = trouble == Trouble::Disconnected;
        trouble
    }

    /// Moves on from a link that was lost.
    async fn follow(&mut self) {
        if self.is_lost {
            if self.later.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
            (self.link, self.is_lost) = (self.later.borrow_and_update().clone(), false);
        }
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.reconnecting.abort();
    }
}

/// Publishes from any thread, through whichever server is there.
pub struct Publisher(watch::Receiver<Arc<Link>>);

impl Publisher {
    /// The size limit of the server that we are, or were last, connected to.
    pub fn max_bytes(&self) -> usize {
        self.0.borrow().client.max_payload()
    }

    /// Waits for a connection, and queues what `sign` makes for that server's size limit. So a message
    /// that has waited is neither too large nor stale.
    pub async fn publish(&self, subject: &str, sign: impl Fn(usize) -> Vec<u8>) -> Result<()> {
        let mut links = self.0.clone();
        loop {
            let link = links.borrow_and_update().clone();
            let limit = link.client.max_payload();
            let bytes = sign(limit);
            let size = bytes.len();
            ensure!(size <= limit, "the signed message has {size} bytes, and the server's limit is {limit} bytes");
            match link.client.publish(subject.to_owned(), bytes.into()).await {
                Err(error) if error.kind() == PublishErrorKind::Send => links.changed().await?,
                // The server has lowered it meanwhile.
                Err(_) if link.client.max_payload() < limit => {}
                queued => return Ok(queued?),
            }
        }
    }
}
