//! Where the locks and their queues are in JetStream. Every read is from the leader.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::broker::{Broker, Cursor, Inbox, Storage, StoredEntry, Stream, StreamChoices, StreamFacts, WAKE_TOKEN};
use crate::config::ConnectionSettings;
use crate::protocol::PrivateKey;
use crate::protocol::fleet::Signed;
use crate::protocol::lock::{Claim, LockName, Record};

const DEFAULT_BYTES: u64 = 128 << 20;
/// Each stream gets this share of the size that `storage init` is given.
const SHARE: u64 = 16;
/// A lock's earlier records stay, so that junk on top of them does not free it.
const HISTORY: u8 = 8;
/// A waiter whose ticket is older takes a new one.
const TICKET_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_TICKET_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct LockStore {
    storage: Storage,
    /// It has no age, since a slot may be held for ever.
    locks: Stream,
    waiters: Stream,
    base: String,
}

#[derive(Clone)]
pub struct StoredRecord {
    /// Of the subject's last entry, or 0.
    pub sequence: u64,
    /// By the broker's clock.
    pub time_ns: u64,
    pub record: Record,
}

pub struct Ticket {
    pub sequence: u64,
    /// None for junk.
    pub claim: Option<Signed<Claim>>,
}

impl Ticket {
    fn open(name: &LockName, StoredEntry { sequence, bytes, .. }: StoredEntry) -> Self {
        let is_sound = |ticket: &Signed<Claim>| {
            let Claim { lock, id, .. } = ticket.claim();
            lock == name && id.parse::<LockName>().is_ok() && ticket.signer().is_some()
        };
        Self {
            sequence,
            claim: (bytes.len() <= MAX_TICKET_BYTES).then(|| Signed::parse(&bytes)).flatten().filter(is_sound),
        }
    }

    pub fn id(&self) -> Option<&str> {
        self.claim.as_ref().map(|claim| &*claim.claim().id)
    }
}

impl LockStore {
    pub fn new(broker: &Broker, connection: &ConnectionSettings) -> Self {
        let base = connection.subject.clone();
        let [mut locks, mut waiters] = ["locks", "waiters"].map(|kind| Stream::new(&base, kind, DEFAULT_BYTES));
        (locks.history, waiters.max_age) = (Some(HISTORY), Some(TICKET_AGE));
        Self { storage: broker.storage(), locks, waiters, base }
    }

    /// Makes the streams that are missing, and gives the name and the facts of each.
    pub async fn ensure(&self, choices: StreamChoices) -> Result<[(&str, StreamFacts); 2]> {
        let choices =
            StreamChoices { max_bytes: choices.max_bytes.map(|bytes| bytes / SHARE), max_age: None, ..choices };
        Ok([
            (&self.locks.name, self.storage.ensure(&self.locks, choices).await?),
            (&self.waiters.name, self.storage.ensure(&self.waiters, choices).await?),
        ])
    }

    /// Of the streams that exist.
    pub async fn facts(&self) -> Result<Vec<(&str, StreamFacts)>> {
        self.storage.facts_of([&self.locks, &self.waiters]).await
    }

    /// The newest that is valid, or an empty one.
    pub async fn record(&self, name: &LockName) -> Result<StoredRecord> {
        ensure!(
            self.base.split('.').all(|word| word != "*"),
            "a lock cannot be stored under a subject with a wildcard"
        );
        let (subject, mut stored) =
            (name.to_string(), StoredRecord { sequence: 0, time_ns: 0, record: Record::empty(name.clone()) });
        let mut take = |entry: StoredEntry| {
            stored.sequence = entry.sequence;
            let Some(record) = Record::open(&entry.bytes).filter(|record| record.lock == *name) else {
                return Ok(false);
            };
            stored.time_ns = entry.time_ns.context("the server does not say when the lock was stored")?;
            stored.record = record.stored_at(stored.time_ns);
            anyhow::Ok(true)
        };
        if let Some(last) = self.storage.read(&self.locks, &subject, None).await?
            && !take(last)?
        {
            let mut after = 0;
            while let Some(entry) = self.storage.read(&self.locks, &subject, Some(after)).await? {
                after = entry.sequence;
                take(entry)?;
            }
        }
        Ok(stored)
    }

    /// Stores `next` if `before` is still the last. None may also mean that an earlier try stored it.
    pub async fn replace(&self, before: &StoredRecord, next: Record, key: &PrivateKey) -> Result<Option<StoredRecord>> {
        let (subject, bytes) = (next.lock.to_string(), next.sign(key).into());
        let sequence = self.storage.append(&self.locks, &subject, bytes, Some(before.sequence)).await?;
        Ok(sequence.map(|sequence| StoredRecord { sequence, time_ns: before.time_ns, record: next }))
    }

    /// Writes the record anew, and reads it back. Its time is then the broker's now, so the leases that have ended are gone.
    pub async fn touch(&self, before: &StoredRecord, key: &PrivateKey) -> Result<StoredRecord> {
        self.replace(before, before.record.clone(), key).await?;
        self.record(&before.record.lock).await
    }

    pub async fn names(&self) -> Result<BTreeSet<LockName>> {
        let mut names = BTreeSet::new();
        let take = |bytes: &[u8]| names.extend(Record::open(bytes).map(|record| record.lock));
        Cursor::new(&self.storage, &self.locks, "*".into()).each(take).await?;
        Ok(names)
    }

    /// Gives the ticket's sequence.
    pub(super) async fn join(&self, claim: &Claim, key: &PrivateKey) -> Result<u64> {
        let bytes = Signed::new(claim.clone()).sign(key).encode().into();
        Ok(self.storage.append(&self.waiters, &claim.lock.to_string(), bytes, None).await?.unwrap_or_default())
    }

    /// The first in the queue whose sequence is above `after`.
    pub async fn ticket(&self, name: &LockName, after: u64) -> Result<Option<Ticket>> {
        let entry = self.storage.read(&self.waiters, &name.to_string(), Some(after)).await?;
        Ok(entry.map(|entry| Ticket::open(name, entry)))
    }

    /// A ticket is gone if it was passed over, as while its waiter had no connection. In a stream that was made anew,
    /// its sequence may even be another's.
    pub(super) async fn has_ticket(&self, claim: &Claim, sequence: Option<u64>) -> Result<bool> {
        let Some(sequence) = sequence else { return Ok(false) };
        let ticket = self.ticket(&claim.lock, sequence.saturating_sub(1)).await?;
        Ok(ticket.is_some_and(|ticket| ticket.sequence == sequence && ticket.id() == Some(&claim.id)))
    }

    pub(super) async fn remove(&self, ticket: u64) -> Result<()> {
        self.storage.delete(&self.waiters, ticket).await
    }

    fn wake_subject(&self, id: &str) -> String {
        format!("{}{WAKE_TOKEN}{id}", self.base)
    }

    pub(super) async fn listen(&self, id: &str) -> Inbox {
        self.storage.subscribe(self.wake_subject(id)).await
    }

    /// False for junk, and for a waiter that is not connected.
    pub async fn wake(&self, ticket: &Ticket) -> Result<bool> {
        let Some(id) = ticket.id() else { return Ok(false) };
        self.storage.knock(self.wake_subject(id), self.read_nothing(&self.waiters)).await
    }

    /// No lock's name has a dot.
    async fn read_nothing(&self, stream: &Stream) -> Result<()> {
        self.storage.read(stream, "no.lock", None).await.map(drop)
    }

    /// Whether this login may do all that a lock takes. It makes and stores nothing.
    pub async fn try_rights(&self) -> Result<()> {
        let _inbox = self.listen("doctor").await;
        for stream in [&self.locks, &self.waiters] {
            self.storage.facts(stream).await?;
            self.storage.try_append(stream, "doctor").await?;
            self.storage.knock(self.wake_subject("doctor"), self.read_nothing(stream)).await?;
        }
        self.remove(i64::MAX as u64).await
    }
}
