//! The stored requests to join, and which of them may be accepted.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Result, ensure};

use super::store::{FleetStore, Pending};
use crate::os::clock;
use crate::protocol::fleet::{Contents, Header, InviteUses, JoinRequest, Member, ProvenRequest, Signed, limits};
use crate::protocol::{PublicKey, Verbs, destination};

/// The latest request of each key that is neither a member's nor revoked, oldest first.
pub async fn waiting(store: &FleetStore, live: &Header, known: [&Contents; 2]) -> Result<Vec<ProvenRequest>> {
    let [folder, _] = known;
    let mut settled: HashSet<_> = folder.members.iter().map(|member| &member.key).collect();
    settled.extend(known.iter().flat_map(|contents| &contents.revoked));
    let mut latest: HashMap<PublicKey, (usize, ProvenRequest)> = HashMap::new();
    let take = |bytes: &[u8]| {
        let request = Signed::<JoinRequest>::parse(bytes).filter(|it| !settled.contains(&it.claim().member.key));
        let Some(request) = request.and_then(|request| ProvenRequest::check(&request, live)) else { return };
        let (key, count) = (request.member().key.clone(), latest.len());
        match latest.get_mut(&key) {
            Some((_, known)) if known.time_ns() < request.time_ns() => *known = request,
            None if count <= limits::MEMBERS => drop(latest.insert(key, (count, request))),
            _ => {}
        }
    };
    store.each_pending(Pending::Requests(live.id), take).await?;
    ensure!(latest.len() <= limits::MEMBERS, "the store holds more requests to join than a fleet can have members");
    Ok(BTreeMap::from_iter(latest.into_values()).into_values().collect())
}

/// Why a request is not accepted.
pub enum Obstacle {
    Always(String),
    /// A signer who names the node accepts it all the same.
    UnlessNamed(String),
}

/// Adds members to a folder's contents, one request at a time.
pub struct Admission {
    contents: Contents,
    added: BTreeMap<String, Member>,
    /// How many requests with a live invite ask for each name.
    claims: HashMap<String, usize>,
    now_ns: u64,
}

impl Admission {
    pub fn new(mut contents: Contents, requests: &[ProvenRequest]) -> Self {
        let (mut claims, now_ns) = (HashMap::new(), clock::now_ns());
        for request in requests.iter().filter(|request| !request.invite().has_expired(now_ns)) {
            *claims.entry(request.member().name.clone()).or_default() += 1;
        }
        // A day later, so that a signer whose clock is behind does not find the invite unused.
        contents.invites.retain(|_, uses| uses.expires.saturating_add(86_400) > now_ns / 1_000_000_000);
        Self { contents, added: BTreeMap::new(), claims, now_ns }
    }

    pub fn obstacle(&self, request: &ProvenRequest) -> Option<Obstacle> {
        let (invite, Member { name, .. }) = (request.invite(), request.member());
        let given = self.contents.allow.iter().filter(|rule| destination::matches(name, &rule.from));
        let verbs = Verbs::union(given.map(|rule| &rule.verbs));
        Some(if invite.has_expired(self.now_ns) {
            let expiry = clock::format(invite.expires.saturating_mul(1_000_000_000));
            Obstacle::Always(format!("its invite expired at {expiry}"))
        } else if self.contents.invites.get(invite.key.as_str()).is_some_and(|uses| uses.used >= invite.uses) {
            Obstacle::Always(format!("its invite is used up (--uses {})", invite.uses))
        } else if self.added.contains_key(name) {
            Obstacle::Always("another key has just been accepted under that name".into())
        } else if self.contents.member(name).is_some() {
            Obstacle::UnlessNamed("it would replace the key of the member with that name".into())
        } else if self.claims[name] > 1 {
            Obstacle::UnlessNamed("several keys ask for that name".into())
        } else if !verbs.0.is_empty() && !request.is_as_invited() {
            Obstacle::UnlessNamed(format!("it would gain the verbs {verbs}"))
        } else {
            return None;
        })
    }

    /// A key that this replaces is revoked.
    pub fn accept(&mut self, request: &ProvenRequest) {
        let (invite, member) = (request.invite(), request.member());
        let unused = InviteUses { used: 0, expires: invite.expires };
        self.contents.invites.entry(invite.key.to_string()).or_insert(unused).used += 1;
        let replaced = self.contents.member(&member.name).map(|old| old.key.clone());
        self.contents.revoked.extend(replaced);
        if let Some(key) = self.contents.signers.keys.get_mut(&member.name) {
            *key = member.key.clone();
        }
        self.added.insert(member.name.clone(), member.clone());
    }

    pub fn finish(mut self) -> Contents {
        self.contents.members.retain(|member| !self.added.contains_key(&member.name));
        self.contents.members.extend(self.added.into_values());
        self.contents.members.sort_by(|a, b| a.name.cmp(&b.name));
        self.contents
    }
}
