//! Which nodes one request expects an answer from, and which have answered.

use std::collections::HashMap;
use std::sync::Arc;

use super::keys::PublicKey;
use super::notice::{Detail, VerifiedNotice};
use super::peers::{Peer, Verbs};
use super::reply::{ReplyStatus, VerifiedReply};

/// What counts as one expected answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CountBy {
    /// As the original does: one reply, of any kind, for each matching peer line.
    EachLine,
    /// One answer for each distinct destination, from any of its keys.
    EachDestination,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeStatus {
    Silent,
    /// Only `NO_DATA` came, which may be from an idle wait beside the real listener.
    Unhandled,
    Succeeded,
    Failed,
}

impl NodeStatus {
    pub fn is_answered(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed)
    }
}

#[derive(Clone)]
pub struct Node {
    /// Its peer lines; never empty.
    lines: Vec<Arc<Peer>>,
    /// Whether it is only a fleet's member, which has a subject of its own.
    pub is_member: bool,
    /// False for a node of a job whose key is not known here.
    pub is_known: bool,
    pub status: NodeStatus,
    /// What its notice said, if one came.
    pub detail: Option<Detail>,
}

impl Node {
    fn new(line: &Arc<Peer>, is_member: bool) -> Self {
        Self { lines: vec![line.clone()], is_member, is_known: true, status: NodeStatus::Silent, detail: None }
    }

    /// Its key is a weak one, with which no signature holds.
    pub fn unknown(name: &str) -> Self {
        let key = "1".repeat(32).parse().expect("these are 32 zero bytes");
        Self { is_known: false, ..Self::new(&Peer::new(name.into(), key, Verbs(Vec::new())).into(), false) }
    }

    pub(super) fn each_line(&self) -> impl Iterator<Item = Self> {
        self.lines.iter().map(|line| Self::new(line, self.is_member))
    }

    pub fn destination(&self) -> &str {
        &self.lines[0].destination
    }

    pub fn key(&self) -> &PublicKey {
        &self.lines[0].key
    }
}

/// The nodes of these peer lines, in their order. Each line comes with whether it is a member's.
pub fn nodes<'a>(lines: impl Iterator<Item = (&'a Arc<Peer>, bool)>, count_by: CountBy) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    let mut places = HashMap::with_capacity(lines.size_hint().0);
    for (peer, is_member) in lines {
        let place = match count_by {
            CountBy::EachLine => nodes.len(),
            CountBy::EachDestination => *places.entry(peer.destination.as_str()).or_insert(nodes.len()),
        };
        match nodes.get_mut(place) {
            Some(node) => {
                node.lines.push(peer.clone());
                node.is_member &= is_member;
            }
            None => nodes.push(Node::new(peer, is_member)),
        }
    }
    nodes
}

/// The nodes that one key speaks for. Hosts that share a key cannot be told apart, so its replies
/// are credited to them in order.
#[derive(Default)]
struct NodesOfKey {
    places: Vec<usize>,
    answered: usize,
}

pub struct ExpectedNodes {
    nodes: Vec<Node>,
    holders: HashMap<[u8; 32], NodesOfKey>,
    no_data_answers: bool,
    waiting: usize,
}

impl ExpectedNodes {
    pub fn new(nodes: Vec<Node>, count_by: CountBy, verb: &str) -> Self {
        let mut holders: HashMap<_, NodesOfKey> = HashMap::with_capacity(nodes.len());
        for (place, node) in nodes.iter().enumerate() {
            for line in &node.lines {
                holders.entry(*line.key.bytes()).or_default().places.push(place);
            }
        }
        Self { waiting: nodes.len(), nodes, holders, no_data_answers: count_by == CountBy::EachLine || verb == "ping" }
    }

    /// Credits a reply, and gives the node that it is credited to, if it is an expected one's.
    pub fn record(&mut self, reply: &VerifiedReply) -> Option<&Node> {
        let NodesOfKey { places, answered } = self.holders.get_mut(reply.peer.key.bytes())?;
        while *answered + 1 < places.len() && self.nodes[places[*answered]].status.is_answered() {
            *answered += 1;
        }
        let node = &mut self.nodes[places[*answered]];
        let before = node.status;
        node.status = match reply.read().0 {
            // A failure stands, whatever another listener of that node says.
            _ if before == NodeStatus::Failed => before,
            ReplyStatus::Code(0) => NodeStatus::Succeeded,
            ReplyStatus::Unhandled if self.no_data_answers || before == NodeStatus::Succeeded => NodeStatus::Succeeded,
            ReplyStatus::Unhandled => NodeStatus::Unhandled,
            ReplyStatus::Code(_) | ReplyStatus::Unreadable => NodeStatus::Failed,
        };
        self.waiting -= usize::from(node.status.is_answered() && !before.is_answered());
        Some(node)
    }

    /// A notice is no answer, since another listener of that node may still give one.
    pub fn note(&mut self, notice: &VerifiedNotice) {
        let places = self.holders.get(notice.peer.key.bytes()).map_or(&[][..], |holder| &holder.places);
        let is_open = |node: &Node| !node.status.is_answered() && node.detail.is_none();
        if let Some(&place) = places.iter().rev().find(|&&place| is_open(&self.nodes[place])) {
            self.nodes[place].detail = Some(notice.detail);
        }
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    pub fn into_nodes(self) -> Vec<Node> {
        self.nodes
    }
}
