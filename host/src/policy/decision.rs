//! What became of a message: the verdict table, with the reply that each verdict gets.

use std::fmt;
use std::sync::Arc;

use super::loaded::Policy;
use crate::protocol::{Answer, reply};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecisionKind {
    Accepted,
    Skipped,
    Refused,
    Busy,
    Failed { accepted: bool },
}

impl DecisionKind {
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

pub struct Decision {
    pub kind: DecisionKind,
    pub handler: Option<Handler>,
    /// What a sender who asked for a reply gets.
    pub answer: Option<Answer>,
}

impl Decision {
    /// A `ping` asks only whether the node is there, so it is answered even so.
    pub fn skipped(verb: &str) -> Self {
        Self { kind: DecisionKind::Skipped, handler: None, answer: (verb == "ping").then_some(Answer::NoData) }
    }

    pub fn accepted(handler: Handler, answer: Answer) -> Self {
        Self { kind: DecisionKind::Accepted, handler: Some(handler), answer: Some(answer) }
    }

    pub fn refused(handler: Handler, reason: String) -> Self {
        Self {
            kind: DecisionKind::Refused,
            handler: Some(handler),
            answer: Some(Answer::Status(reply::REFUSED, reason.into())),
        }
    }

    pub fn failed(handler: Handler, accepted: bool, cause: &str) -> Self {
        let answer = Some(Answer::Status(reply::FAILED, format!("{handler}: {cause}").into()));
        Self { kind: DecisionKind::Failed { accepted }, handler: Some(handler), answer }
    }

    pub fn busy(reason: impl Into<String>) -> Self {
        Self {
            kind: DecisionKind::Busy,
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
        let (_, text) = self.reply().filter(|_| self.kind != DecisionKind::Accepted)?;
        Some(String::from_utf8_lossy(&text[..text.len().min(1024)]).into_owned())
    }
}

/// For the log.
impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = self.reason().unwrap_or_default();
        match (self.kind, &self.handler, &self.answer) {
            (DecisionKind::Accepted, Some(by), Some(Answer::Status(status, _))) => {
                write!(f, "handled by {by}, status {status}")
            }
            (DecisionKind::Accepted, ..) => f.write_str("matched"),
            (DecisionKind::Skipped, ..) => f.write_str("skipped by every policy"),
            (DecisionKind::Refused, Some(by), _) => write!(f, "refused by {by}: {reason}"),
            (DecisionKind::Failed { .. }, ..) => write!(f, "failed in {reason}"),
            (DecisionKind::Refused | DecisionKind::Busy, ..) => f.write_str(&reason),
        }
    }
}
