//! Where a fleet's entries are in JetStream. Anyone may have written them, so a reader passes over what is not valid.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::broker::{Broker, Peeked, ReadFrom, Storage, Stream, StreamChoices, StreamFacts};
use crate::config::ConnectionSettings;
use crate::protocol::fleet::{ContentHash, Part, Pin, Revision};

const REVISIONS_BYTES: u64 = 2 << 30;
/// The stream of requests gets this share of that size.
const PENDING_SHARE: u64 = 8;
pub const PENDING_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
/// Reads or writes that are under way at once.
pub const AT_ONCE: usize = 8;

const REMAKE: &str = "a signer's `remaphorectl fleet apply` makes it again";

/// What waits for a signer.
#[derive(Clone, Copy)]
pub enum Pending {
    /// To join the fleet with this id.
    Requests(ContentHash),
    /// For the revision after the one with this hash. They lie with the revisions, where no joining node can use up
    /// their room.
    Signatures(ContentHash),
}

#[derive(Clone)]
pub struct FleetStore {
    storage: Storage,
    from: ReadFrom,
    revisions: Stream,
    pending: Stream,
}

impl FleetStore {
    /// As [`Self::try_rights`] names it.
    pub const PUBLISH_RIGHT: &str = "publish revisions";

    /// What listeners subscribe to: the revisions as they are stored, and queries.
    pub fn live_subject(connection: &ConnectionSettings, rest: &str) -> String {
        format!("{}._fleet.{rest}", connection.subject)
    }

    pub fn new(broker: &Broker, connection: &ConnectionSettings, from: ReadFrom) -> Result<Self> {
        let base = &connection.subject;
        ensure!(base.split('.').all(|word| word != "*"), "a fleet cannot be stored under a subject with a wildcard");
        let mut revisions = Stream::new(base, "revisions", REVISIONS_BYTES);
        revisions.announces = Some(("after", Self::live_subject(connection, "after")));
        revisions.if_missing = Some(REMAKE);
        let mut pending = Stream::new(base, "pending", REVISIONS_BYTES / PENDING_SHARE);
        pending.max_age = Some(PENDING_AGE);
        pending.if_missing = Some(REMAKE);
        Ok(Self { storage: broker.storage(), from, revisions, pending })
    }

    /// Makes the streams that are missing, and gives the name and the facts of each.
    pub async fn ensure(&self, choices: StreamChoices) -> Result<[(&str, StreamFacts); 2]> {
        let choices = StreamChoices { max_age: None, ..choices };
        let smaller = StreamChoices { max_bytes: choices.max_bytes.map(|bytes| bytes / PENDING_SHARE), ..choices };
        Ok([
            (&self.revisions.name, self.storage.ensure(&self.revisions, choices).await?),
            (&self.pending.name, self.storage.ensure(&self.pending, smaller).await?),
        ])
    }

    pub async fn facts(&self) -> Result<(&str, Option<StreamFacts>)> {
        Ok((&self.revisions.name, self.storage.facts(&self.revisions).await?))
    }

    /// The first entry that `accept` takes, or else the sequence of the last one.
    async fn scan<T>(
        &self,
        stream: &Stream,
        subject: &str,
        mut accept: impl FnMut(Bytes) -> Option<T>,
    ) -> Result<Result<T, u64>> {
        let mut last = 0;
        while let Some(entry) = self.storage.read(stream, subject, Some(last)).await? {
            last = entry.sequence;
            if let Some(found) = accept(entry.bytes) {
                return Ok(Ok(found));
            }
        }
        Ok(Err(last))
    }

    /// A valid entry of the revisions' stream. It is most likely the first, or else, behind junk, the last.
    async fn find<T>(&self, subject: &str, from: ReadFrom, accept: impl Fn(Bytes) -> Option<T>) -> Result<Option<T>> {
        let (storage, stream) = (&self.storage, &self.revisions);
        let peeked = if from == ReadFrom::Leader { Peeked::Unclear } else { storage.peek(stream, subject, 0).await? };
        let first = match peeked {
            Peeked::Entry(entry) => Some(entry.bytes),
            Peeked::Nothing => None,
            Peeked::Unclear => storage.read(stream, subject, Some(0)).await?.map(|entry| entry.bytes),
        };
        let Some(first) = first else { return Ok(None) };
        if let Some(found) = accept(first) {
            return Ok(Some(found));
        }
        match storage.read(stream, subject, None).await?.and_then(|last| accept(last.bytes)) {
            Some(found) => Ok(Some(found)),
            None => Ok(self.scan(stream, subject, accept).await?.ok()),
        }
    }

    async fn find_chunk(&self, hash: ContentHash, from: ReadFrom) -> Result<Option<Bytes>> {
        self.find(&format!("chunk.{hash}"), from, |bytes| Part::is_chunk(&bytes, hash).then_some(bytes)).await
    }

    /// The server that answers first may be a moment behind its leader.
    async fn chunk(&self, hash: ContentHash) -> Result<Bytes> {
        if let Some(bytes) = self.find_chunk(hash, ReadFrom::AnyServer).await? {
            return Ok(bytes);
        }
        let missing = || {
            format!(
                "the store lacks {hash:.12}. `remaphorectl fleet apply` refills the live revision, if a signer who holds that runs it"
            )
        };
        self.find_chunk(hash, ReadFrom::Leader).await?.with_context(missing)
    }

    pub async fn part(&self, part: Part) -> Result<Vec<u8>> {
        let first = self.chunk(part.hash).await?;
        let Some(listed) = part.listed(&first) else { return Ok(first.into()) };
        let (mut chunks, mut bytes) = (stream::iter(listed).map(|hash| self.chunk(hash)).buffered(AT_ONCE), Vec::new());
        while let Some(chunk) = chunks.next().await {
            bytes.extend_from_slice(&chunk?);
        }
        Ok(bytes)
    }

    /// Stores the chunks that are missing or damaged.
    pub async fn put_parts<'a>(&self, parts: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let chunks = parts.flat_map(|bytes| Part::chunks(bytes).map(Vec::from).chain(Part::list(bytes)));
        let put = async |chunk: Vec<u8>| {
            let hash = ContentHash::of(&chunk);
            if self.find_chunk(hash, ReadFrom::AnyServer).await?.is_none() {
                self.storage.append(&self.revisions, &format!("chunk.{hash}"), chunk.into(), None).await?;
            }
            Ok(())
        };
        stream::iter(chunks).map(Ok).try_for_each_concurrent(AT_ONCE, put).await
    }

    /// A header's signed lines are also stored as a chunk, under the revision's hash.
    pub async fn pinned(&self, pin: &Pin) -> Result<Revision> {
        let bytes = self.chunk(pin.hash).await.with_context(|| format!("cannot fetch revision {}", pin.number))?;
        Revision::pinned(pin, &bytes).context("the pin's name or number is not that of the revision with its hash")
    }

    pub async fn has(&self, revision: &Revision) -> Result<bool> {
        Ok(self.find_chunk(revision.hash(), self.from).await?.is_some())
    }

    pub async fn after(&self, revision: &Revision) -> Result<Option<Revision>> {
        self.find(&format!("after.{}", revision.hash()), self.from, |bytes| revision.next(&bytes)).await
    }

    /// Stores `next`, unless a valid revision already follows `revision`. Gives the one that does.
    pub async fn put_after(&self, revision: &Revision, next: &Revision) -> Result<Revision> {
        let (subject, entry) = (format!("after.{}", revision.hash()), Bytes::from(next.signed().encode()));
        for _ in 0..1000 {
            match self.scan(&self.revisions, &subject, |bytes| revision.next(&bytes)).await? {
                Ok(found) => return Ok(found),
                Err(last)
                    if self.storage.append(&self.revisions, &subject, entry.clone(), Some(last)).await?.is_some() =>
                {
                    return Ok(next.clone());
                }
                Err(_) => {}
            }
        }
        anyhow::bail!("something keeps writing to {}, so no revision can be stored", self.revisions.subject(&subject))
    }

    fn place(&self, pending: Pending) -> (&Stream, String) {
        match pending {
            Pending::Requests(id) => (&self.pending, format!("join.{id}")),
            Pending::Signatures(live) => (&self.revisions, format!("signature.{live}")),
        }
    }

    pub async fn put_pending(&self, pending: Pending, entry: String) -> Result<()> {
        let (stream, subject) = self.place(pending);
        self.storage.append(stream, &subject, entry.into(), None).await.map(drop)
    }

    /// Gives `take` each entry, valid or not.
    pub async fn each_pending(&self, pending: Pending, mut take: impl FnMut(&[u8])) -> Result<()> {
        let (stream, subject) = self.place(pending);
        let pass_over = |bytes: Bytes| {
            take(&bytes);
            None::<()>
        };
        self.scan(stream, &subject, pass_over).await.map(drop)
    }

    /// What this login may do with the streams.
    pub async fn try_rights(&self) -> Vec<(&'static str, Result<()>)> {
        let read = self.storage.read(&self.revisions, "after.doctor", None).await;
        vec![
            ("ask to join", self.storage.try_append(&self.pending, "join.doctor").await),
            ("read from the store's leader, as every node must", read.map(drop)),
            (Self::PUBLISH_RIGHT, self.storage.try_append(&self.revisions, "after.doctor").await),
        ]
    }
}
