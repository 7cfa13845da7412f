//! A stream's name and settings.

use std::time::Duration;

use serde_json::{Value, json};

use super::errors::STORE_TOKEN;
use crate::os::clock;
use crate::protocol::wire;
use crate::text::units;

#[derive(Clone)]
pub struct Stream {
    pub name: String,
    /// What the subject of each entry begins with.
    prefix: String,
    pub max_bytes: u64,
    pub max_age: Option<Duration>,
    /// How many entries a subject keeps. With None, no entry is ever dropped for a newer one.
    pub history: Option<u8>,
    /// Entries below this word of `prefix` are also sent to subscribers below that subject, once they are stored.
    pub announces: Option<(&'static str, String)>,
    /// The remedy, if reading it is an error while it is missing. Otherwise it then reads as empty.
    pub if_missing: Option<&'static str>,
}

impl Stream {
    /// `base` is the config's `subject`.
    pub fn new(base: &str, kind: &str, max_bytes: u64) -> Self {
        let plain = base.replace(|char: char| !char.is_ascii_alphanumeric() && char != '-', "_");
        // Two subjects must not share a name.
        let mark = if plain == base {
            String::new()
        } else {
            format!("_{}", hex::encode(&wire::digest(base.as_bytes())[..4]))
        };
        let (name, prefix) = (format!("{plain:.200}{mark}_{kind}"), format!("{base}{STORE_TOKEN}{kind}"));
        Self { name, prefix, max_bytes, max_age: None, history: None, announces: None, if_missing: None }
    }

    pub fn subject(&self, rest: &str) -> String {
        format!("{}.{rest}", self.prefix)
    }
}

/// What `storage init` may choose.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct StreamChoices {
    pub replicas: Option<u8>,
    pub max_bytes: Option<u64>,
    pub max_age: Option<Duration>,
}

pub struct StreamFacts {
    pub replicas: u64,
    pub bytes: u64,
    pub max_bytes: i64,
    pub max_age: Option<Duration>,
    /// By the server's clock. nats-server 2.9 does not tell.
    pub now_ns: Option<u64>,
}

impl StreamFacts {
    pub fn is_nearly_full(&self) -> bool {
        self.max_bytes > 0 && self.bytes > self.max_bytes as u64 / 10 * 9
    }
}

impl std::fmt::Display for StreamFacts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} of {} bytes used, on {}",
            self.bytes,
            self.max_bytes,
            units::counted(self.replicas as usize, "server")
        )
    }
}

/// A full stream refuses new entries, so junk cannot push out what is valid.
pub(super) fn new_config(stream: &Stream, replicas: u8) -> Value {
    let republish =
        |(word, to): &(&str, String)| json!({"src": stream.subject(&format!("{word}.>")), "dest": format!("{to}.>")});
    json!({
        "name": stream.name,
        "description": "remaphore, storage version 1",
        "subjects": [stream.subject(">")],
        "storage": "file",
        "discard": "new",
        "max_bytes": stream.max_bytes,
        "max_age": stream.max_age.unwrap_or_default().as_nanos() as u64,
        "max_msgs_per_subject": stream.history.map_or(-1, i64::from),
        "num_replicas": replicas,
        "allow_direct": true,
        "republish": stream.announces.as_ref().map(republish),
    })
}

pub(super) fn facts(info: &Value) -> StreamFacts {
    StreamFacts {
        replicas: info["config"]["num_replicas"].as_u64().unwrap_or(1),
        bytes: info["state"]["bytes"].as_u64().unwrap_or_default(),
        max_bytes: info["config"]["max_bytes"].as_i64().unwrap_or(-1),
        now_ns: info["ts"].as_str().and_then(clock::parse),
        max_age: info["config"]["max_age"].as_u64().filter(|age| *age > 0).map(Duration::from_nanos),
    }
}
