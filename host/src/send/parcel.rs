//! Storing a signed kept message, and then telling the nodes that are connected.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{Instant, timeout};

use crate::broker::{Broker, NoAnswer, Outgoing};
use crate::config::Config;
use crate::kept::KeptStore;
use crate::os::{clock, sleep_until};
use crate::protocol::{Hints, Job, JobId, wire};

const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Parcel {
    pub bytes: Vec<u8>,
    /// A message's plain copies, or a job's request itself.
    pub live: Vec<Outgoing>,
    pub job: Option<JobId>,
    /// Whether it is stored under its id, so that a wait for that id reads no others.
    pub is_named: bool,
}

impl Parcel {
    /// `bytes` are the job's first request, or a retry.
    pub fn for_job(job: &Job, bytes: Vec<u8>, is_named: bool) -> Self {
        let live = vec![Outgoing { bytes: bytes.clone(), ..Outgoing::empty(job.parts().0.subject) }];
        Self { bytes, live, job: Some(job.id), is_named }
    }

    /// Succeeds once it is stored. It warns if the nodes that are connected may not have heard it.
    pub async fn post(
        mut self,
        config: &Config,
        broker: &mut Broker,
        store: &KeptStore,
        deadline: Option<Instant>,
    ) -> Result<()> {
        check_size(&self.bytes, broker)?;
        let message = wire::parse(&self.bytes).ok().and_then(|it| Some((it.envelope?, it.body)));
        let (envelope, body) = message.context("the subject is too long for a kept message")?;
        let unsure = match self.job {
            Some(job) => format!("so job {job} may or may not be stored"),
            None => "so the message may or may not be stored".into(),
        };
        let stored = tokio::select! {
            biased;
            stored = store.put_message(envelope.subject, self.is_named.then_some(body.id), self.job, self.bytes.clone()) => stored,
            () = sleep_until(deadline) => bail!("JetStream did not answer in time, {unsure}"),
        };
        let sequence = match stored {
            Ok(sequence) => sequence,
            Err(error) if error.is::<NoAnswer>() => bail!("{error:#}, {unsure}"),
            Err(error) => bail!("{error:#}. Nothing was sent"),
        };
        self.live.iter_mut().for_each(|live| live.hints.kept_at = Some(sequence));
        let announced = announce(broker, self.live).await.and_then(|()| {
            let is_timely = clock::now_ns() < clock::after(body.time_ns, config.allow_skew);
            ensure!(is_timely, "storing it took longer than allow_skew");
            Ok(())
        });
        if let Err(error) = announced {
            tracing::warn!("it is stored, but listeners without --since may have missed it: {error:#}");
        }
        Ok(())
    }
}

/// Sends what has just been stored, through whichever server is there by now.
pub async fn announce(broker: &mut Broker, live: Vec<Outgoing>) -> Result<()> {
    broker.refresh();
    let sent = async {
        for message in live {
            broker.publish(message).await?;
        }
        Ok(broker.confirm().await?)
    };
    timeout(ANNOUNCE_TIMEOUT, sent).await.context("the server did not confirm it in time")?
}

fn check_size(bytes: &[u8], broker: &Broker) -> Result<()> {
    let header = Hints { kept_at: Some(u64::MAX), is_chosen: true, reads_notices: false }.bytes();
    let (size, limit) = (bytes.len() + header, broker.max_bytes());
    ensure!(
        size <= limit,
        "with its payload and the names of its nodes, the kept message has {size} bytes, \
         and the server's limit is {limit} bytes. Nothing was sent"
    );
    Ok(())
}
