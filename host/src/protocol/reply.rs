//! Replies: what they say, how they are bound to a request, and how they are checked.

use std::sync::Arc;

use super::keys::PrivateKey;
use super::peers::Peer;
use super::trust::{Refusal, Trust};
use super::wire::{Body, Digest, Id, Unverified};
use super::{trust, wire};

const VERB: &str = "reply";
const BINDING: &str = "re:";
const NO_DATA: &[u8] = b"NO_DATA";

/// It failed, and may have run in part.
pub const FAILED: i32 = -1;
/// It did not run, because a policy or a guard said no.
pub const REFUSED: i32 = -2;
/// It did not run, because the listener could not take it.
pub const BUSY: i32 = -3;

pub fn is_reply(body: &Body<'_>) -> bool {
    body.verb == VERB && !body.wants_reply && (body.pattern.is_empty() || body.pattern.starts_with(BINDING))
}

/// The subject that carries the replies to a request.
pub fn subject(base: &str, request: &Digest) -> String {
    format!("{base}.{}", hex::encode(request))
}

/// The request whose replies a subject carries.
pub fn request_of(subject: &str) -> Option<Digest> {
    hex::FromHex::from_hex(subject.rsplit_once('.')?.1).ok()
}

/// The request that a reply claims to answer.
pub fn binding(bytes: &[u8]) -> Option<Digest> {
    hex::FromHex::from_hex(wire::parse(bytes).ok()?.body.pattern.strip_prefix(BINDING)?).ok()
}

/// The start of an output of any length, and its full size.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CappedOutput {
    pub kept: Vec<u8>,
    pub total: u64,
}

impl CappedOutput {
    pub fn push(&mut self, bytes: &[u8], keep: usize) {
        let room = keep.saturating_sub(self.kept.len());
        self.kept.extend_from_slice(&bytes[..bytes.len().min(room)]);
        self.total += bytes.len() as u64;
    }

    pub fn is_whole(&self) -> bool {
        self.kept.len() as u64 == self.total
    }
}

impl<T: Into<Vec<u8>>> From<T> for CappedOutput {
    fn from(bytes: T) -> Self {
        let kept = bytes.into();
        Self { total: kept.len() as u64, kept }
    }
}

/// What a listener answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Nothing here reacts to the message.
    NoData,
    Status(i32, CappedOutput),
}

impl Answer {
    /// The signed reply, cut so that it has at most `max_bytes`.
    pub fn sign(&self, request: &Digest, key: &PrivateKey, time_ns: u64, max_bytes: usize) -> Vec<u8> {
        let pattern = format!("{BINDING}{}", hex::encode(request));
        let payload = self.payload(max_bytes.saturating_sub(Body::overhead(pattern.len(), VERB.len())));
        Body { pattern: &pattern, time_ns, id: Id::random(), verb: VERB, wants_reply: false, payload: &payload }
            .sign(key)
    }

    /// What one of our own replies says.
    pub fn of(reply: &[u8]) -> Self {
        match wire::parse(reply).map(|message| read(message.body.payload)) {
            Ok((ReplyStatus::Code(status), output)) => Self::Status(status, output.into()),
            _ => Self::NoData,
        }
    }

    fn payload(&self, room: usize) -> Vec<u8> {
        let Self::Status(status, output) = self else {
            return NO_DATA.to_vec();
        };
        let head = format!("{status},");
        if output.is_whole() && head.len() + output.kept.len() <= room {
            return [head.as_bytes(), &output.kept].concat();
        }
        let note = format!("\n[truncated: the whole output had {} bytes]", output.total);
        let mut kept = &output.kept[..output.kept.len().min(room.saturating_sub(head.len() + note.len()))];
        // Text stays text: the cut does not leave half a character.
        if let Err(error) = std::str::from_utf8(kept)
            && error.error_len().is_none()
        {
            kept = &kept[..error.valid_up_to()];
        }
        [head.as_bytes(), kept, note.as_bytes()].concat()
    }
}

/// What a reply says about the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReplyStatus {
    Unhandled,
    Code(i32),
    /// The payload is in neither of the two forms.
    Unreadable,
}

impl ReplyStatus {
    /// The word for it in JSON.
    pub fn word(self) -> &'static str {
        match self {
            Self::Unhandled => "unhandled",
            Self::Code(0) => "ok",
            Self::Code(REFUSED) => "refused",
            Self::Code(BUSY) => "busy",
            Self::Code(_) | Self::Unreadable => "failed",
        }
    }

    pub fn code(self) -> Option<i32> {
        if let Self::Code(code) = self { Some(code) } else { None }
    }
}

/// What ties a reply to the message that asked for it.
pub struct Request {
    pub digest: Digest,
    pub time_ns: u64,
}

/// A reply whose peer, time, binding and signature hold.
pub struct VerifiedReply {
    pub peer: Arc<Peer>,
    pub time_ns: u64,
    pub payload: Vec<u8>,
    pub digest: Digest,
}

impl VerifiedReply {
    /// Checks the signatures as one batch, and one by one only if that fails.
    pub fn check_all(all: &[(&[u8], &Request)], must_be_bound: bool, trust: Trust<'_>) -> Vec<Result<Self, Refusal>> {
        let claim = |&(bytes, request)| Self::claimed(bytes, request, must_be_bound, trust);
        let claims: Vec<_> = all.iter().map(claim).collect();
        let signed: Vec<_> = claims.iter().flatten().map(|(reply, message)| (&*reply.peer, message)).collect();
        let are_all_signed = trust::are_all_signed(&signed);
        let prove = |(reply, message): (Self, Unverified<'_>)| {
            if are_all_signed { Ok(reply) } else { trust::check_signature(&reply.peer, &message).map(|()| reply) }
        };
        claims.into_iter().map(|claim| claim.and_then(prove)).collect()
    }

    /// Checks all but the signature. A reply may have lain unread while stdout was blocked, so it is
    /// timely if it would have been at any moment since the request left.
    fn claimed<'a>(
        bytes: &'a [u8],
        request: &Request,
        must_be_bound: bool,
        mut trust: Trust<'_>,
    ) -> Result<(Self, Unverified<'a>), Refusal> {
        let message = trust::parse(bytes)?;
        trust.arrival_ns = message.body.time_ns.min(trust.arrival_ns).max(request.time_ns);
        let peer = trust.timely_peer(&message)?.clone();
        let why = match message.body.pattern.strip_prefix(BINDING) {
            _ if !is_reply(&message.body) || message.envelope.is_some() => Some("it is not a reply"),
            Some(bound) if bound != hex::encode(request.digest) => Some("it answers another request"),
            None if must_be_bound => Some("it is not bound to the request, and bound_replies is required"),
            _ => None,
        };
        if let Some(why) = why {
            return Err(Refusal::NotTheReply { peer, why });
        }
        Ok((
            Self {
                peer,
                time_ns: message.body.time_ns,
                payload: message.body.payload.to_vec(),
                digest: wire::digest(bytes),
            },
            message,
        ))
    }

    /// The status, and the output that follows it.
    pub fn read(&self) -> (ReplyStatus, &[u8]) {
        read(&self.payload)
    }
}

fn read(payload: &[u8]) -> (ReplyStatus, &[u8]) {
    if payload == NO_DATA {
        return (ReplyStatus::Unhandled, &[]);
    }
    let split = memchr::memchr(b',', payload).and_then(|comma| {
        let code = std::str::from_utf8(&payload[..comma]).ok()?.parse().ok()?;
        Some((ReplyStatus::Code(code), &payload[comma + 1..]))
    });
    split.unwrap_or((ReplyStatus::Unreadable, payload))
}

#[cfg(test)]
mod tests {
    use super::super::peers::{Peers, Verbs};
    use super::*;

    #[test]
    fn one_bad_signature_among_many_costs_only_that_reply() {
        let keys: Vec<_> = (0..20).map(|seed| PrivateKey::from_seed(&[seed; 32])).collect();
        let mut peers = Peers::default();
        keys.iter().for_each(|key| peers.push(Peer::new("node".into(), key.public().clone(), Verbs(Vec::new()))));
        let trust = Trust { peers: &peers, allow_skew: Default::default(), arrival_ns: 1 };
        let request = Request { digest: [0; 32], time_ns: 1 };
        for forged in [None, Some(0), Some(7), Some(19)] {
            let mut replies: Vec<_> =
                keys.iter().map(|key| Answer::NoData.sign(&request.digest, key, 1, 999)).collect();
            forged.inspect(|&place| replies[place].push(b'!'));
            let all: Vec<_> = replies.iter().map(|bytes| (&bytes[..], &request)).collect();
            let counted: Vec<_> = VerifiedReply::check_all(&all, true, trust).iter().map(Result::is_ok).collect();
            assert_eq!(counted, Vec::from_iter((0..20).map(|place| Some(place) != forged)));
        }
    }

    #[test]
    fn a_cut_reply_fits_and_is_still_text() {
        let key = PrivateKey::from_seed(&[7; 32]);
        let answer = Answer::Status(4, "✓".repeat(1000).into());
        for limit in 500..510 {
            let bytes = answer.sign(&[0; 32], &key, 1 << 62, limit);
            assert!(bytes.len() <= limit);
            let text = std::str::from_utf8(wire::parse(&bytes).unwrap().body.payload).unwrap();
            assert!(text.starts_with("4,✓") && text.ends_with("[truncated: the whole output had 3000 bytes]"));
        }
    }
}
