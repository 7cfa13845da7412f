//! `job`: listing, reading, cancelling and retrying the jobs in the store.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use clap::{Args, Subcommand};
use tokio::time::Instant;

use super::session;
use crate::broker::{Broker, CONNECT_TIMEOUT, Outgoing, ReadFrom};
use crate::config::Config;
use crate::kept::{self, KeptStore};
use crate::os::clock;
use crate::protocol::expected::NodeStatus;
use crate::protocol::{Cancel, Job, JobId, PrivateKey};
use crate::send::{self, AskOptions, JobReader, Layout, Parcel};
use crate::terminal::{Exit, OrExit, Outcome, log, output};
use crate::text::escape::{self, object};
use crate::text::units;

/// An id that is older than the store's age by this much was more likely mistyped.
const PLAUSIBLE_AGE: Duration = Duration::from_secs(365 * 24 * 3600);
const SHOWN_BYTES: usize = 60;
const SHOWN_IDS: usize = 5;

#[derive(Subcommand)]
pub enum JobCommand {
    /// List the jobs in the store, oldest first
    List {
        /// Print JSON Lines
        #[arg(long)]
        json: bool,
    },
    /// Print a job's replies, and exit as `remaphore -r --strict` does
    Show(Show),
    /// Keep a job from starting, and end it where it runs
    Cancel {
        /// The job's id, or its start
        #[arg(value_parser = id)]
        id: String,
    },
    /// Ask again the nodes that failed or stayed silent. With -t, --json or --group, then go on as `show`
    Retry(Show),
}

#[derive(Args)]
pub struct Show {
    /// The job's id, or its start
    #[arg(value_parser = id)]
    id: String,
    /// Wait this long for the nodes that have not answered [default: do not wait]
    #[arg(short = 't', value_name = "DURATION", value_parser = units::duration)]
    timeout: Option<Duration>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
    /// Print each distinct answer once, under the nodes that gave it
    #[arg(long)]
    group: bool,
}

fn id(text: &str) -> Result<String, String> {
    let is_id = (1..=JobId::CHARS).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_id
        .then(|| text.to_lowercase())
        .ok_or(format!("a job's id is {} hex digits, and not that of -u: see `remaphorectl job list`", JobId::CHARS))
}

struct Jobs {
    /// With the fleet's members among its peers.
    config: Config,
    broker: Broker,
    store: KeptStore,
}

impl JobCommand {
    pub async fn run(self, config: Config) -> Outcome {
        kept::check_subject(&config.connection.subject).or_usage()?;
        let (broker, config) = session::connect(config).await?;
        let mut jobs = Jobs { store: KeptStore::new(&broker, &config.connection), config, broker };
        match self {
            Self::List { json } => jobs.list(json).await,
            Self::Show(show) => jobs.show(&jobs.find(&show.id).await?, show).await,
            Self::Cancel { id } => jobs.cancel(&jobs.find(&id).await?).await,
            Self::Retry(show) => {
                let mut job = jobs.find(&show.id).await?;
                jobs.retry(&mut job).await?;
                if show.timeout.is_some() || show.json || show.group { jobs.show(&job, show).await } else { Ok(()) }
            }
        }
    }
}

impl Jobs {
    fn own_key(&self, job: &Job) -> Option<&PrivateKey> {
        self.config.identities.keys().find(|key| *key.public() == job.sender)
    }

    /// None for a stranger.
    fn sender_name(&self, job: &Job) -> Option<&str> {
        let peer = self.config.peers.find(job.sender.as_str()).map(|peer| &*peer.destination);
        peer.or(self.own_key(job).map(|_| &*self.config.destination))
    }

    fn senders_key(&self, job: &Job, action: &str) -> Outcome<PrivateKey> {
        let sender = self.sender_name(job).unwrap_or(job.sender.as_str());
        let refusal = || Exit::Failure(format!("only its sender may {action} job {}, and that is {sender}", job.id));
        self.own_key(job).cloned().ok_or_else(refusal)
    }

    async fn is_cancelled(&self, job: &Job) -> Outcome<bool> {
        self.store.is_cancelled(job.id, &job.sender).await.or_failure()
    }

    /// Gives `take` each job of a sender that this node knows, once.
    async fn each(&self, mut take: impl AsyncFnMut(&Job) -> Outcome) -> Outcome {
        let (mut cursor, mut seen, mut strangers) = (self.store.jobs(), HashSet::new(), 0);
        loop {
            let entries = cursor.next(ReadFrom::Leader).await.or_failure()?;
            for job in entries.iter().filter_map(|entry| Job::open(&entry.bytes)) {
                match self.sender_name(&job) {
                    Some(_) if seen.insert(job.id) => take(&job).await?,
                    Some(_) => {}
                    None => strangers += 1,
                }
            }
            if entries.is_empty() {
                break;
            }
        }
        if strangers > 0 {
            let jobs = units::counted(strangers, "job");
            log::note(&format!("remaphorectl: passed over {jobs} of unknown senders, which only a whole id finds\n"));
        }
        Ok(())
    }

    async fn list(&self, json: bool) -> Outcome {
        self.each(async |job| {
            let ((envelope, body), sender) = (job.parts(), self.sender_name(job).unwrap_or_default());
            let state = match () {
                () if self.is_cancelled(job).await? => "cancelled",
                () if has_expired(job) => "expired",
                () => "open",
            };
            let (time, nodes) = (clock::format(body.time_ns), job.names().count());
            if !json {
                let start = String::from_utf8_lossy(&body.payload[..body.payload.len().min(SHOWN_BYTES)]);
                let what = escape::line(format!("{sender}: {:.64} {start}", body.verb).trim_end());
                return output::print(format!(
                    "{}  {time}  {state:9}  {:11}  {what}\n",
                    job.id,
                    units::counted(nodes, "node")
                ));
            }
            let mut line = object! {
                "job": job.id, "state": state, "sender": sender, "key": job.sender.as_str(), "verb": body.verb,
                "time": time, "kept_until": clock::format(envelope.expires_ns), "nodes": nodes,
            };
            line.extend([escape::json_bytes("payload", body.payload)]);
            output::print(escape::json_line(line))
        })
        .await
    }

    async fn find(&self, typed: &str) -> Outcome<Job> {
        let id = match typed.parse() {
            Ok(id) => id,
            Err(_) => self.complete(typed).await?,
        };
        if let Some(job) = self.store.job(id).await.or_failure()? {
            return Ok(job);
        }
        let age = self.store.facts().await.ok().and_then(|facts| facts.first()?.1.max_age);
        let (sent, ago) =
            (clock::format(id.time_ns()), Duration::from_nanos(clock::now_ns().saturating_sub(id.time_ns())));
        Err(Exit::Failure(match age.filter(|age| (*age..*age + PLAUSIBLE_AGE).contains(&ago)) {
            Some(age) => format!(
                "job {id} has expired: by its id it was sent at {sent}, and the store keeps a job for {}",
                units::show_duration(age)
            ),
            None => format!("job {id} is unknown: see `remaphorectl job list`"),
        }))
    }

    async fn complete(&self, start: &str) -> Outcome<JobId> {
        let mut found = BTreeSet::new();
        self.each(async |job| {
            found.extend(Some(job.id.to_string()).filter(|id| id.starts_with(start)));
            Ok(())
        })
        .await?;
        match &Vec::from_iter(found)[..] {
            [id] => id.parse().or_failure(),
            [] => Err(Exit::Failure(format!("job {start} is unknown: see `remaphorectl job list`"))),
            ids => Err(Exit::Failure(format!(
                "`{start}` is ambiguous: it begins the ids of {} jobs, such as {}",
                ids.len(),
                ids[..ids.len().min(SHOWN_IDS)].join(", ")
            ))),
        }
    }

    async fn show(&mut self, job: &Job, Show { timeout, json, group, .. }: Show) -> Outcome {
        if self.is_cancelled(job).await? {
            log::note(&format!("remaphorectl: job {} was cancelled\n", job.id));
        } else if has_expired(job) {
            log::note(&format!("remaphorectl: {}, so no node starts it any more\n", expiry(job)));
        }
        let mut waiting = None;
        if let Some(deadline) = timeout.filter(|timeout| !timeout.is_zero()).map(|timeout| Instant::now() + timeout) {
            let (subjects, confirm_by) = ([self.store.reply_subject(job.id)], Instant::now() + CONNECT_TIMEOUT);
            let inbox = self.broker.listen(&subjects, Some(confirm_by)).await.or_failure()?;
            waiting = Some((&mut self.broker, inbox, Some(deadline)));
        }
        let ask = AskOptions { strict: true, layout: Layout { json, group }, batch: None };
        JobReader { config: &self.config, store: &self.store, job }.follow(ask, waiting).await
    }

    async fn cancel(&mut self, job: &Job) -> Outcome {
        let bytes = Cancel::sign(job.id, &self.senders_key(job, "cancel")?);
        let stored = self.store.put_cancel(job.id, bytes.clone()).await;
        let live = Outgoing { bytes, ..Outgoing::empty(job.parts().0.subject) };
        match (stored, send::announce(&mut self.broker, vec![live]).await) {
            (Ok(()), Ok(())) => {}
            (Ok(()), Err(error)) => tracing::warn!("where the job runs, it may go on for another minute: {error:#}"),
            (Err(error), announced) => {
                let told = if announced.is_ok() { "only the nodes that have it now were told" } else { "it goes on" };
                return Err(Exit::Failure(format!(
                    "cannot store the cancellation of job {}, so {told}: {error:#}",
                    job.id
                )));
            }
        }
        let id = job.id;
        log::note(&format!(
            "Cancelled job {id}. A broker can withhold that from a node, so see what each did: remaphorectl job show {id}\n"
        ));
        Ok(())
    }

    async fn retry(&mut self, job: &mut Job) -> Outcome {
        let (key, id) = (self.senders_key(job, "retry")?, job.id);
        if self.is_cancelled(job).await? {
            return Err(Exit::Failure(format!("job {id} was cancelled: send a new one")));
        }
        if has_expired(job) {
            return Err(Exit::Failure(format!("{}: send a new one", expiry(job))));
        }
        let nodes = JobReader { config: &self.config, store: &self.store, job }.nodes().await?;
        let again = nodes.iter().filter(|node| node.is_known && node.status != NodeStatus::Succeeded);
        let again: Vec<_> = again.map(|node| (node.destination(), node.status == NodeStatus::Failed)).collect();
        let names = escape::line(again.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", "));
        if again.is_empty() {
            log::note(&format!("No node of job {id} has failed or stayed silent, so nothing was sent.\n"));
            return Ok(());
        }
        let bytes = job.sign_retry(&again, clock::now_ns(), &key);
        job.add_retry(&bytes);
        Parcel::for_job(job, bytes, true).post(&self.config, &mut self.broker, &self.store, None).await.or_failure()?;
        log::note(&format!("Asked {} of {} again: {names}\n", again.len(), units::counted(nodes.len(), "node")));
        Ok(())
    }
}

fn has_expired(job: &Job) -> bool {
    job.parts().0.expires_ns <= clock::now_ns()
}

fn expiry(job: &Job) -> String {
    format!("job {} expired at {}", job.id, clock::format(job.parts().0.expires_ns))
}
