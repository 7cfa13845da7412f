//! A job as the store has it: its first request, its retries and its cancellation.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::envelope::{self, Envelope, JobId, KeptKind};
use super::fleet::{Document, Signed};
use super::keys::{self, PrivateKey, PublicKey};
use super::wire::{self, Body, Digest, Unverified};

const MAX_CANCEL_BYTES: usize = 1024;

/// One node's round in a job. It runs once, whether the first request or a retry brings it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobRound {
    pub job: JobId,
    /// What the node's reply is bound to.
    pub request: Digest,
}

impl JobRound {
    fn new(job: JobId, sender: &str, name: &str, round: u32) -> Self {
        Self { job, request: wire::digest(format!("remaphore,round,1\n{sender} {job} {name} {round}").as_bytes()) }
    }

    /// What a message with this digest asks of the node `name`, if it is a job's.
    pub fn of(message: &Unverified<'_>, digest: &Digest, name: &str) -> Option<Self> {
        let envelope = message.envelope?;
        let job = envelope.job_id(digest, message.body.time_ns)?;
        Some(Self::new(job, message.key, name, envelope::round(envelope.mark_of(name)?)?))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Cancel {
    job: JobId,
}

impl Document for Cancel {
    const KIND: &str = "cancel";
}

impl Cancel {
    pub fn sign(job: JobId, key: &PrivateKey) -> Vec<u8> {
        Signed::new(Self { job }).sign(key).encode().into_bytes()
    }

    fn parse(bytes: &[u8]) -> Option<Signed<Self>> {
        (bytes.len() <= MAX_CANCEL_BYTES).then(|| Signed::parse(bytes)).flatten()
    }

    /// The job that `bytes` claim to cancel.
    pub fn claim(bytes: &[u8]) -> Option<JobId> {
        Self::parse(bytes).map(|cancel| cancel.claim().job)
    }

    pub fn holds(bytes: &[u8], job: JobId, sender: &PublicKey) -> bool {
        Self::parse(bytes).is_some_and(|cancel| cancel.claim().job == job && cancel.is_signed_by(sender))
    }
}

/// A job whose signature holds. Whether its sender is believed is for each node to say.
pub struct Job {
    pub id: JobId,
    pub sender: PublicKey,
    first: Vec<u8>,
    /// The nodes whose round is above 0.
    rounds: HashMap<String, u32>,
}

impl Job {
    pub fn open(bytes: &[u8]) -> Option<Self> {
        let message = wire::parse(bytes).ok()?;
        let (envelope, sender) = (message.envelope.filter(|it| it.kind == KeptKind::Job)?, message.key.parse().ok()?);
        let id = envelope.job_id(&wire::digest(bytes), message.body.time_ns)?;
        is_signed_by(&message, &sender).then(|| Self { id, sender, first: bytes.to_vec(), rounds: HashMap::new() })
    }

    /// Passes over anything but a retry of this job, by its sender.
    pub fn add_retry(&mut self, bytes: &[u8]) {
        let Ok(message) = wire::parse(bytes) else { return };
        let retry = message.envelope.filter(|it| it.kind == KeptKind::Retry(self.id));
        for (name, mark) in retry.filter(|_| is_signed_by(&message, &self.sender)).into_iter().flat_map(Envelope::marks)
        {
            let round = self.rounds.entry(name.into()).or_default();
            *round = envelope::round(mark).unwrap_or(0).max(*round);
        }
    }

    pub fn parts(&self) -> (Envelope<'_>, Body<'_>) {
        let parsed = wire::parse(&self.first).ok().and_then(|message| Some((message.envelope?, message.body)));
        parsed.expect("`open` has parsed these bytes")
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.parts().0.marks().map(|(name, _)| name)
    }

    /// The one that is now asked of a node.
    pub fn round(&self, name: &str) -> JobRound {
        JobRound::new(self.id, self.sender.as_str(), name, self.rounds.get(name).copied().unwrap_or(0))
    }

    /// A node that has failed gets a new round. A silent one is asked for the same again, so it cannot run twice.
    pub fn sign_retry(&self, nodes: &[(&str, bool)], time_ns: u64, key: &PrivateKey) -> Vec<u8> {
        let mark = |name, has_failed| self.rounds.get(name).unwrap_or(&0).saturating_add(u32::from(has_failed));
        let nodes = Envelope::list(nodes.iter().map(|&(name, has_failed)| (name, mark(name, has_failed).to_string())));
        let (envelope, body) = self.parts();
        Body { time_ns, ..body }.sign_in(Envelope { kind: KeptKind::Retry(self.id), nodes: &nodes, ..envelope }, key)
    }
}

fn is_signed_by(message: &Unverified<'_>, key: &PublicKey) -> bool {
    message.key == key.as_str()
        && keys::decode(message.signature).is_some_and(|signature| key.has_signed(message.signed, &signature))
}
