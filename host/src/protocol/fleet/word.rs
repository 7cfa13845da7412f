//! Asking the members what they hold and serve, and their signed word about it.

use serde::{Deserialize, Serialize};

use super::parts::ContentHash;
use super::signed::Document;
use crate::protocol::peers::Verbs;

#[derive(Clone, Serialize, Deserialize)]
pub struct Query {
    pub id: ContentHash,
    /// The asker's revision, so that a node that is behind catches up.
    pub number: u64,
    /// Random, so that no earlier word fits this query.
    pub nonce: ContentHash,
    /// From a signer, it makes a node try its refused policies again.
    pub retry: bool,
}

impl Document for Query {
    const KIND: &str = "query";
}

/// One process speaks for itself. A node may run several.
#[derive(Clone, Serialize, Deserialize)]
pub struct Word {
    /// The hash of the query.
    pub query: ContentHash,
    pub pid: u32,
    pub time_ns: u64,
    pub version: String,
    pub number: u64,
    pub hash: ContentHash,
    /// Whether it runs with `--deployed`.
    pub deployed: bool,
    /// Whether another word will follow, once the policies have loaded.
    pub loading: bool,
    pub verbs: Verbs,
    pub policies: Vec<ServedPolicy>,
    pub refused: Vec<RefusedPolicy>,
    /// Why it could not fetch or keep a revision.
    pub fault: Option<String>,
}

impl Document for Word {
    const KIND: &str = "word";
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ServedPolicy {
    pub name: String,
    pub sha256: String,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RefusedPolicy {
    pub name: String,
    pub cause: String,
    /// Whether an older version of it serves.
    pub keeps_older: bool,
}
