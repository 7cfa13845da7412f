//! Where a fleet's entries are in JetStream. Anyone may have written them, so a reader passes over what is not valid.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::broker::{Broker, ReadFrom, Storage, Stream, StreamChoices, StreamFacts};
use crate::config::ConnectionSettings;
use crate::protocol::fleet::{ContentHash, Part, Pin, Revision};

const REVISIONS_BYTES: u64 = 2 << 30;
/// The stream of requests and signatures gets this share of that size.
const PENDING_SHARE: u64 = 8;
pub const PENDING_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
/// Reads or writes that are under way at once.
pub const AT_ONCE: usize = 8;
/// Time for a server of a cluster to catch up with its leader.
const REPLICATION_TIME: Duration = Duration::from_millis(250);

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
        let mut pending = Stream::new(base, "pending", REVISIONS_BYTES / PENDING_SHARE);
        pending.max_age = Some(PENDING_AGE);
        Ok(Self { storage: broker.storage(), from, revisions, pending })
    }

    /// Makes the streams that are missing, and gives the name and the facts of each.
    pub async fn ensure(&self, choices: StreamChoices) -> Result<[(&str, StreamFacts); 2]> {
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
    async fn find<T>(
        &self,
        stream: &Stream,
        subject: &str,
        from: ReadFrom,
        mut accept: impl FnMut(Bytes) -> Option<T>,
    ) -> Result<Result<T, u64>> {
        let mut last = 0;
        while let Some(entry) = self.storage.next(stream, subject, last, from).await? {
            last = entry.sequence;
            if let Some(found) = accept(entry.bytes) {
                return Ok(Ok(found));
            }
        }
        Ok(Err(last))
    }

    async fn find_chunk(&self, hash: ContentHash, from: ReadFrom) -> Result<Option<Bytes>> {
        let accept = |bytes: Bytes| Part::is_chunk(&bytes, hash).then_some(bytes);
        Ok(self.find(&self.revisions, &format!("chunk.{hash}"), from, accept).await?.ok())
    }

    pub async fn chunk(&self, hash: ContentHash) -> Result<Bytes> {
        if let Some(bytes) = self.find_chunk(hash, ReadFrom::AnyServer).await? {
            return Ok(bytes);
        }
        if self.from == ReadFrom::AnyServer {
            tokio::time::sleep(REPLICATION_TIME).await;
        }
        let missing = || format!("the store lacks {hash:.12}: a signer's `remaphorectl fleet apply` refills it");
        self.find_chunk(hash, self.from).await?.with_context(missing)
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

    async fn find_after(&self, revision: &Revision) -> Result<Result<Revision, u64>> {
        let subject = format!("after.{}", revision.hash());
        self.find(&self.revisions, &subject, self.from, |bytes| revision.next(&bytes)).await
    }

    pub async fn after(&self, revision: &Revision) -> Result<Option<Revision>> {
        Ok(self.find_after(revision).await?.ok())
    }

    /// Stores `next`, unless a valid revision already follows `revision`. Gives the one that does.
    pub async fn put_after(&self, revision: &Revision, next: &Revision) -> Result<Revision> {
        let (subject, entry) = (format!("after.{}", revision.hash()), Bytes::from(next.signed().encode()));
        for _ in 0..1000 {
            match self.find_after(revision).await? {
                Ok(found) => return Ok(found),
                Err(last) if self.storage.append(&self.revisions, &subject, entry.clone(), Some(last)).await? => {
                    return Ok(next.clone());
                }
                Err(_) => {}
            }
        }
        anyhow::bail!("something keeps writing to {}, so no revision can be stored", self.revisions.subject(&subject))
    }

    pub async fn put_pending(&self, subject: &str, entry: String) -> Result<()> {
        self.storage.append(&self.pending, subject, entry.into(), None).await.map(drop)
    }

    /// Gives `take` each entry under `subject`, valid or not.
    pub async fn each_pending(&self, subject: &str, mut take: impl FnMut(&[u8])) -> Result<()> {
        let pass_over = |bytes: Bytes| {
            take(&bytes);
            None::<()>
        };
        self.find(&self.pending, subject, self.from, pass_over).await.map(drop)
    }

    /// What this login may do with the streams. It stores nothing, since no subject's last sequence is that high.
    pub async fn try_rights(&self) -> Vec<(&'static str, Result<()>)> {
        let write =
            async |stream, subject| self.storage.append(stream, subject, Bytes::new(), Some(i64::MAX as u64)).await;
        let read = self.storage.next(&self.revisions, "after.doctor", 0, ReadFrom::Leader).await;
        vec![
            ("ask to join", write(&self.pending, "join.doctor").await.map(drop)),
            ("read the store as a signer does", read.map(drop)),
            (Self::PUBLISH_RIGHT, write(&self.revisions, "after.doctor").await.map(drop)),
        ]
    }
}
