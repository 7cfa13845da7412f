//! The chain of revisions: a header counts only if it is pinned, or if the signers of the one before it signed it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::parts::{ContentHash, Part};
use super::signed::{Document, Signed};
use crate::protocol::keys::PublicKey;

pub fn check_fleet_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let fits = is_plain && (1..=64).contains(&name.len());
    fits.then(|| name.to_owned()).ok_or("a fleet's name is 1 to 64 letters, digits, `.`, `_` or `-`")
}

/// The revision from which a node's trust starts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    pub fleet: String,
    pub number: u64,
    pub hash: ContentHash,
}

impl FromStr for Pin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str =
            "a pin is the fleet's name, a revision's number and its hash, as `remaphorectl join` writes it";
        let [fleet, number, hash] = text.split_whitespace().collect::<Vec<_>>().try_into().map_err(|_| FORM)?;
        Ok(Self { fleet: check_fleet_name(fleet)?, number: number.parse().map_err(|_| FORM)?, hash: hash.parse()? })
    }
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.fleet, self.number, self.hash)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signers {
    /// By the members' names.
    pub keys: BTreeMap<String, PublicKey>,
    pub threshold: usize,
}

impl Signers {
    pub fn has(&self, key: &PublicKey) -> bool {
        self.keys.values().any(|own| own == key)
    }

    /// How many more of them must sign. A document has no key twice.
    fn lacking(&self, pruned: &Signed<Header>) -> usize {
        self.threshold.max(1).saturating_sub(pruned.keys().filter(|key| self.has(key)).count())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    pub fleet: String,
    /// Random, so that two fleets of one name stay apart.
    pub id: ContentHash,
    pub number: u64,
    pub previous: Option<ContentHash>,
    pub time_ns: u64,
    pub expires_after_ns: Option<u64>,
    pub signers: Signers,
    pub rules: Part,
}

impl Document for Header {
    const KIND: &str = "revision";
}

impl Header {
    pub fn expires_ns(&self) -> Option<u64> {
        self.expires_after_ns.map(|after| self.time_ns.saturating_add(after))
    }
}

/// A header that counts. Only this module can make one.
#[derive(Clone)]
pub struct Revision(Signed<Header>);

impl Revision {
    pub fn pinned(pin: &Pin, bytes: &[u8]) -> Option<Self> {
        let mut signed = Signed::<Header>::parse(bytes)?;
        let signers = signed.claim().signers.clone();
        signed.prune(|key| signers.has(key));
        Some(Self(signed)).filter(|revision| revision.pin() == *pin)
    }

    /// From this node's own state folder, where only damage is to be feared.
    pub fn kept(pin: &Pin, bytes: &[u8]) -> Option<Self> {
        let mut signed = Signed::<Header>::parse(bytes)?;
        signed.prune(|_| true);
        let header = signed.claim();
        let is_later = header.fleet == pin.fleet && header.number > pin.number && header.signers.lacking(&signed) == 0;
        Some(Self(signed)).filter(|revision| is_later || revision.pin() == *pin)
    }

    /// The revision after this one, if `bytes` are that.
    pub fn next(&self, bytes: &[u8]) -> Option<Self> {
        let proposed = self.proposed(Signed::parse(bytes)?)?;
        (self.lacking(&proposed) == 0).then_some(Self(proposed))
    }

    /// The revision before this one, if `bytes` are that.
    pub fn previous(&self, bytes: &[u8]) -> Option<Self> {
        let Header { fleet, number, previous, .. } = self.header();
        Self::pinned(&Pin { fleet: fleet.clone(), number: number.checked_sub(1)?, hash: (*previous)? }, bytes)
    }

    /// A header that is bound to this revision, with only the signatures that count towards it.
    fn proposed(&self, mut signed: Signed<Header>) -> Option<Signed<Header>> {
        let (old, new) = (self.header(), signed.claim().clone());
        let follows = new.previous == Some(self.hash()) && Some(new.number) == old.number.checked_add(1);
        (follows && (&new.fleet, new.id) == (&old.fleet, old.id)).then(|| {
            signed.prune(|key| old.signers.has(key) || new.signers.has(key));
            signed
        })
    }

    /// Where the signers do not change, their two thresholds are one.
    fn lacking(&self, proposed: &Signed<Header>) -> usize {
        self.header().signers.lacking(proposed).max(proposed.claim().signers.lacking(proposed))
    }

    /// Adds a stored proposal to `all`, if one of the signers has signed it.
    pub fn gather(&self, all: &mut Vec<Signed<Header>>, stored: Signed<Header>) {
        let Some(stored) = self.proposed(stored).filter(|stored| stored.keys().next().is_some()) else { return };
        match all.iter_mut().find(|known| known.text() == stored.text()) {
            Some(known) => known.merge(stored),
            None => all.push(stored),
        }
    }

    /// For each threshold that a proposal has not met: how many must still sign it, and who can.
    pub fn still_needed(&self, proposed: &Signed<Header>) -> Vec<(usize, Vec<String>)> {
        let (old, new) = (&self.header().signers, &proposed.claim().signers);
        let needed = |signers: &Signers| {
            let silent = signers.keys.iter().filter(|(_, key)| proposed.keys().all(|signed| signed != *key));
            let shown = |(name, key): (&String, _)| match (old.keys.get(name), new.keys.get(name)) {
                (Some(was), Some(is)) if was != is => {
                    format!("{name} (with its {} key)", if key == is { "new" } else { "old" })
                }
                _ => name.clone(),
            };
            (signers.lacking(proposed), silent.map(shown).collect())
        };
        let mut all = vec![needed(old), needed(new)];
        all.retain(|(count, _)| *count > 0);
        all.dedup();
        all
    }

    pub fn header(&self) -> &Header {
        self.0.claim()
    }

    pub fn number(&self) -> u64 {
        self.header().number
    }

    pub fn hash(&self) -> ContentHash {
        self.0.hash()
    }

    pub fn pin(&self) -> Pin {
        Pin { fleet: self.header().fleet.clone(), number: self.number(), hash: self.hash() }
    }

    /// Each signature in it holds.
    pub fn signed(&self) -> &Signed<Header> {
        &self.0
    }
}
