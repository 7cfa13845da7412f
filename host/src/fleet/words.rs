//! Asking the members what they hold, and what their signed words add up to.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::{Instant, sleep_until, timeout};

use super::store::FleetStore;
use crate::broker::{Arrival, Broker, BrokerError, Outgoing};
use crate::config::Config;
use crate::protocol::fleet::{ContentHash, Contents, HeldRevision, Member, Query, Signed, Word};
use crate::protocol::{keys, reply};

/// For listeners that start, or connect again, during the wait.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(2);
const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PROCESSES: usize = 64;

pub struct NodeWords<'a> {
    pub member: &'a Member,
    /// The last from each of its processes.
    pub words: Vec<Word>,
    needs_deployed: bool,
}

/// From the best to the worst.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Holds,
    /// This may still change.
    Pending(String),
    Failed(String),
    Silent,
}

impl NodeWords<'_> {
    /// That of its worst process.
    pub fn standing(&self, held: &HeldRevision) -> Standing {
        let counted = self.words.iter().filter(|word| word.deployed || !self.needs_deployed);
        match counted.map(|word| judge(word, held)).max() {
            Some(worst) => worst,
            None if self.words.is_empty() => Standing::Silent,
            None => Standing::Pending("it has a [[deploy]], and no listener with --deployed has answered".into()),
        }
    }

    fn hear(&mut self, word: Word) {
        match self.words.iter().position(|known| known.pid == word.pid) {
            Some(place) if self.words[place].time_ns < word.time_ns => self.words[place] = word,
            None if self.words.len() < MAX_PROCESSES => self.words.push(word),
            _ => {}
        }
    }
}

fn judge(word: &Word, held: &HeldRevision) -> Standing {
    let (number, fault) = (word.number, word.fault.as_ref().map(|fault| format!(": {fault}")).unwrap_or_default());
    let refused = word.refused.iter().map(|policy| {
        let older = if policy.keeps_older { " (the older version still serves)" } else { "" };
        format!("refused the policy {}: {}{older}", policy.name, policy.cause)
    });
    if number < held.revision().number() {
        Standing::Pending(format!("is still at revision {number}{fault}"))
    } else if number > held.revision().number() {
        Standing::Failed(format!("holds the later revision {number}"))
    } else if word.hash != held.revision().hash() {
        Standing::Failed(format!("holds another revision {number}, with the hash {:.12}", word.hash))
    } else if word.loading {
        Standing::Pending("has taken the new trust, and is still loading its policies".into())
    } else if !word.refused.is_empty() {
        Standing::Failed(refused.collect::<Vec<_>>().join("; "))
    } else if word.fault.is_some() {
        Standing::Failed(format!("holds the revision, with a fault{fault}"))
    } else {
        Standing::Holds
    }
}

pub struct Asking<'a> {
    /// The revision that was replaced. Only a `--deployed` process can say that its policies have stopped.
    pub before: Option<&'a Contents>,
    /// Whether nodes should try their refused policies again.
    pub retry: bool,
    pub timeout: Duration,
    /// How long to listen on for a node's other processes, once every node has settled.
    pub linger: Duration,
}

/// Gives each member that listens, in the order of their names.
pub async fn ask<'a>(
    broker: &mut Broker,
    config: &Config,
    held: &'a HeldRevision,
    asking: Asking<'_>,
) -> Result<Vec<NodeWords<'a>>> {
    let (contents, header) = (held.contents(), held.revision().header());
    let listening = contents.members.iter().filter(|member| member.listens);
    let has_policies = |name: &str, contents: &Contents| {
        contents.member(name).is_some_and(|member| !contents.policies_of(member).is_empty())
    };
    let unheard = |member: &'a Member| {
        let needs_deployed = asking.before.into_iter().chain([contents]).any(|it| has_policies(&member.name, it));
        NodeWords { member, words: Vec::new(), needs_deployed }
    };
    let mut nodes: Vec<_> = listening.map(unheard).collect();
    let places: HashMap<_, _> = nodes.iter().enumerate().map(|(place, node)| (&node.member.key, place)).collect();
    if nodes.is_empty() {
        return Ok(nodes);
    }
    let keys = || config.identities.keys();
    let signer = keys().find(|key| held.revision().signed().keys().any(|signer| signer == key.public()));
    let Some(key) = signer.or_else(|| keys().find(|key| contents.member_with(key.public()).is_some())) else {
        bail!("this node is no member of revision {}, so no listener would answer it", header.number);
    };
    let nonce = ContentHash::of(&keys::random::<32>());
    let query = Signed::new(Query { id: header.id, number: header.number, nonce, retry: asking.retry }).sign(key);
    let answers = reply::subject(&config.connection.subject, query.hash().digest());
    let mut inbox = broker.listen(std::slice::from_ref(&answers), Some(Instant::now() + SUBSCRIBE_TIMEOUT)).await?;
    let subject = FleetStore::live_subject(&config.connection, "query");
    let (mut deadline, mut next_ask) = (Instant::now() + asking.timeout, Instant::now());
    let is_settled = |node: &NodeWords<'_>| matches!(node.standing(held), Standing::Holds | Standing::Failed(_));
    let mut unsettled = nodes.len();
    loop {
        let hear = |Arrival { bytes, .. }: Arrival<'_>| {
            let Some(word) = Signed::<Word>::parse(bytes).filter(|word| word.claim().query == query.hash()) else {
                return;
            };
            let place = word.keys().next().and_then(|key| places.get(key).filter(|_| word.is_signed_by(key)));
            if let Some(node) = place.map(|place| &mut nodes[*place]) {
                unsettled += usize::from(is_settled(node));
                node.hear(word.claim().clone());
                unsettled -= usize::from(is_settled(node));
            }
        };
        tokio::select! {
            biased;
            () = sleep_until(deadline) => break,
            () = sleep_until(next_ask) => {
                let sent = broker.publish(Outgoing { reply_subject: Some(answers.clone()), bytes: query.encode().into_bytes(), ..Outgoing::empty(&subject) });
                timeout(ASK_AGAIN_AFTER, sent).await.unwrap_or(Ok(()))?;
                next_ask = Instant::now() + ASK_AGAIN_AFTER;
            }
            error = broker.next_error() => match error {
                BrokerError::Disconnected => {}
                error if error.is_refusal() => bail!("cannot ask the members: {error}"),
                error => tracing::warn!("{error}"),
            },
            _ = inbox.drain(hear) => {}
        }
        if unsettled == 0 {
            deadline = deadline.min(Instant::now() + asking.linger);
        }
    }
    if nodes.iter().all(|node| node.words.is_empty()) {
        broker.check_connected()?;
    }
    Ok(nodes)
}
