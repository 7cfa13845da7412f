//! Numbered kept messages, signed as `-s --keep` signs them, with no code of the product.

use harness::{Key, Message, sha256_hex};

use crate::generator::REQUESTS;
use crate::requests::payload;

pub const VERB: &str = "ping";
/// For `--keep` and `--since`. It outlasts every run.
pub const KEEP: &str = "24h";
const KEEP_NS: u64 = 24 * 3600 * 1_000_000_000;

/// For `-u`. It is short enough to be the id itself.
pub fn name(serial: usize) -> String {
    format!("{serial:012}")
}

/// From an id as a listener shows it.
pub fn serial(hex_id: &str) -> usize {
    let serial = hex::decode(hex_id).ok().and_then(|name| str::from_utf8(&name).ok()?.parse().ok());
    serial.unwrap_or_else(|| panic!("no message had the id {hex_id:?}"))
}

pub struct KeptMessage {
    /// The copy that is sent live.
    pub plain: Vec<u8>,
    /// Its subject in the store, and the bytes there.
    pub entry: (String, Vec<u8>),
}

impl KeptMessage {
    pub fn sign(serial: usize, pattern: &str, key: &Key) -> Self {
        let message = Message::new(VERB).to(pattern).id(name(serial)).payload(payload(serial));
        let plain = message.sign(key);
        let (expiry, twin) = (message.time_ns + KEEP_NS, &sha256_hex(&plain)[..32]);
        let envelope = format!("remaphore,kept,1\n{REQUESTS} {expiry:x} message {twin}\n\n");
        let (channel, id) = (&sha256_hex(REQUESTS)[..16], hex::encode(&message.id));
        let subject = format!("remaphore._store.kept.message.{channel}.{id}.plain");
        Self { plain, entry: (subject, key.sign(&[envelope.as_bytes(), &message.body()].concat())) }
    }
}

/// The subject in the store, and the bytes, of a node's reply to a job's first request.
pub fn job_reply(job: &str, sender: &Key, (name, key): (&str, &Key), answer: &str) -> (String, Vec<u8>) {
    let round = sha256_hex(format!("remaphore,round,1\n{} {job} {name} 0", sender.public));
    (format!("remaphore._store.replies.{job}"), Message::reply(answer).to(&format!("re:{round}")).sign(key))
}
