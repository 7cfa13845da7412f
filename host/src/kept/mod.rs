//! Where kept messages, jobs and their replies are in JetStream. Anyone may have written an entry, so a reader passes
//! over what is not valid.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::broker::{Broker, Cursor, ReadFrom, Storage, StoredEntry, Stream, StreamChoices, StreamFacts};
use crate::config::ConnectionSettings;
use crate::os::clock;
use crate::protocol::{Cancel, Id, Job, JobId, PublicKey, wire};
use crate::text::units;

pub const DEFAULT_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
const DEFAULT_BYTES: u64 = 512 << 20;
/// Each stream gets this share of the size that `storage init` is given.
const SHARE: u64 = 4;

#[derive(Clone)]
pub struct KeptStore {
    storage: Storage,
    messages: Stream,
    /// Apart, so that no node can use up the room for a message or a cancellation.
    replies: Stream,
}

/// A subject with a wildcard is many, and nothing can be stored or signed for it.
pub fn check_subject(subject: &str) -> Result<()> {
    let has_wildcard = subject.split('.').any(|word| matches!(word, "*" | ">"));
    ensure!(!has_wildcard, "nothing can be kept for the subject {subject}, which has a wildcard");
    Ok(())
}

/// One word for a channel's subject, which may have many.
fn channel_word(subject: &str) -> String {
    hex::encode(&wire::digest(subject.as_bytes())[..8])
}

impl KeptStore {
    pub fn new(broker: &Broker, connection: &ConnectionSettings) -> Self {
        let [messages, replies] = ["kept", "replies"].map(|kind| {
            let mut stream = Stream::new(&connection.subject, kind, DEFAULT_BYTES);
            stream.max_age = Some(DEFAULT_AGE);
            stream
        });
        Self { storage: broker.storage(), messages, replies }
    }

    /// Makes the streams that are missing, and gives the name and the facts of each.
    pub async fn ensure(&self, choices: StreamChoices) -> Result<[(&str, StreamFacts); 2]> {
        let choices = StreamChoices { max_bytes: choices.max_bytes.map(|bytes| bytes / SHARE), ..choices };
        Ok([
            (&self.messages.name, self.storage.ensure(&self.messages, choices).await?),
            (&self.replies.name, self.storage.ensure(&self.replies, choices).await?),
        ])
    }

    /// Makes what a message or a job needs, and checks that it will last for `keep`.
    pub async fn prepare(&self, keep: Duration, is_job: bool) -> Result<()> {
        for stream in [&self.messages].into_iter().chain(is_job.then_some(&self.replies)) {
            let age = self.storage.ensure(stream, StreamChoices::default()).await?.max_age.unwrap_or(Duration::MAX);
            let [keep_text, age_text] = [keep, age].map(units::show_duration);
            ensure!(
                keep <= age,
                "the stream {} keeps nothing for longer than {age_text}: choose a shorter --keep, \
                 or run `remaphorectl storage init --keep {keep_text}`",
                stream.name
            );
        }
        Ok(())
    }

    /// Of the streams that exist.
    pub async fn facts(&self) -> Result<Vec<(&str, StreamFacts)>> {
        self.storage.facts_of([&self.messages, &self.replies]).await
    }

    /// `id` is that of `-u`, by which a wait finds it. Gives its sequence.
    pub async fn put_message(&self, channel: &str, id: Option<Id>, job: Option<JobId>, bytes: Vec<u8>) -> Result<u64> {
        let (id, job) = (id.map_or("_".into(), Id::to_hex), job.map_or("plain".into(), |job| format!("job.{job}")));
        let subject = format!("message.{}.{id}.{job}", channel_word(channel));
        Ok(self.storage.append(&self.messages, &subject, bytes.into(), None).await?.unwrap_or_default())
    }

    /// The messages of a channel, or only those with one id. It leaves out most that are older than `since`.
    pub fn messages(&self, channel: &str, id: Option<Id>, since: Duration) -> Cursor {
        let subject = format!("message.{}.{}.>", channel_word(channel), id.map_or("*".into(), Id::to_hex));
        Cursor::new(&self.storage, &self.messages, subject).skipping(move |entry: &StoredEntry| {
            // Either clock may be wrong, so both must say so.
            let is_old = |time_ns| clock::after(time_ns, since) < clock::now_ns();
            entry.time_ns.is_some_and(is_old) && wire::parse(&entry.bytes).is_ok_and(|it| is_old(it.body.time_ns))
        })
    }

    /// The first requests and the retries of all jobs.
    pub fn jobs(&self) -> Cursor {
        Cursor::new(&self.storage, &self.messages, "message.*.*.job.*".into())
    }

    pub async fn job(&self, id: JobId) -> Result<Option<Job>> {
        let mut found: Option<Job> = None;
        let take = |bytes: &[u8]| match &mut found {
            Some(job) => job.add_retry(bytes),
            None => found = Job::open(bytes).filter(|job| job.id == id),
        };
        Cursor::new(&self.storage, &self.messages, format!("message.*.*.job.{id}")).each(take).await?;
        Ok(found)
    }

    pub async fn put_cancel(&self, job: JobId, bytes: Vec<u8>) -> Result<()> {
        self.storage.append(&self.messages, &format!("cancel.{job}"), bytes.into(), None).await.map(drop)
    }

    /// As the leader knows it.
    pub async fn is_cancelled(&self, job: JobId, sender: &PublicKey) -> Result<bool> {
        let mut is_cancelled = false;
        let take = |bytes: &[u8]| is_cancelled = is_cancelled || Cancel::holds(bytes, job, sender);
        Cursor::new(&self.storage, &self.messages, format!("cancel.{job}")).each(take).await?;
        Ok(is_cancelled)
    }

    pub async fn put_reply(&self, job: JobId, bytes: Vec<u8>) -> Result<()> {
        self.storage.append(&self.replies, &job.to_string(), bytes.into(), None).await.map(drop)
    }

    pub fn replies(&self, job: JobId) -> Cursor {
        Cursor::new(&self.storage, &self.replies, job.to_string())
    }

    /// A subscriber hears there each reply on its way to the store.
    pub fn reply_subject(&self, job: JobId) -> String {
        self.replies.subject(&job.to_string())
    }

    pub async fn try_reading_messages(&self) -> Result<()> {
        self.try_reading(&self.messages).await
    }

    pub async fn try_reading_replies(&self) -> Result<()> {
        self.try_reading(&self.replies).await
    }

    /// Nothing lies under this subject, so it takes both kinds of read.
    async fn try_reading(&self, stream: &Stream) -> Result<()> {
        Cursor::new(&self.storage, stream, "doctor".into()).next(ReadFrom::Leader).await.map(drop)
    }

    /// What this login may do with the streams. It makes and stores nothing.
    pub async fn try_rights(&self) -> Vec<(&'static str, Result<()>)> {
        let keep = async {
            self.storage.facts(&self.messages).await?;
            self.storage.try_append(&self.messages, "message.doctor._.plain").await
        };
        vec![
            ("keep messages (--keep)", keep.await),
            ("read kept messages (--since, and running a job)", self.try_reading_messages().await),
            ("store replies to jobs", self.storage.try_append(&self.replies, "doctor").await),
            ("read replies to jobs", self.try_reading_replies().await),
        ]
    }
}
