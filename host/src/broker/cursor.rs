//! Reading a stream's entries in order, many at a time, also across a rollback of the store.

use anyhow::Result;
use futures_util::future::join_all;

use super::storage::{Peeked, ReadFrom, Storage, StoredEntry};
use super::stream::Stream;
use crate::protocol::{Digest, wire};

/// The most gets that are under way at once.
const MAX_WIDTH: u64 = 128;
/// What they should bring together, going by the entries before them.
const ROUND_BYTES: usize = 4 << 20;

/// Whether an entry is too old to matter, and with it all before it.
type IsOld = Box<dyn Fn(&StoredEntry) -> bool + Send + Sync>;

pub struct Cursor {
    storage: Storage,
    stream: Stream,
    subject: String,
    is_old: Option<IsOld>,
    /// The last entry that was read. If the store no longer has it, its sequences mean something else now.
    last: Option<(u64, Digest)>,
    width: u64,
}

impl Cursor {
    pub fn new(storage: &Storage, stream: &Stream, subject: String) -> Self {
        Self { storage: storage.clone(), stream: stream.clone(), subject, is_old: None, last: None, width: 1 }
    }

    pub fn skipping(self, is_old: impl Fn(&StoredEntry) -> bool + Send + Sync + 'static) -> Self {
        Self { is_old: Some(Box::new(is_old)), ..self }
    }

    pub fn rewind(&mut self) {
        (self.last, self.width) = (None, 1);
    }

    /// The sequence of the last entry that was read.
    pub fn position(&self) -> u64 {
        self.last.map_or(0, |(sequence, _)| sequence)
    }

    /// The next entries, and none at the end, as `end` knows it. After a rollback they begin anew.
    ///
    /// It asks for the first entry above each of the next sequences. Where other subjects lie between, several
    /// of those gets bring the same entry, and it then makes fewer.
    pub async fn next(&mut self, end: ReadFrom) -> Result<Vec<StoredEntry>> {
        let mut found = self.round().await?;
        if self.last.is_some()
            && !self.is_last(found.remove(0))
            && !self.is_last(self.leaders(self.position() - 1).await?)
        {
            self.rewind();
            found = self.round().await?;
        }
        if self.last.is_none() && self.seek(found[0].as_ref()).await? {
            found = vec![self.get(self.position()).await?];
        }
        if found[0].is_none() && end == ReadFrom::Leader {
            found = vec![self.leaders(self.position()).await?];
        }
        let mut entries: Vec<_> = found.into_iter().map_while(|entry| entry).collect();
        let mut newest = self.position();
        entries.retain(|entry| entry.sequence > newest && std::mem::replace(&mut newest, entry.sequence) < newest);
        let largest = entries.iter().map(|entry| entry.bytes.len()).max().unwrap_or(0);
        self.width = (2 * entries.len()).min(ROUND_BYTES / (largest + 1)).max(1).min(MAX_WIDTH as usize) as u64;
        entries.last().inspect(|entry| self.pass(entry));
        Ok(entries)
    }

    /// Gives `take` each entry up to the end, as the leader knows it.
    pub async fn each(&mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        loop {
            let entries = self.next(ReadFrom::Leader).await?;
            if entries.is_empty() {
                return Ok(());
            }
            entries.iter().for_each(|entry| take(&entry.bytes));
        }
    }

    /// The last entry again, if there is one, and then what follows it.
    async fn round(&self) -> Result<Vec<Option<StoredEntry>>> {
        let position = self.position();
        let again = self.last.map(|_| position - 1);
        let all = again.into_iter().chain((0..self.width).map(|step| position.saturating_add(step)));
        join_all(all.map(|after| self.get(after))).await.into_iter().collect()
    }

    /// Moves past the old entries, in steps that first grow and then shrink. False if `first` is not old.
    async fn seek(&mut self, first: Option<&StoredEntry>) -> Result<bool> {
        let Some(first) = first.filter(|first| self.is_old(first)) else { return Ok(false) };
        self.pass(first);
        let (mut step, mut grows) = (1_u64, true);
        while step > 0 {
            let old = self.get(self.position().saturating_add(step - 1)).await?.filter(|entry| self.is_old(entry));
            grows &= old.is_some();
            old.inspect(|entry| self.pass(entry));
            step = if grows { step.saturating_mul(2) } else { step / 2 };
        }
        Ok(true)
    }

    fn is_old(&self, entry: &StoredEntry) -> bool {
        self.is_old.as_ref().is_some_and(|is_old| is_old(entry))
    }

    fn is_last(&self, entry: Option<StoredEntry>) -> bool {
        entry.map(|entry| (entry.sequence, wire::digest(&entry.bytes))) == self.last
    }

    fn pass(&mut self, entry: &StoredEntry) {
        self.last = Some((entry.sequence, wire::digest(&entry.bytes)));
    }

    async fn get(&self, after: u64) -> Result<Option<StoredEntry>> {
        match self.storage.peek(&self.stream, &self.subject, after).await? {
            Peeked::Entry(entry) => Ok(Some(entry)),
            Peeked::Nothing => Ok(None),
            Peeked::Unclear => self.leaders(after).await,
        }
    }

    async fn leaders(&self, after: u64) -> Result<Option<StoredEntry>> {
        self.storage.read(&self.stream, &self.subject, Some(after)).await
    }
}
