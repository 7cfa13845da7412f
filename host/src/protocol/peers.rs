//! Who may say what: this node's peers and its own identities.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::keys::{PrivateKey, PublicKey};
use super::verifier::Verifier;

/// A verb list of the config, already in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verbs(pub Vec<String>);

impl Verbs {
    pub fn allow(&self, verb: &str) -> bool {
        self.0.iter().any(|allowed| allowed == "*" || allowed == verb)
    }

    /// The verbs that any of the lists allows, in order.
    pub fn union<'a>(lists: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = Self(lists.into_iter().flat_map(|list| list.0.clone()).collect());
        if all.allow("*") {
            all.0 = vec!["*".into()];
        }
        all.0.sort();
        all.0.dedup();
        all
    }

    /// The verbs that both lists allow.
    pub fn shared_with(&self, other: &Self) -> Self {
        let (narrow, wide) = if self.allow("*") { (other, self) } else { (self, other) };
        Self(narrow.0.iter().filter(|verb| wide.allow(verb)).cloned().collect())
    }
}

impl fmt::Display for Verbs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}]", self.0.join(", "))
    }
}

pub struct Peer {
    pub destination: String,
    pub key: PublicKey,
    pub verbs: Verbs,
    /// False for a fleet's member whose answer nobody waits for.
    pub listens: bool,
    /// Unpacking a key costs microseconds, and most peers of a large fleet are never heard.
    verifier: OnceLock<Option<Box<Verifier>>>,
}

impl Peer {
    pub fn new(destination: String, key: PublicKey, verbs: Verbs) -> Self {
        Self { destination, key, verbs, listens: true, verifier: OnceLock::new() }
    }

    pub fn verifier(&self) -> Option<&Verifier> {
        self.verifier.get_or_init(|| self.key.verifier().map(|key| Box::new(Verifier::new(key)))).as_deref()
    }
}

/// The peer's line, as the config holds it.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.destination, self.key, self.verbs)
    }
}

#[derive(Clone, Default)]
pub struct Peers {
    lines: Vec<Arc<Peer>>,
    first_with_key: HashMap<Box<str>, usize>,
}

impl Peers {
    pub fn push(&mut self, peer: Peer) {
        self.first_with_key.entry(peer.key.as_str().into()).or_insert(self.lines.len());
        self.lines.push(Arc::new(peer));
    }

    /// The first line with this key: the one that decides its rights and its name.
    pub fn find(&self, key: &str) -> Option<&Arc<Peer>> {
        self.first_with_key.get(key).map(|&index| &self.lines[index])
    }

    pub fn lines(&self) -> &[Arc<Peer>] {
        &self.lines
    }

    /// Those whose keys `newer` has too, with the verbs that both give them.
    pub fn narrowed_to(&self, newer: &Self) -> Self {
        let mut narrowed = Self::default();
        for old in &self.lines {
            if let Some(new) = newer.find(old.key.as_str()) {
                narrowed.push(Peer::new(old.destination.clone(), old.key.clone(), old.verbs.shared_with(&new.verbs)));
            }
        }
        narrowed
    }
}

#[derive(Clone)]
pub struct Identity {
    pub key: PrivateKey,
    pub verbs: Verbs,
}

/// The keys that this node signs with. There is at least one.
#[derive(Clone)]
pub struct Identities {
    all: Vec<Identity>,
    default: usize,
}

impl Identities {
    /// None for an empty list. Where `default` names none of them, the first is the default.
    pub fn new(all: Vec<Identity>, default: Option<&PublicKey>) -> Option<Self> {
        let default = all.iter().position(|own| Some(own.key.public()) == default).unwrap_or(0);
        (!all.is_empty()).then_some(Self { all, default })
    }

    pub fn default_key(&self) -> &PrivateKey {
        &self.all[self.default].key
    }

    pub fn keys(&self) -> impl Iterator<Item = &PrivateKey> {
        self.all.iter().map(|own| &own.key)
    }

    fn find(&self, key: &PublicKey) -> Option<&Identity> {
        self.all.iter().find(|own| own.key.public() == key)
    }

    /// Those that `newer` has too, with the verbs that both give them. If the default is not among
    /// those, `newer` takes over, since replies need a key.
    pub fn narrowed_to(&self, newer: &Self) -> Self {
        let narrow = |old: &Identity| {
            Some(Identity { key: old.key.clone(), verbs: old.verbs.shared_with(&newer.find(old.key.public())?.verbs) })
        };
        let default = self.default_key().public();
        let narrowed = Self::new(self.all.iter().filter_map(narrow).collect(), Some(default));
        narrowed.filter(|narrowed| narrowed.default_key().public() == default).unwrap_or_else(|| newer.clone())
    }

    /// The key that signs `verb`: the chosen one, else the default, else the first that may.
    pub fn for_verb(&self, verb: &str, chosen: Option<&PublicKey>) -> Result<&PrivateKey, String> {
        if let Some(key) = chosen {
            return match self.find(key) {
                Some(own) if own.verbs.allow(verb) => Ok(&own.key),
                Some(own) => Err(format!("the identity {key} may use {}, and not the verb `{verb}`", own.verbs)),
                None => Err(format!("the config has no identity {key}")),
            };
        }
        std::iter::once(&self.all[self.default])
            .chain(&self.all)
            .find(|own| own.verbs.allow(verb))
            .map(|own| &own.key)
            .ok_or_else(|| format!("no identity may use the verb `{verb}`: add it to one under [ Identities ]"))
    }
}
