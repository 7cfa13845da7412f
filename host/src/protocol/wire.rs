//! The bytes of a message: `key,signature,destination,time,id,verb,flag,payload`.

use sha2::{Digest as _, Sha256};

use super::envelope::Envelope;
use super::keys::{self, KEY_CHARS, PrivateKey, SIGNATURE_CHARS};

pub const ID_BYTES: usize = 12;
/// The bound on a destination pattern and on a verb.
pub const MAX_NAME_BYTES: usize = 4096;
/// No NATS server carries more.
pub const MAX_MESSAGE_BYTES: u64 = 64 << 20;
const TIME_CHARS: usize = 16;

/// The SHA-256 of a message's whole bytes.
pub type Digest = [u8; 32];

pub fn digest(bytes: &[u8]) -> Digest {
    Sha256::digest(bytes).into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    bytes: [u8; ID_BYTES],
    len: usize,
}

impl Id {
    pub fn random() -> Self {
        Self { bytes: keys::random(), len: ID_BYTES }
    }

    /// The id that `-u name` stands for.
    pub fn named(name: &[u8]) -> Self {
        if name.len() > ID_BYTES {
            return Self::named(&digest(name)[..ID_BYTES]);
        }
        let mut bytes = [0; ID_BYTES];
        bytes[..name.len()].copy_from_slice(name);
        Self { bytes, len: name.len() }
    }

    fn from_hex(text: &[u8]) -> Option<Self> {
        let (mut bytes, len) = ([0; ID_BYTES], text.len() / 2);
        hex::decode_to_slice(text, bytes.get_mut(..len)?).ok()?;
        is_lower_hex(text).then_some(Self { bytes, len })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn to_hex(self) -> String {
        hex::encode(self.as_bytes())
    }
}

/// What a sender says beside a message, in a NATS header. Nobody signs it, so it can make no message count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    pub reads_notices: bool,
    /// The message is one of several copies, each for one chosen node.
    pub is_chosen: bool,
    /// The message is kept, and the store has it under this sequence.
    pub kept_at: Option<u64>,
}

impl Hints {
    pub const HEADER: &str = "Remaphore";

    /// Passes over the words that it does not know.
    pub fn parse(text: &str) -> Self {
        let has = |word| text.split(' ').any(|own| own == word);
        let kept_at = text.split(' ').find_map(|word| word.strip_prefix("kept=")?.parse().ok());
        Self { reads_notices: has("notices"), is_chosen: has("chosen"), kept_at }
    }

    /// None if there is nothing to say.
    pub fn text(self) -> Option<String> {
        let kept = self.kept_at.map(|sequence| format!("kept={sequence}"));
        let words = [self.reads_notices.then_some("notices"), self.is_chosen.then_some("chosen"), kept.as_deref()];
        Some(words.into_iter().flatten().collect::<Vec<_>>().join(" ")).filter(|text| !text.is_empty())
    }

    /// What the header adds to the size that a server limits.
    pub fn bytes(self) -> usize {
        self.text().map_or(0, |text| format!("NATS/1.0\r\n{}: {text}\r\n\r\n", Self::HEADER).len())
    }
}

/// The signed part of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body<'a> {
    pub pattern: &'a str,
    pub time_ns: u64,
    pub id: Id,
    pub verb: &'a str,
    pub wants_reply: bool,
    pub payload: &'a [u8],
}

impl Body<'_> {
    /// The pattern and the verb must have passed [`check_name`].
    pub fn sign(&self, key: &PrivateKey) -> Vec<u8> {
        self.sign_after("", key)
    }

    pub fn sign_in(&self, envelope: Envelope<'_>, key: &PrivateKey) -> Vec<u8> {
        self.sign_after(&envelope.text(), key)
    }

    fn sign_after(&self, envelope: &str, key: &PrivateKey) -> Vec<u8> {
        let Self { pattern, time_ns, verb, .. } = self;
        let flag = if self.wants_reply { 'Q' } else { '_' };
        let head = format!("{envelope}{pattern},{time_ns:x},{},{verb},{flag},", self.id.to_hex());
        let signed = [head.as_bytes(), self.payload].concat();
        let signature = keys::encode_signature(&key.sign(&signed));
        [key.public().as_str().as_bytes(), &signature, &signed].join(&b',')
    }

    /// An upper bound on the size of everything but the payload, once signed.
    pub const fn overhead(pattern_len: usize, verb_len: usize) -> usize {
        KEY_CHARS + SIGNATURE_CHARS + pattern_len + TIME_CHARS + 2 * ID_BYTES + verb_len + 1 + 7
    }
}

/// Checks that a pattern or a verb can be put on the wire.
pub fn check_name(what: &str, name: &str) -> Result<(), String> {
    if name.contains(',') {
        Err(format!("the {what} `{name}` holds a comma"))
    } else if name.len() > MAX_NAME_BYTES {
        Err(format!("the {what} has {} bytes, and the limit is {MAX_NAME_BYTES}", name.len()))
    } else {
        Ok(())
    }
}

/// A message split into its fields. Nothing in it is proven yet.
#[derive(Clone, Copy, Debug)]
pub struct Unverified<'a> {
    pub key: &'a str,
    pub signature: &'a [u8],
    pub signed: &'a [u8],
    /// Only a kept message has one.
    pub envelope: Option<Envelope<'a>>,
    pub body: Body<'a>,
}

impl<'a> Unverified<'a> {
    /// A kept message that lists its nodes may have no pattern. To each it is as a message to its name.
    pub fn pattern_for(&self, name: &'a str) -> &'a str {
        if self.envelope.is_some() && self.body.pattern.is_empty() { name } else { self.body.pattern }
    }
}

/// Accepts only the spelling that [`Body::sign`] writes. The error names the field at fault.
pub fn parse(bytes: &[u8]) -> Result<Unverified<'_>, &'static str> {
    let mut rest = bytes;
    let text = |field| std::str::from_utf8(field).ok();
    let key = field(&mut rest, KEY_CHARS).and_then(text).ok_or("key")?;
    let signature = field(&mut rest, SIGNATURE_CHARS).ok_or("signature")?;
    let signed = rest;
    let envelope = Envelope::take(&mut rest)?;
    let pattern = field(&mut rest, MAX_NAME_BYTES).and_then(text).ok_or("destination")?;
    let time_ns = field(&mut rest, TIME_CHARS).and_then(time).ok_or("time")?;
    let id = field(&mut rest, 2 * ID_BYTES).and_then(Id::from_hex).ok_or("id")?;
    let verb = field(&mut rest, MAX_NAME_BYTES).and_then(text).ok_or("verb")?;
    let wants_reply = match field(&mut rest, 1) {
        Some(b"Q") => true,
        Some(b"_") => false,
        _ => return Err("reply flag"),
    };
    let body = Body { pattern, time_ns, id, verb, wants_reply, payload: rest };
    Ok(Unverified { key, signature, signed, envelope, body })
}

/// Takes the bytes before the next comma, looking at no more than `limit` of them.
fn field<'a>(rest: &mut &'a [u8], limit: usize) -> Option<&'a [u8]> {
    let end = memchr::memchr(b',', &rest[..rest.len().min(limit + 1)])?;
    let field = &rest[..end];
    *rest = &rest[end + 1..];
    Some(field)
}

fn time(text: &[u8]) -> Option<u64> {
    if !is_lower_hex(text) || matches!(text, [b'0', _, ..]) {
        return None;
    }
    // The original reads a signed number.
    let time = i64::from_str_radix(std::str::from_utf8(text).ok()?, 16).ok()?;
    time.try_into().ok()
}

fn is_lower_hex(text: &[u8]) -> bool {
    text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}
