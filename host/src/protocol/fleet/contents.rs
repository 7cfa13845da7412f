//! What a revision says, and how that is cut into parts.
//!
//! The header names one part, the rules. They name the policies' files, and the shards over which the members and the
//! revoked keys are spread. So a change of one member makes a node fetch the rules and one shard.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::labels::{Labels, Selector};
use super::parts::{ContentHash, Part, Parts};
use super::revision::{Header, Revision, Signers};
use crate::protocol::destination;
use crate::protocol::keys::PublicKey;
use crate::protocol::peers::Verbs;

pub mod limits {
    pub const MEMBERS: usize = 200_000;
    pub const NAME_BYTES: usize = 255;
    pub const REVOKED: usize = 500_000;
    pub const SIGNERS: usize = 64;
    /// Of `[[allow]]`, and of `[[deploy]]`.
    pub const RULES: usize = 1000;
    /// Of the rules, and of all shards together.
    pub const TRUST_BYTES: u64 = 128 << 20;
    /// Of all policies' files together.
    pub const POLICY_BYTES: u64 = 512 << 20;
}

/// A fleet gets more shards as it grows, up to one for each first byte of a key.
const KEYS_PER_SHARD: usize = 128;
const MAX_SHARDS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub name: String,
    pub key: PublicKey,
    pub labels: Labels,
    pub listens: bool,
}

impl Member {
    /// Stricter than for a peer: a name comes from the node itself, and an admin must see what it is.
    pub fn check_name(name: &str) -> Result<(), String> {
        let is_word = |word: &str| {
            !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-:@/+".contains(&byte))
        };
        if name.len() > limits::NAME_BYTES || !name.split('.').all(is_word) {
            return Err(format!(
                "a member's name is up to {} bytes: words of ASCII letters, digits and _ - : @ / +, joined by dots",
                limits::NAME_BYTES
            ));
        }
        Ok(())
    }

    /// The subject that carries the messages of `channel` to this member alone. None where no member can have one.
    pub fn subject(channel: &str, name: &str) -> Option<String> {
        (Self::check_name(name).is_ok() && !channel.ends_with(".>")).then(|| format!("{channel}._to.{name}"))
    }
}

/// The members that a rule is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    pub pattern: String,
    pub selector: Option<Selector>,
}

impl Target {
    pub fn includes(&self, member: &Member) -> bool {
        destination::matches(&member.name, &self.pattern)
            && self.selector.as_ref().is_none_or(|selector| selector.matches(&member.labels))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Allow {
    pub from: String,
    pub to: Target,
    pub verbs: Verbs,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Deploy {
    pub policy: DeployedPolicy,
    pub to: Target,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeployedPolicy {
    pub name: String,
    /// As `fleet.toml` has it.
    pub path: String,
    /// Its manifest, its module and those of its guards, by their paths in the folder.
    pub files: BTreeMap<String, Part>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InviteUses {
    pub used: u64,
    /// In seconds since 1970. After it, the count is no longer needed.
    pub expires: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub name: String,
    pub signers: Signers,
    pub expires_after_ns: Option<u64>,
    pub revoked: BTreeSet<PublicKey>,
    /// In the order of their names.
    pub members: Vec<Member>,
    pub allow: Vec<Allow>,
    pub deploy: Vec<Deploy>,
    /// By the invites' keys.
    pub invites: BTreeMap<String, InviteUses>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rules {
    allow: Vec<Allow>,
    deploy: Vec<Deploy>,
    invites: BTreeMap<String, InviteUses>,
    shards: Vec<Part>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Shard {
    members: Vec<Member>,
    revoked: Vec<PublicKey>,
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("these have only strings as keys")
}

fn read<T: DeserializeOwned>(parts: &Parts, part: &Part) -> Result<T, String> {
    let bytes = parts.get(part).ok_or_else(|| format!("its part {:.12} is missing", part.hash))?;
    serde_json::from_slice(bytes).map_err(|error| format!("this remaphore cannot read it: {error}"))
}

fn check_size<'a>(parts: impl IntoIterator<Item = &'a Part>, limit: u64, what: &str) -> Result<(), String> {
    match parts.into_iter().fold(0, |sum: u64, part| sum.saturating_add(part.size)) {
        size if size > limit => Err(format!("its {what} have {size} bytes, and the limit is {limit}")),
        _ => Ok(()),
    }
}

impl Rules {
    fn check(&self) -> Result<(), String> {
        if self.shards.len() > MAX_SHARDS || self.allow.len().max(self.deploy.len()) > limits::RULES {
            return Err("it has too many rules or shards".into());
        }
        let files: std::collections::HashSet<_> =
            self.deploy.iter().flat_map(|deploy| deploy.policy.files.values()).collect();
        check_size(&self.shards, limits::TRUST_BYTES, "members")?;
        check_size(files, limits::POLICY_BYTES, "policies")
    }
}

impl Contents {
    /// Adds its parts, but for the policies' files, and gives the one that names the rest.
    pub fn encode(&self, parts: &mut Parts) -> Result<Part, String> {
        let count = (self.members.len() + self.revoked.len()).div_ceil(KEYS_PER_SHARD).next_power_of_two();
        let mut shards = vec![Shard::default(); count.min(MAX_SHARDS)];
        let place = |key: &PublicKey| usize::from(key.bytes()[0]) % count;
        self.members.iter().for_each(|member| shards[place(&member.key)].members.push(member.clone()));
        self.revoked.iter().for_each(|key| shards[place(key)].revoked.push(key.clone()));
        let Self { allow, deploy, invites, .. } = self;
        let shards = shards.iter().map(|shard| parts.add(json(shard))).collect();
        let rules = Rules { allow: allow.clone(), deploy: deploy.clone(), invites: invites.clone(), shards };
        rules.check()?;
        let part = parts.add(json(&rules));
        check_size([&part], limits::TRUST_BYTES, "rules").map(|()| part)
    }

    /// The same for two folders that say the same.
    pub fn hash(&self) -> Result<ContentHash, String> {
        let rules = self.encode(&mut Parts::default())?;
        Ok(ContentHash::of(&json(&(&self.name, &self.signers, self.expires_after_ns, rules))))
    }

    /// The parts that [`Self::decode`] needs, as far as those at hand tell.
    pub fn needed(revision: &Revision, parts: &Parts) -> Result<Vec<Part>, String> {
        let first = revision.header().rules;
        check_size([&first], limits::TRUST_BYTES, "rules")?;
        if parts.get(&first).is_none() {
            return Ok(vec![first]);
        }
        let rules: Rules = read(parts, &first)?;
        rules.check().map(|()| [vec![first], rules.shards].concat())
    }

    pub(super) fn decode(header: &Header, parts: &Parts) -> Result<Self, String> {
        let rules: Rules = read(parts, &header.rules)?;
        rules.check()?;
        let (mut members, mut revoked) = (Vec::new(), Vec::new());
        for part in &rules.shards {
            let shard: Shard = read(parts, part)?;
            members.extend(shard.members);
            revoked.extend(shard.revoked);
        }
        let revoked = BTreeSet::from_iter(revoked);
        members.retain(|member| !revoked.contains(&member.key));
        members.sort_by(|a, b| a.name.cmp(&b.name));
        let (Rules { allow, deploy, invites, .. }, Header { fleet, signers, expires_after_ns, .. }) =
            (rules, header.clone());
        Ok(Self { name: fleet, signers, expires_after_ns, revoked, members, allow, deploy, invites })
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.binary_search_by(|member| member.name.as_str().cmp(name)).ok().map(|place| &self.members[place])
    }

    pub fn member_with(&self, key: &PublicKey) -> Option<&Member> {
        self.members.iter().find(|member| member.key == *key)
    }

    /// Each policy that is deployed to a member, once, in the order of the rules.
    pub fn policies_of(&self, member: &Member) -> Vec<&DeployedPolicy> {
        let mut policies: Vec<&DeployedPolicy> = Vec::new();
        for Deploy { policy, .. } in self.deploy.iter().filter(|deploy| member.listens && deploy.to.includes(member)) {
            if policies.iter().all(|earlier| earlier.name != policy.name) {
                policies.push(policy);
            }
        }
        policies
    }
}
