//! Bytes that are named by their hash, so that whoever stores them cannot change them.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::protocol::wire::{self, Digest};

/// Parts are stored in chunks of this size, a quarter of what a server carries by default.
const CHUNK_BYTES: usize = 256 << 10;

/// A SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ContentHash(Digest);

impl ContentHash {
    pub fn of(bytes: &[u8]) -> Self {
        Self(wire::digest(bytes))
    }

    pub fn digest(&self) -> &Digest {
        &self.0
    }
}

impl From<Digest> for ContentHash {
    fn from(digest: Digest) -> Self {
        Self(digest)
    }
}

impl FromStr for ContentHash {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut digest = [0; 32];
        hex::decode_to_slice(text, &mut digest).map_err(|_| "a hash is 64 hex digits")?;
        Ok(Self(digest))
    }
}

impl fmt::Display for ContentHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl TryFrom<String> for ContentHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<ContentHash> for String {
    fn from(hash: ContentHash) -> Self {
        hash.to_string()
    }
}

/// The name of some bytes. `hash` is that of their one chunk, or of the list of their chunks' hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Part {
    pub size: u64,
    pub hash: ContentHash,
}

impl Part {
    pub fn of(bytes: &[u8]) -> Self {
        Self { size: bytes.len() as u64, hash: ContentHash::of(Self::list(bytes).as_deref().unwrap_or(bytes)) }
    }

    /// The list of the chunks' hashes, if there are several.
    pub fn list(bytes: &[u8]) -> Option<Vec<u8>> {
        (bytes.len() > CHUNK_BYTES).then(|| bytes.chunks(CHUNK_BYTES).flat_map(wire::digest).collect())
    }

    pub fn chunks(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
        bytes.chunks(CHUNK_BYTES).chain(bytes.is_empty().then_some(bytes))
    }

    /// The further chunks that the first one lists. None if the first is all there is.
    pub fn listed(&self, first: &[u8]) -> Option<Vec<ContentHash>> {
        let count = self.size.div_ceil(CHUNK_BYTES as u64) as usize;
        (count > 1).then(|| first.as_chunks().0.iter().take(count).copied().map(ContentHash).collect())
    }

    pub fn is_chunk(bytes: &[u8], hash: ContentHash) -> bool {
        bytes.len() <= CHUNK_BYTES && ContentHash::of(bytes) == hash
    }
}

/// Each entry's name is computed here, so what is found under a name is what it names.
#[derive(Default)]
pub struct Parts(HashMap<Part, Vec<u8>>);

impl Parts {
    pub fn add(&mut self, bytes: Vec<u8>) -> Part {
        let part = Part::of(&bytes);
        self.0.insert(part, bytes);
        part
    }

    pub fn get(&self, part: &Part) -> Option<&[u8]> {
        self.0.get(part).map(Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &[u8]> {
        self.0.values().map(Vec::as_slice)
    }
}
