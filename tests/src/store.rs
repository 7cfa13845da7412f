//! A second implementation of the streams, with which a test plays the broker or a signer.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{Document, Key, Server, Tap, now_ns, sha256_hex, wait_for, wait_until};

pub const REVISIONS: &str = "remaphore_revisions";
pub const PENDING: &str = "remaphore_pending";
pub const KEPT: &str = "remaphore_kept";
pub const REPLIES: &str = "remaphore_replies";
pub const LOCKS: &str = "remaphore_locks";
pub const WAITERS: &str = "remaphore_waiters";

/// A subject, without `remaphore._store.`, and the bytes.
pub type Entry = (String, Vec<u8>);

pub struct Store {
    tap: Tap,
}

impl Store {
    pub fn on(server: &Server) -> Self {
        Self { tap: Tap::with_headers(server) }
    }

    #[track_caller]
    pub fn api(&self, call: &str, stream: &str, body: Value) -> Value {
        // DELETE takes no body.
        let body = if call == "DELETE" { String::new() } else { body.to_string() };
        wait_for(call, || self.tap.call(&format!("$JS.API.STREAM.{call}.{stream}"), &body))
    }

    #[track_caller]
    pub fn info(&self, stream: &str) -> Value {
        wait_for(stream, || Some(self.api("INFO", stream, json!({}))).filter(|info| info["error"].is_null()))
    }

    pub fn entries(&self, stream: &str) -> Vec<Entry> {
        let mut next = 1;
        let entry = || {
            let stored = self.api("MSG.GET", stream, json!({"seq": next, "next_by_subj": ">"}))["message"].take();
            next = stored["seq"].as_u64()? + 1;
            let bytes = BASE64_STANDARD.decode(stored["data"].as_str().unwrap_or_default()).unwrap();
            Some((stored["subject"].as_str()?.strip_prefix("remaphore._store.")?.into(), bytes))
        };
        std::iter::from_fn(entry).collect()
    }

    #[track_caller]
    pub fn put(&self, subject: &str, bytes: impl AsRef<[u8]>) {
        let answer = wait_for(subject, || self.tap.call(&format!("remaphore._store.{subject}"), &bytes));
        assert!(answer["error"].is_null(), "{answer}");
    }

    pub fn count(&self, stream: &str) -> u64 {
        self.info(stream)["state"]["messages"].as_u64().unwrap()
    }

    /// Stores many at once.
    pub fn put_all(&self, stream: &str, entries: impl IntoIterator<Item = Entry>) {
        let queue = |(subject, bytes): Entry| self.tap.queue(&format!("remaphore._store.{subject}"), bytes);
        let total = self.count(stream) + entries.into_iter().map(queue).count() as u64;
        self.tap.flush();
        wait_until("the entries", || self.count(stream) == total);
    }

    /// `headers` is the whole block, from `NATS/1.0` on.
    pub fn put_with(&self, stream: &str, subject: &str, headers: &str, bytes: impl AsRef<[u8]>) {
        let before = self.count(stream);
        self.tap.publish_with(&format!("remaphore._store.{subject}"), headers, bytes);
        wait_until("the entry", || self.count(stream) > before);
    }

    /// Makes the stream anew with only these, from sequence 1, as restoring a backup does.
    pub fn restore(&self, stream: &str, entries: &[Entry]) {
        let config = self.info(stream)["config"].take();
        assert_eq!(self.api("DELETE", stream, json!({}))["success"], true);
        assert_eq!(self.api("CREATE", stream, config)["error"], Value::Null);
        entries.iter().for_each(|(subject, bytes)| self.put(subject, bytes));
    }

    /// Makes the stream hold only these.
    pub fn replace(&self, stream: &str, entries: &[Entry]) {
        assert_eq!(self.api("PURGE", stream, json!({}))["success"], true);
        entries.iter().for_each(|(subject, bytes)| self.put(subject, bytes));
    }

    pub fn withhold(&self, subject: &str) {
        let purged = self.api("PURGE", REVISIONS, json!({"filter": format!("remaphore._store.{subject}")}));
        assert_ne!(purged["purged"], 0, "there is no {subject}");
    }

    /// Stores bytes that fit one chunk, and gives their name.
    pub fn put_part(&self, bytes: impl AsRef<[u8]>) -> Value {
        self.put(&chunk(&bytes), &bytes);
        json!({"size": bytes.as_ref().len(), "hash": sha256_hex(bytes)})
    }

    /// Stores an entry where the revision after `header` belongs, which also announces it.
    pub fn put_after(&self, header: &Document, bytes: impl AsRef<[u8]>) {
        self.put(&after(header), bytes);
    }

    pub fn part(&self, name: &Value) -> Value {
        let subject = format!("remaphore._store.revisions.chunk.{}", name["hash"].as_str().unwrap());
        let stored = self.api("MSG.GET", REVISIONS, json!({"last_by_subj": subject}));
        serde_json::from_slice(&BASE64_STANDARD.decode(stored["message"]["data"].as_str().unwrap()).unwrap()).unwrap()
    }

    /// The first header with that number that was stored.
    pub fn header(&self, number: u64) -> Document {
        let entries =
            self.entries(REVISIONS).into_iter().filter(|(_, bytes)| bytes.starts_with(b"remaphore,revision,"));
        entries.map(|(_, bytes)| Document::parse(&bytes)).find(|header| header.claim()["number"] == number).unwrap()
    }

    /// The header after `header`, unsigned. It stores the parts, once `change` has had the rules and the members.
    pub fn draft(&self, header: &Document, change: impl FnOnce(&mut Value, &mut Vec<Value>)) -> Document {
        let mut rules = self.part(&header.claim()["rules"]);
        let mut shard = self.part(&rules["shards"][0]);
        change(&mut rules, shard["members"].as_array_mut().unwrap());
        rules["shards"][0] = self.put_part(shard.to_string());
        header.successor().with(|header| header["rules"] = self.put_part(rules.to_string()))
    }

    /// The word of the one listener, which has by then judged all earlier announcements and read the store again.
    pub fn word(&self, any_header: &Document, member: &Key) -> Value {
        let nonce = sha256_hex(now_ns().to_string());
        let claim = json!({"id": any_header.claim()["id"], "number": u32::MAX, "nonce": nonce, "retry": false});
        let query = Document::new("query", &claim);
        self.tap.take();
        self.tap.subscribe(&format!("remaphore.{}", query.hash()));
        self.tap.publish("remaphore._fleet.query", query.signed(&[member]));
        let words = std::iter::repeat_with(|| self.tap.next()).filter(|heard| heard.subject.ends_with(&query.hash()));
        words.map(|heard| Document::parse(&heard.bytes).claim()).next().unwrap()
    }
}

pub fn chunk(bytes: impl AsRef<[u8]>) -> String {
    format!("revisions.chunk.{}", sha256_hex(bytes))
}

pub fn after(header: &Document) -> String {
    format!("revisions.after.{}", header.hash())
}

pub fn member(name: &str, key: &Key) -> Value {
    json!({"name": name, "key": key.public, "labels": "", "listens": false})
}
