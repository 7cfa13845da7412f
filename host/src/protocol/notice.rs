//! Notices: a listener has heard a request, and says why it will not answer.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::fleet::{ContentHash, Document, Signed};
use super::keys::PrivateKey;
use super::peers::{Peer, Peers};
use super::trust::Refusal;
use super::wire::{self, Digest, Id};

const MAX_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Detail {
    NoHandler,
    Forbidden,
}

#[derive(Serialize, Deserialize)]
struct Notice {
    request: ContentHash,
    detail: Detail,
    /// Random, so that the notices of hosts that share a key differ from a replay.
    id: String,
}

impl Document for Notice {
    const KIND: &str = "notice";
}

impl Detail {
    pub fn sign(self, request: &Digest, key: &PrivateKey) -> Vec<u8> {
        let notice = Notice { request: (*request).into(), detail: self, id: Id::random().to_hex() };
        Signed::new(notice).sign(key).encode().into_bytes()
    }
}

/// No reply begins so, since a key is longer than this word.
pub fn is_notice(bytes: &[u8]) -> bool {
    bytes.starts_with(b"remaphore,notice,")
}

/// The request that a notice claims to be about.
pub fn binding(bytes: &[u8]) -> Option<Digest> {
    parse(bytes).map(|notice| *notice.claim().request.digest())
}

/// A notice whose peer, binding and signature hold.
pub struct VerifiedNotice {
    pub peer: Arc<Peer>,
    pub detail: Detail,
    pub digest: Digest,
}

impl VerifiedNotice {
    pub fn check(bytes: &[u8], request: &Digest, peers: &Peers) -> Result<Self, Refusal> {
        let malformed = || Refusal::Malformed { field: "notice" };
        let notice = parse(bytes).ok_or_else(malformed)?;
        let key = notice.keys().next().ok_or_else(malformed)?;
        let peer = peers.find(key.as_str()).ok_or_else(|| Refusal::UnknownKey { key: key.to_string() })?.clone();
        if notice.claim().request.digest() != request {
            return Err(Refusal::NotTheReply { peer, why: "it is a notice about another request" });
        }
        if !notice.is_signed_by(key) {
            return Err(Refusal::Signature { peer });
        }
        Ok(Self { peer, detail: notice.claim().detail, digest: wire::digest(notice.text().as_bytes()) })
    }
}

fn parse(bytes: &[u8]) -> Option<Signed<Notice>> {
    (bytes.len() <= MAX_BYTES).then(|| Signed::parse(bytes)).flatten()
}
