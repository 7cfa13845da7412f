//! `--keep`: a message or a job is stored, and then sent.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::timeout_at;

use super::ask::AskOptions;
use super::job::JobReader;
use super::parcel::Parcel;
use super::sender::Sender;
use crate::broker::{Broker, Outgoing};
use crate::kept::KeptStore;
use crate::os::clock;
use crate::protocol::expected::CountBy;
use crate::protocol::{Envelope, Job, KeptKind, replay, wire};
use crate::terminal::{OrExit, Outcome, log, output};

pub struct KeepOptions {
    pub keep: Duration,
    /// Whether the id is that of `-u`, by which a wait finds the message.
    pub is_named: bool,
}

impl Sender<'_> {
    /// Succeeds once the message is stored.
    pub async fn send_kept(&mut self, options: KeepOptions) -> Outcome {
        let (nodes, connected) = match self.message.choice.pattern() {
            Some(_) => (Vec::new(), None),
            None => self.choose(CountBy::EachDestination, true).await?,
        };
        let mut broker = self.connect_unless(connected).await?;
        let store = self.prepare(&broker, &options, false).await?;
        let (time_ns, pattern) = (clock::now_ns(), self.message.choice.pattern());
        let by_name = nodes.iter().map(|node| self.sign_for(node, time_ns, false));
        let live: Vec<_> =
            pattern.map(|pattern| self.sign(pattern, time_ns, false)).into_iter().chain(by_name).collect();
        let twin = |plain: &Outgoing| replay::entry(time_ns, &wire::digest(&plain.bytes)).1;
        let marks = nodes.iter().zip(&live).map(|(node, plain)| (node.destination(), hex::encode(twin(plain))));
        let kind = KeptKind::Message(pattern.map(|_| twin(&live[0])));
        let bytes = self.seal(&options, kind, &Envelope::list(marks), time_ns);
        self.post(&mut broker, &store, Parcel { bytes, live, job: None, is_named: options.is_named }).await
    }

    /// With no `ask`, it prints the job's id and returns.
    pub async fn start_job(&mut self, options: KeepOptions, ask: Option<AskOptions>) -> Outcome {
        let (nodes, connected) = self.choose(CountBy::EachDestination, true).await?;
        let mut broker = self.connect_unless(connected).await?;
        let store = self.prepare(&broker, &options, true).await?;
        if ask.is_some() {
            self.in_time(store.try_reading_replies()).await.map_err(not_sent).or_failure()?;
        }
        let names = Envelope::list(nodes.iter().map(|node| (node.destination(), String::new())));
        let bytes = self.seal(&options, KeptKind::Job, &names, clock::now_ns());
        let job = Job::open(&bytes).ok_or("the subject is too long for a job").or_failure()?;
        let inbox = match ask {
            Some(_) => Some(self.subscribe(&mut broker, self.started, vec![store.reply_subject(job.id)]).await?),
            None => None,
        };
        self.post(&mut broker, &store, Parcel::for_job(&job, bytes, options.is_named)).await?;
        let Some((ask, inbox)) = ask.zip(inbox) else { return output::print(format!("{}\n", job.id)) };
        log::note(&format!("job {}\n", job.id));
        let deadline = self.timeout.map(|timeout| self.started + timeout);
        JobReader { config: &self.config, store: &store, job: &job }
            .follow(ask, Some((&mut broker, inbox, deadline)))
            .await
    }

    async fn prepare(&self, broker: &Broker, options: &KeepOptions, is_job: bool) -> Outcome<KeptStore> {
        let store = KeptStore::new(broker, &self.config.connection);
        self.in_time(store.prepare(options.keep, is_job)).await.map_err(not_sent).or_failure()?;
        Ok(store)
    }

    fn seal(&self, options: &KeepOptions, kind: KeptKind, nodes: &str, time_ns: u64) -> Vec<u8> {
        let (subject, expires_ns) = (&self.message.subject, clock::after(time_ns, options.keep));
        let body = self.body(self.message.choice.pattern().unwrap_or_default(), time_ns, kind == KeptKind::Job);
        body.sign_in(Envelope { subject, expires_ns, kind, nodes }, self.key)
    }

    async fn post(&self, broker: &mut Broker, store: &KeptStore, parcel: Parcel) -> Outcome {
        let deadline = self.timeout.map(|_| self.confirm_by(self.started));
        parcel.post(&self.config, broker, store, deadline).await.or_failure()
    }

    /// With no `-t`, the store gets the time that the election of a leader takes.
    async fn in_time(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        if self.timeout.is_none() {
            return work.await;
        }
        timeout_at(self.confirm_by(self.started), work)
            .await
            .map_err(|_| anyhow!("JetStream did not answer in time"))?
    }
}

fn not_sent(error: anyhow::Error) -> String {
    format!("{error:#}. Nothing was sent")
}
