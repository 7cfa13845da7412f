//! What a kept message has beyond a plain one. It stands between the signature and the pattern:
//!
//! ```text
//! remaphore,kept,1
//! SUBJECT EXPIRY KIND REFERENCE
//! NAME,MARK NAME,MARK …
//! ```
//!
//! Where a plain message has its time in hex, this has `kept`. So neither's signature serves as the other's.

use std::fmt;
use std::str::FromStr;

use hex::FromHex;
use serde::{Deserialize, Serialize};

const FIRST_LINE: &str = "remaphore,kept,1\n";
const MAX_HEAD_BYTES: usize = 8192;

/// The start of the digest of the plain copy that is sent live. The replay window knows both by it.
pub type Twin = [u8; 16];

/// The start of the digest of a job's first request, and then the second in which that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct JobId(pub [u8; 12]);

impl JobId {
    pub const CHARS: usize = 24;

    pub fn new(digest: &[u8; 32], time_ns: u64) -> Self {
        let seconds = ((time_ns / 1_000_000_000) as u32).to_be_bytes();
        Self(std::array::from_fn(|place| if place < 8 { digest[place] } else { seconds[place - 8] }))
    }

    pub fn time_ns(self) -> u64 {
        u64::from(u32::from_be_bytes(std::array::from_fn(|place| self.0[8 + place]))) * 1_000_000_000
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl FromStr for JobId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        FromHex::from_hex(text).map(Self).map_err(|_| "a job's id is 24 hex digits")
    }
}

impl TryFrom<String> for JobId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<JobId> for String {
    fn from(id: JobId) -> Self {
        id.to_string()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeptKind {
    /// With none, it names its nodes, and each one's mark is its twin.
    Message(Option<Twin>),
    Job,
    /// Each node's mark is its round.
    Retry(JobId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope<'a> {
    /// Signed, so that a broker cannot move it to the listeners of another `-S`.
    pub subject: &'a str,
    pub expires_ns: u64,
    pub kind: KeptKind,
    /// Empty where the pattern says all.
    pub nodes: &'a str,
}

impl<'a> Envelope<'a> {
    /// Takes the envelope off the signed bytes, if they have one.
    pub(super) fn take(signed: &mut &'a [u8]) -> Result<Option<Self>, &'static str> {
        let Some(mut rest) = signed.strip_prefix(FIRST_LINE.as_bytes()) else { return Ok(None) };
        let is_as_written = |envelope: &Self| signed.starts_with(envelope.text().as_bytes());
        let envelope = Self::parse(&mut rest).filter(is_as_written).ok_or("envelope")?;
        *signed = rest;
        Ok(Some(envelope))
    }

    fn parse(rest: &mut &'a [u8]) -> Option<Self> {
        let mut line = |limit: usize| {
            let (line, later) = rest.split_at(memchr::memchr(b'\n', &rest[..rest.len().min(limit)])?);
            *rest = &later[1..];
            std::str::from_utf8(line).ok()
        };
        let (head, nodes) = (line(MAX_HEAD_BYTES)?, line(usize::MAX)?);
        let [subject, expiry, kind, reference] = head.splitn(5, ' ').collect::<Vec<_>>()[..] else { return None };
        let kind = match (kind, reference, nodes.is_empty()) {
            ("message", twin, true) => KeptKind::Message(Some(FromHex::from_hex(twin).ok()?)),
            ("message", "-", false) => KeptKind::Message(None),
            ("job", "-", false) => KeptKind::Job,
            ("retry", id, false) => KeptKind::Retry(id.parse().ok()?),
            _ => return None,
        };
        Some(Self { subject, expires_ns: i64::from_str_radix(expiry, 16).ok()?.try_into().ok()?, kind, nodes })
    }

    pub(super) fn text(&self) -> String {
        let kind = match self.kind {
            KeptKind::Message(twin) => format!("message {}", twin.map_or("-".into(), hex::encode)),
            KeptKind::Job => "job -".into(),
            KeptKind::Retry(id) => format!("retry {id}"),
        };
        format!("{FIRST_LINE}{} {:x} {kind}\n{}\n", self.subject, self.expires_ns, self.nodes)
    }

    /// The value for [`Self::nodes`]. A name holds neither a comma nor white space.
    pub fn list<'n>(nodes: impl Iterator<Item = (&'n str, String)>) -> String {
        let entry = |(name, mark): (&str, String)| if mark.is_empty() { name.into() } else { format!("{name},{mark}") };
        nodes.map(entry).collect::<Vec<String>>().join(" ")
    }

    /// Each name, with its mark.
    pub fn marks(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.nodes.split_terminator(' ').map(|entry| entry.split_once(',').unwrap_or((entry, "")))
    }

    pub fn mark_of(&self, name: &str) -> Option<&'a str> {
        self.marks().find(|(own, _)| *own == name).map(|(_, mark)| mark)
    }

    pub fn is_job(&self) -> bool {
        !matches!(self.kind, KeptKind::Message(_))
    }

    /// `digest` and `time_ns` are those of the whole message.
    pub fn job_id(&self, digest: &[u8; 32], time_ns: u64) -> Option<JobId> {
        match self.kind {
            KeptKind::Message(_) => None,
            KeptKind::Job => Some(JobId::new(digest, time_ns)),
            KeptKind::Retry(id) => Some(id),
        }
    }

    /// None for a job, which has no plain copy.
    pub fn twin_of(&self, name: &str) -> Option<Twin> {
        let KeptKind::Message(twin) = self.kind else { return None };
        twin.or_else(|| FromHex::from_hex(self.mark_of(name)?).ok())
    }
}

/// A node's round in a job goes up with each retry after a failure.
pub fn round(mark: &str) -> Option<u32> {
    if mark.is_empty() { Some(0) } else { mark.parse().ok() }
}
