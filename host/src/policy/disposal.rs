//! What became of a message: the verdict table, with the reply that each verdict gets.

use std::fmt;
use std::sync::Arc;

use super::Policy;
use crate::protocol::reply::{self, Answer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Skipped,
    Refused,
    Busy,
    Failed { accepted: bool },
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Skipped => "skipped",
            Self::Refused => "refused",
            Self::Busy => "busy",
            Self::Failed { .. } => "failed",
        }
    }
}

#[derive(Clone)]
pub enum Handler {
    Guard(Arc<Policy>),
    Policy(Arc<Policy>),
    Script,
    /// A listener with no policy and no script.
    Wait,
}

impl Handler {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Guard(_) => "guard",
            Self::Policy(_) => "policy",
            Self::Script => "script",
            Self::Wait => "wait",
        }
    }

    pub fn policy(&self) -> Option<&Policy> {
        match self {
            Self::Guard(policy) | Self::Policy(policy) => Some(policy),
            Self::Script | Self::Wait => None,
        }
    }
}

impl fmt::Display for Handler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.policy() {
            Some(policy) => write!(f, "{} {}", self.kind(), policy.name),
            None => write!(f, "the {}", self.kind()),
        }
    }
}

pub struct Disposal {
    pub verdict: Verdict,
    pub handler: Option<Handler>,
    /// What a sender who asked for a reply gets.
    pub answer: Option<Answer>,
}

impl Disposal {
    /// A `ping` asks only whether the node is there, so it is answered even so.
    pub fn skipped(verb: &str) -> Self {
        Self { verdict: Verdict::Skipped, handler: None, answer: (verb == "ping").then_some(Answer::NoData) }
    }

    pub fn accepted(handler: Handler, answer: Answer) -> Self {
        Self { verdict: Verdict::Accepted, handler: Some(handler), answer: Some(answer) }
    }

    pub fn refused(handler: Handler, reason: String) -> Self {
        Self {
            verdict: Verdict::Refused,
            handler: Some(handler),
            answer: Some(Answer::Status(reply::REFUSED, reason.into())),
        }
    }

    pub fn failed(handler: Handler, accepted: bool, cause: &str) -> Self {
        let answer = Some(Answer::Status(reply::FAILED, format!("{handler}: {cause}").into()));
        Self { verdict: Verdict::Failed { accepted }, handler: Some(handler), answer }
    }

    pub fn busy(reason: impl Into<String>) -> Self {
        Self {
            verdict: Verdict::Busy,
            handler: None,
            answer: Some(Answer::Status(reply::BUSY, format!("busy: {}", reason.into()).into())),
        }
    }

    /// The status and output of the reply; None for a skip or a plain wait.
    pub fn reply(&self) -> Option<(i32, &[u8])> {
        match &self.answer {
            Some(Answer::Status(status, output)) => Some((*status, &output.kept)),
            _ => None,
        }
    }

    /// The start of why the message was not handled. What a handler printed is for the sender alone.
    pub fn reason(&self) -> Option<String> {
        let (_, text) = self.reply().filter(|_| self.verdict != Verdict::Accepted)?;
        Some(String::from_utf8_lossy(&text[..text.len().min(1024)]).into_owned())
    }
}

/// For the log.
impl fmt::Display for Disposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = self.reason().unwrap_or_default();
        match (self.verdict, &self.handler, &self.answer) {
            (Verdict::Accepted, Some(by), Some(Answer::Status(status, _))) => {
                write!(f, "handled by {by}, status {status}")
            }
            (Verdict::Accepted, ..) => f.write_str("matched"),
            (Verdict::Skipped, ..) => f.write_str("skipped by every policy"),
            (Verdict::Refused, Some(by), _) => write!(f, "refused by {by}: {reason}"),
            (Verdict::Failed { .. }, ..) => write!(f, "failed in {reason}"),
            (Verdict::Refused | Verdict::Busy, ..) => f.write_str(&reason),
        }
    }
}
