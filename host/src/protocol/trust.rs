//! Deciding whether a message counts: peer, skew, replay, signature and verb.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ed25519_dalek::Signature;

use super::job::JobRound;
use super::peers::{Peer, Peers};
use super::replay::{ReplayRecord, ReplayWindow};
use super::wire::{Body, Digest, Id, Unverified};
use super::{keys, replay, wire};

/// A message that passed every check. Only this module can make one.
pub struct Verified {
    bytes: Vec<u8>,
    digest: Digest,
    peer: Arc<Peer>,
    replay_record: ReplayRecord,
    pattern: String,
    verb: String,
    id: Id,
    wants_reply: bool,
    payload_len: usize,
    kept: Option<Kept>,
}

/// What is proven about a kept message.
#[derive(Clone, Copy)]
pub struct Kept {
    pub expires_ns: u64,
    pub round: Option<JobRound>,
}

/// Who takes a message.
#[derive(Clone, Copy, Default)]
pub struct Taker<'a> {
    /// As a kept message may list it.
    pub name: &'a str,
    /// How old a kept message may be. All messages are remembered for that long, since any may be a kept one's twin.
    pub since: Duration,
}

impl Verified {
    pub fn body(&self) -> Body<'_> {
        Body {
            pattern: &self.pattern,
            time_ns: self.replay_record.entry.0,
            id: self.id,
            verb: &self.verb,
            wants_reply: self.wants_reply,
            payload: &self.bytes[self.bytes.len() - self.payload_len..],
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// The variables of the script contract.
    pub fn variables(&self, matched_destination: Option<&str>) -> Vec<(&'static str, Vec<u8>)> {
        let body = self.body();
        let mut variables = vec![
            ("REMAPHORE_SENDER", self.peer.key.as_str().into()),
            ("REMAPHORE_VERB", body.verb.into()),
            ("REMAPHORE_TIME", (body.time_ns / 1_000_000_000).to_string().into()),
            ("REMAPHORE_UUID", body.id.to_hex().into()),
            ("REMAPHORE_MSG", body.payload.into()),
        ];
        variables.extend(matched_destination.map(|name| ("REMAPHORE_DESTMATCH", name.into())));
        variables
    }

    pub fn kept(&self) -> Option<Kept> {
        self.kept
    }

    pub fn replay_record(&self) -> ReplayRecord {
        self.replay_record
    }
}

/// Why a message does not count. Before the signature is checked, `peer` is only a claim.
pub enum Refusal {
    Malformed {
        field: &'static str,
    },
    UnknownKey {
        key: String,
    },
    Skew {
        peer: Arc<Peer>,
        by: Duration,
        ahead: bool,
        allowed: Duration,
    },
    /// A kept message whose time has passed, or that was sent before `--since`.
    Expired {
        peer: Arc<Peer>,
    },
    Replay {
        peer: Arc<Peer>,
    },
    Signature {
        peer: Arc<Peer>,
    },
    /// Signed by the peer, so it is proof of an attempt.
    Verb {
        peer: Arc<Peer>,
        verb: String,
        bytes: Vec<u8>,
    },
    NotTheReply {
        peer: Arc<Peer>,
        why: &'static str,
    },
}

impl Refusal {
    /// One of a fixed few names, for counting.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Malformed { .. } => "malformed",
            Self::UnknownKey { .. } => "unknown_key",
            Self::Skew { .. } => "skew",
            Self::Expired { .. } => "expired",
            Self::Replay { .. } => "replay",
            Self::Signature { .. } => "signature",
            Self::Verb { .. } => "verb",
            Self::NotTheReply { .. } => "not_the_reply",
        }
    }

    pub fn peer(&self) -> Option<&Peer> {
        match self {
            Self::Malformed { .. } | Self::UnknownKey { .. } => None,
            Self::Skew { peer, .. }
            | Self::Expired { peer }
            | Self::Replay { peer }
            | Self::Signature { peer }
            | Self::Verb { peer, .. }
            | Self::NotTheReply { peer, .. } => Some(peer),
        }
    }
}

/// The reason alone, without the peer's name.
impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed { field } => write!(f, "malformed {field} field"),
            Self::UnknownKey { key } => write!(f, "unknown key {key}"),
            Self::Skew { by, ahead, allowed, .. } => {
                let side = if *ahead { "ahead" } else { "behind" };
                let seconds = (by.as_secs_f64() * 10.0).round() / 10.0;
                if seconds >= 1.0 {
                    write!(f, "clock {seconds} s {side} (allow_skew is {allowed:?})")
                } else {
                    write!(f, "clock {} ms {side} (allow_skew is {allowed:?})", by.as_millis())
                }
            }
            Self::Expired { .. } => f.write_str("a kept message that has expired, or is older than --since"),
            Self::Replay { .. } => f.write_str("replay of a message that was already taken"),
            Self::Signature { .. } => f.write_str("bad signature"),
            Self::Verb { peer, verb, .. } => write!(f, "verb not allowed: `{verb:.64}` is not in {}", peer.verbs),
            Self::NotTheReply { why, .. } => f.write_str(why),
        }
    }
}

/// What a node believes, and when the message in question arrived.
#[derive(Clone, Copy)]
pub struct Trust<'a> {
    pub peers: &'a Peers,
    pub allow_skew: Duration,
    pub arrival_ns: u64,
}

impl<'a> Trust<'a> {
    /// The peer that the message claims to be from, if its time is close enough to ours.
    pub fn timely_peer(&self, message: &Unverified<'_>) -> Result<&'a Arc<Peer>, Refusal> {
        self.peer_since(message, Duration::ZERO)
    }

    /// A kept message may also be as old as `since`, until it expires.
    pub fn peer_since(&self, message: &Unverified<'_>, since: Duration) -> Result<&'a Arc<Peer>, Refusal> {
        let unknown = || Refusal::UnknownKey { key: message.key.to_owned() };
        let peer = self.peers.find(message.key).ok_or_else(unknown)?;
        let by = Duration::from_nanos(message.body.time_ns.abs_diff(self.arrival_ns));
        let ahead = message.body.time_ns > self.arrival_ns;
        let may_be_old = message.envelope.is_some() && !ahead && !since.is_zero();
        if message.envelope.is_some_and(|it| it.expires_ns <= self.arrival_ns) || (may_be_old && by > since) {
            return Err(Refusal::Expired { peer: peer.clone() });
        }
        if by > self.allow_skew && !may_be_old {
            return Err(Refusal::Skew { peer: peer.clone(), by, ahead, allowed: self.allow_skew });
        }
        Ok(peer)
    }

    /// Runs every check, and enters the message in `window`.
    pub fn verify(&self, bytes: Vec<u8>, window: &mut ReplayWindow) -> Result<Verified, Refusal> {
        self.verify_as(Taker::default(), bytes, window)
    }

    pub fn verify_as(&self, taker: Taker<'_>, bytes: Vec<u8>, window: &mut ReplayWindow) -> Result<Verified, Refusal> {
        let message = parse(&bytes)?;
        let body = message.body;
        let peer = self.peer_since(&message, taker.since)?.clone();
        let digest = wire::digest(&bytes);
        let (mut entry, mut kept) = (replay::entry(body.time_ns, &digest), None);
        if let Some(envelope) = message.envelope {
            let (twin, round) = (envelope.twin_of(taker.name), JobRound::of(&message, &digest, taker.name));
            if twin.is_none() && round.is_none() {
                return Err(Refusal::Malformed { field: "nodes" });
            }
            entry.1 = twin.unwrap_or(entry.1);
            kept = Some(Kept { expires_ns: envelope.expires_ns, round });
        }
        if window.has(peer.key.bytes(), &entry) {
            return Err(Refusal::Replay { peer });
        }
        check_signature(&peer, &message)?;
        // Entered before the verb is checked: what was refused once cannot be replayed after a
        // reload that allows its verb.
        let memory_ns = u64::try_from(self.allow_skew.max(taker.since).as_nanos()).unwrap_or(u64::MAX);
        let replay_record = window.insert(peer.key.bytes(), entry, self.arrival_ns.saturating_sub(memory_ns));
        let verb = body.verb.to_owned();
        if !peer.verbs.allow(&verb) {
            return Err(Refusal::Verb { peer, verb, bytes });
        }
        Ok(Verified {
            digest,
            peer,
            replay_record,
            verb,
            pattern: message.pattern_for(taker.name).to_owned(),
            kept,
            id: body.id,
            wants_reply: body.wants_reply,
            payload_len: body.payload.len(),
            bytes,
        })
    }
}

pub fn parse(bytes: &[u8]) -> Result<Unverified<'_>, Refusal> {
    wire::parse(bytes).map_err(|field| Refusal::Malformed { field })
}

/// Whether every signature holds, checked as one batch.
///
/// A key's owner can craft a signature that passes here and fails alone. That gains nothing in a reply,
/// which the owner could sign properly. A request is always checked alone, so that all nodes, and an
/// audit, agree about it.
pub(super) fn are_all_signed(all: &[(&Peer, &Unverified<'_>)]) -> bool {
    let parts = |(peer, message): &(&Peer, &Unverified<'_>)| {
        Some((Signature::from_bytes(&keys::decode(message.signature)?), peer.verifier()?.key))
    };
    let signed: Vec<_> = all.iter().map(|(_, message)| message.signed).collect();
    let parts: Option<(Vec<_>, Vec<_>)> = all.iter().map(parts).collect();
    parts.is_some_and(|(signatures, keys)| ed25519_dalek::verify_batch(&signed, &signatures, &keys).is_ok())
}

/// The check refuses a non-canonical `R` or `s`, and [`Peer::verifier`] a weak key, so nobody but
/// the signer can make a second spelling of a message.
pub fn check_signature(peer: &Arc<Peer>, message: &Unverified<'_>) -> Result<(), Refusal> {
    keys::decode(message.signature)
        .zip(peer.verifier())
        .filter(|(signature, key)| key.has_signed(message.signed, signature))
        .map(drop)
        .ok_or_else(|| Refusal::Signature { peer: peer.clone() })
}
