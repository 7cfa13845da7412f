//! The entries of the audit log.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use crate::os::clock;
use crate::protocol::{Peer, Unverified, Verified, wire};
use crate::text::escape::object;

pub const VERSION: u64 = 1;
const MAX_TEXT_BYTES: usize = 4096;

pub enum AuditEvent<'a> {
    Received,
    Started(HandledBy<'a>),
    Finished {
        by: HandledBy<'a>,
        decision: &'static str,
        status: Option<i32>,
        reason: Option<String>,
        elapsed: Duration,
    },
}

#[derive(Default)]
pub struct HandledBy<'a> {
    pub kind: Option<&'static str>,
    pub policy: Option<&'a str>,
    pub sha256: Option<&'a str>,
}

/// An entry, without the fields that hold the signed bytes.
pub fn entry(message: &Verified, event: AuditEvent<'_>) -> Map<String, Value> {
    let with_handler = |name, by: HandledBy<'_>| {
        let mut entry = head(name, message.peer(), message.body().verb, message.digest());
        entry.extend(object! { "handler": by.kind, "policy": by.policy, "sha256": by.sha256 });
        entry
    };
    match event {
        AuditEvent::Received => head("received", message.peer(), message.body().verb, message.digest()),
        AuditEvent::Started(by) => with_handler("started", by),
        AuditEvent::Finished { by, decision, status, reason, elapsed } => {
            let (mut entry, duration_ms) = (with_handler("finished", by), elapsed.as_micros() as f64 / 1000.0);
            entry.extend(
                object! { "decision": decision, "status": status, "reason": reason, "duration_ms": duration_ms },
            );
            entry
        }
    }
}

pub fn head(event: &str, peer: &Peer, verb: &str, digest: &wire::Digest) -> Map<String, Value> {
    object! {
        "audit_version": VERSION, "time": clock::format(clock::now_ns()), "event": event, "message": hex::encode(digest),
        "sender": peer.destination, "key": peer.key.as_str(), "verb": verb,
    }
}

pub fn signed(bytes: &[u8]) -> Map<String, Value> {
    let message = wire::parse(bytes).ok();
    let body = message.map(|message| message.body);
    let mut fields = object! {
        "pattern": body.map(|body| body.pattern), "id": body.map(|body| body.id.to_hex()),
        "sent": body.map(|body| clock::format(body.time_ns)), "signed_base64": BASE64_STANDARD.encode(bytes),
        "payload_text": body.map(|body| payload_text(body.payload)),
    };
    let kept = message.iter().flat_map(|message| kept(message, bytes)).filter(|(_, value)| !value.is_null());
    fields.extend(kept.map(|(name, value)| (name.into(), value)));
    fields
}

/// Both are null for a plain message.
pub fn kept(message: &Unverified<'_>, bytes: &[u8]) -> [(&'static str, Value); 2] {
    let job = message.envelope.and_then(|envelope| envelope.job_id(&wire::digest(bytes), message.body.time_ns));
    let expiry = message.envelope.map(|envelope| clock::format(envelope.expires_ns));
    [("kept_until", expiry.into()), ("job", job.map(String::from).into())]
}

/// The start of a payload, for people and for `grep`.
pub fn payload_text(payload: &[u8]) -> String {
    String::from_utf8_lossy(&payload[..payload.len().min(MAX_TEXT_BYTES)]).into_owned()
}
