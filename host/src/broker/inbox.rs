//! Receiving, with bounded memory and no silent loss.
//!
//! async-nats bounds a subscription by count and not by bytes, and drops what does not fit. But its
//! reader shares our thread, and yields after at most 128 reads of the socket. [`Inbox::drain`]
//! empties the subscription before the reader's next turn, so it never holds more than those reads
//! brought, and a faster sender is held back by TCP.

use std::future::poll_fn;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::task::Poll;

use async_nats::Message;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::watch;

use super::connection::{Connection, SUBSCRIPTION_CAPACITY};
use crate::protocol::Hints;

pub struct Arrival<'a> {
    /// The place of its subscription.
    pub index: usize,
    pub subject: &'a str,
    pub bytes: &'a [u8],
    pub hints: Hints,
}

pub struct Inbox {
    subscriptions: Vec<BoxStream<'static, Message>>,
    connections: watch::Receiver<Arc<Connection>>,
    /// A connection, and its count of messages when the subscriptions were last empty.
    accounted: (Weak<Connection>, u64),
}

impl Inbox {
    /// Subscribes on `connection` now, and on each later one as it comes.
    pub(super) async fn open(
        connection: &Arc<Connection>,
        later: &watch::Receiver<Arc<Connection>>,
        subjects: Vec<String>,
    ) -> Self {
        let accounted = (Arc::downgrade(connection), received(connection));
        let mut subscriptions = Vec::new();
        for subject in subjects {
            subscriptions.push(subscribe(connection, later.clone(), subject).await);
        }
        Self { subscriptions, connections: later.clone(), accounted }
    }

    /// Keeps the first `kept` subscriptions, and adds one to `subject`.
    pub async fn replace_rest(&mut self, kept: usize, subject: Option<String>) {
        self.subscriptions.truncate(kept);
        if let Some(subject) = subject {
            let mut later = self.connections.clone();
            let connection = later.borrow_and_update().clone();
            self.subscriptions.push(subscribe(&connection, later, subject).await);
        }
    }

    /// Waits for messages, and gives `take` all that have come, one subscription's after the other's.
    /// The result is the number that async-nats dropped.
    pub async fn drain(&mut self, mut take: impl FnMut(Arrival<'_>)) -> u64 {
        tokio::task::coop::unconstrained(poll_fn(|context| {
            let mut taken = 0;
            for (index, subscription) in self.subscriptions.iter_mut().enumerate() {
                while let Poll::Ready(Some(message)) = subscription.poll_next_unpin(context) {
                    // A status is the server's own remark, such as that nobody listens.
                    if message.status.is_none() || !message.payload.is_empty() {
                        let header = message.headers.as_ref().and_then(|headers| headers.get(Hints::HEADER));
                        let hints = header.map(|value| Hints::parse(value.as_str())).unwrap_or_default();
                        take(Arrival { index, subject: &message.subject, bytes: &message.payload, hints });
                    }
                    taken += 1;
                }
            }
            if taken == 0 {
                return Poll::Pending;
            }
            let connection = self.connections.borrow();
            let (known, before) =
                std::mem::replace(&mut self.accounted, (Arc::downgrade(&connection), received(&connection)));
            let fresh = self.accounted.1 - if known.ptr_eq(&self.accounted.0) { before } else { 0 };
            Poll::Ready(if taken >= SUBSCRIPTION_CAPACITY { fresh.saturating_sub(taken as u64) } else { 0 })
        }))
        .await
    }
}

async fn subscribe(
    connection: &Connection,
    later: watch::Receiver<Arc<Connection>>,
    subject: String,
) -> BoxStream<'static, Message> {
    // Subscribing fails only on a connection that has ended.
    let first = connection.client.subscribe(subject.clone()).await.ok();
    let rest = stream::unfold((later, subject), |(mut later, subject)| async move {
        later.changed().await.ok()?;
        let connection = later.borrow_and_update().clone();
        Some((connection.client.subscribe(subject.clone()).await.ok(), (later, subject)))
    });
    stream::iter([first]).chain(rest).flat_map(stream::iter).flatten().boxed()
}

fn received(connection: &Connection) -> u64 {
    connection.client.statistics().in_messages.load(Ordering::Relaxed)
}
