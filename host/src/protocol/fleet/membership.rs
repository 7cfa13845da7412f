//! Whom one node believes, under one revision.

use std::collections::{HashMap, HashSet};

use super::contents::{Contents, Member};
use super::parts::Parts;
use super::revision::Revision;
use crate::protocol::destination;
use crate::protocol::keys::PublicKey;
use crate::protocol::peers::{Peer, Peers, Verbs};

/// A revision that counts, with the contents that it names.
pub struct HeldRevision {
    revision: Revision,
    contents: Contents,
}

impl HeldRevision {
    pub fn new(revision: Revision, parts: &Parts) -> Result<Self, String> {
        Ok(Self { contents: Contents::decode(revision.header(), parts)?, revision })
    }

    pub fn revision(&self) -> &Revision {
        &self.revision
    }

    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    pub fn has_expired(&self, now_ns: u64) -> bool {
        self.revision.header().expires_ns().is_some_and(|expiry| expiry <= now_ns)
    }

    /// A node's own peers, less the revoked keys, and then the members. A key that is in both has the member's name,
    /// and the verbs of both. The fleet gives verbs only on a `node` that is a member.
    pub fn peers(&self, own: &Peers, node: Option<&PublicKey>, now_ns: u64) -> Peers {
        let Contents { members, revoked, allow, .. } = &self.contents;
        let node = node.and_then(|key| self.contents.member_with(key)).filter(|_| !self.has_expired(now_ns));
        let rules: Vec<_> = allow.iter().filter(|rule| node.is_some_and(|node| rule.to.includes(node))).collect();
        let as_peer = |member: &Member, own: Option<&Verbs>| {
            let given = rules.iter().filter(|rule| destination::matches(&member.name, &rule.from));
            let verbs = Verbs::union(own.into_iter().chain(given.map(|rule| &rule.verbs)));
            let mut peer = Peer::new(member.name.clone(), member.key.clone(), verbs);
            peer.listens = member.listens;
            peer
        };
        let (listed, others): (Vec<_>, Vec<_>) =
            members.iter().partition(|member| own.find(member.key.as_str()).is_some());
        let listed: HashMap<_, _> = listed.into_iter().map(|member| (&member.key, member)).collect();
        let (mut peers, mut placed) = (Peers::default(), HashSet::new());
        for line in own.lines().iter().filter(|line| !revoked.contains(&line.key)) {
            match listed.get(&line.key) {
                Some(member) if placed.insert(&line.key) => peers.push(as_peer(member, Some(&line.verbs))),
                Some(member) if member.name == line.destination => {}
                _ => peers.push(Peer::new(line.destination.clone(), line.key.clone(), line.verbs.clone())),
            }
        }
        others.into_iter().for_each(|member| peers.push(as_peer(member, None)));
        peers
    }
}
