//! A second implementation of the envelope around kept messages and jobs.

use crate::store::Entry;
use crate::{Key, Message, sha256_hex};

#[derive(Clone, Debug)]
pub struct Envelope {
    pub subject: String,
    pub expires_ns: u64,
    /// With its reference, such as `job -`.
    pub kind: String,
    pub nodes: String,
    pub message: Message,
}

impl Envelope {
    /// What `-s --keep` stores beside the plain copy that `key` signs.
    pub fn keeping(message: Message, key: &Key, expires_ns: u64) -> Self {
        let kind = format!("message {}", &sha256_hex(message.sign(key))[..32]);
        Self { subject: "remaphore.all".into(), expires_ns, kind, nodes: String::new(), message }
    }

    /// `nodes` has spaces between the names.
    pub fn job(message: Message, nodes: &str, expires_ns: u64) -> Self {
        let (subject, kind) = ("remaphore.all".into(), "job -".into());
        Self { subject, expires_ns, kind, nodes: nodes.into(), message: message.asking() }
    }

    pub fn sign(&self, key: &Key) -> Vec<u8> {
        let Self { subject, expires_ns, kind, nodes, message } = self;
        let head = format!("remaphore,kept,1\n{subject} {expires_ns:x} {kind}\n{nodes}\n");
        key.sign(&[head.into_bytes(), message.body()].concat())
    }

    pub fn job_id(&self, key: &Key) -> String {
        format!("{}{:08x}", &sha256_hex(self.sign(key))[..16], self.message.time_ns / 1_000_000_000)
    }

    /// As it is stored when it was sent with no `-u`.
    pub fn entry(&self, key: &Key) -> Entry {
        let job = match self.kind.split_once(' ') {
            Some(("job", _)) => format!("job.{}", self.job_id(key)),
            Some(("retry", id)) => format!("job.{id}"),
            _ => "plain".into(),
        };
        (Self::place(&self.subject, &job), self.sign(key))
    }

    /// Where the store has what was sent to `subject` with no `-u`. `last` is `plain` or `job.ID`.
    pub fn place(subject: &str, last: &str) -> String {
        format!("kept.message.{}._.{last}", &sha256_hex(subject)[..16])
    }
}
