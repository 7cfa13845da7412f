//! Which nodes one request expects an answer from, and which have answered.

use std::collections::HashMap;
use std::sync::Arc;

use super::destination;
use super::keys::PublicKey;
use super::peers::{Peer, Peers};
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
    pub status: NodeStatus,
}

impl Node {
    pub fn destination(&self) -> &str {
        &self.lines[0].destination
    }

    pub fn key(&self) -> &PublicKey {
        &self.lines[0].key
    }
}

/// The nodes that `pattern` selects, in the order of the config.
pub fn select(peers: &Peers, pattern: &str, count_by: CountBy) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    let mut places = HashMap::new();
    for peer in peers.lines().iter().filter(|peer| peer.listens && destination::matches(&peer.destination, pattern)) {
        let place = match count_by {
            CountBy::EachLine => nodes.len(),
            CountBy::EachDestination => *places.entry(peer.destination.as_str()).or_insert(nodes.len()),
        };
        match nodes.get_mut(place) {
            Some(node) => node.lines.push(peer.clone()),
            None => nodes.push(Node { lines: vec![peer.clone()], status: NodeStatus::Silent }),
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

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    pub fn into_nodes(self) -> Vec<Node> {
        self.nodes
    }
}
