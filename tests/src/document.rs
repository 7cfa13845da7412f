//! A second implementation of the signed documents: revisions, words, notices and the like.

use serde_json::{Value, json};

use crate::{Key, sha256_hex};

/// The two lines that are signed.
#[derive(Clone)]
pub struct Document(pub String);

impl Document {
    pub fn new(kind: &str, claim: &Value) -> Self {
        Self(format!("remaphore,{kind},1\n{claim}\n"))
    }

    /// Drops the signatures.
    pub fn parse(bytes: &[u8]) -> Self {
        Self(String::from_utf8_lossy(bytes).split_inclusive('\n').take(2).collect())
    }

    pub fn claim(&self) -> Value {
        serde_json::from_str(self.0.lines().nth(1).unwrap()).unwrap()
    }

    pub fn hash(&self) -> String {
        sha256_hex(&self.0)
    }

    pub fn with(&self, change: impl FnOnce(&mut Value)) -> Self {
        let mut claim = self.claim();
        change(&mut claim);
        Self::new(self.0.split(',').nth(1).unwrap(), &claim)
    }

    pub fn signed(&self, keys: &[&Key]) -> String {
        keys.iter()
            .fold(self.0.clone(), |text, key| format!("{text}{} {}\n", key.public, key.signature(self.0.as_bytes())))
    }

    /// With a signature that claims to be from `claimed`.
    pub fn signed_as(&self, claimed: &Key, key: &Key) -> String {
        format!("{}{} {}\n", self.0, claimed.public, key.signature(self.0.as_bytes()))
    }

    /// The header after this one, with the same contents.
    pub fn successor(&self) -> Self {
        self.with(|header| {
            header["number"] = json!(header["number"].as_u64().unwrap() + 1);
            header["previous"] = json!(self.hash());
        })
    }
}
