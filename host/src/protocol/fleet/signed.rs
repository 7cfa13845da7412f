//! The one form of a fleet's signed documents: a line `remaphore,KIND,VERSION`, a line of JSON, and a line for each
//! signature over those two.
//!
//! Where a plain message's signed bytes have a time in hex, these have the kind. So no signature serves as both.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::parts::ContentHash;
use crate::protocol::keys::{self, PrivateKey, PublicKey};

/// Those of the old signers and of the new.
const MAX_SIGNATURES: usize = 128;
const MAX_BYTES: usize = 1 << 20;

pub trait Document: Serialize + DeserializeOwned {
    const KIND: &str;

    fn first_line() -> String {
        format!("remaphore,{},1\n", Self::KIND)
    }
}

/// A document and its signatures. Only [`Self::is_signed_by`] proves anything.
#[derive(Clone)]
pub struct Signed<T> {
    claim: T,
    text: String,
    signatures: Vec<(PublicKey, [u8; 64])>,
}

impl<T: Document> Signed<T> {
    pub fn new(claim: T) -> Self {
        let json = serde_json::to_string(&claim).expect("a document has only strings as keys");
        Self { text: format!("{}{json}\n", T::first_line()), claim, signatures: Vec::new() }
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let all = std::str::from_utf8(bytes).ok().filter(|all| all.len() <= MAX_BYTES)?;
        let (json, rest) = all.strip_prefix(&T::first_line())?.split_once('\n')?;
        let mut signatures: Vec<(PublicKey, _)> = Vec::new();
        for line in rest.split_inclusive('\n') {
            let (key, signature) = line.strip_suffix('\n')?.split_once(' ')?;
            if signatures.len() == MAX_SIGNATURES || signatures.iter().any(|(other, _)| other.as_str() == key) {
                return None;
            }
            signatures.push((key.parse().ok()?, keys::decode(signature.as_bytes())?));
        }
        Some(Self { claim: serde_json::from_str(json).ok()?, text: all[..all.len() - rest.len()].into(), signatures })
    }

    pub fn claim(&self) -> &T {
        &self.claim
    }

    /// The two lines that are signed.
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn hash(&self) -> ContentHash {
        ContentHash::of(self.text.as_bytes())
    }

    pub fn sign(mut self, key: &PrivateKey) -> Self {
        self.signatures.retain(|(other, _)| other != key.public());
        self.signatures.push((key.public().clone(), key.sign(self.text.as_bytes())));
        self
    }

    /// The keys that the signatures claim to be from.
    pub fn keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.signatures.iter().map(|(key, _)| key)
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.signatures.iter().any(|(own, signature)| own == key && key.has_signed(self.text.as_bytes(), signature))
    }

    /// The first key, if its signature holds.
    pub fn signer(&self) -> Option<&PublicKey> {
        self.keys().next().filter(|key| self.is_signed_by(key))
    }

    /// Keeps only the signatures that hold, and whose keys `counts`.
    pub(super) fn prune(&mut self, counts: impl Fn(&PublicKey) -> bool) {
        self.signatures.retain(|(key, signature)| counts(key) && key.has_signed(self.text.as_bytes(), signature));
    }

    /// Takes the signatures that another copy of this document has, and this one lacks.
    pub(super) fn merge(&mut self, mut other: Self) {
        other.signatures.retain(|(key, _)| other.text == self.text && self.keys().all(|own| own != key));
        self.signatures.extend(other.signatures);
    }

    pub fn encode(&self) -> String {
        let line = |(key, signature): &(PublicKey, _)| format!("{key} {}\n", bs58::encode(signature).into_string());
        self.text.clone() + &self.signatures.iter().map(line).collect::<String>()
    }
}
