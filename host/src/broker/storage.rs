//! JetStream as plain storage: streams that are appended to, and read one entry at a time, with no consumer.
//!
//! It speaks the JSON API itself. async-nats has no way to tell a missing right from a slow server.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_nats::connection::State;
use async_nats::header::{NATS_SEQUENCE, NATS_TIME_STAMP};
use async_nats::{HeaderMap, HeaderName, Message, Request, RequestErrorKind, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::connection::Connection;
use super::inbox::Inbox;
use super::stream::{Stream, StreamChoices, StreamFacts, facts, new_config};
use crate::os::clock;

/// How long one operation goes on trying, which outlasts the election of a leader.
const PATIENCE: Duration = Duration::from_secs(20);
/// It doubles with each try.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const DIRECT_TIMEOUT: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(200);
const OLDEST_SERVER: (u64, u64) = (2, 9);

/// JetStream's `err_code`s.
mod code {
    pub const NO_PEERS: [u64; 2] = [10005, 10023];
    pub const NO_ROOM: [u64; 3] = [10002, 10028, 10047];
    pub const UNAVAILABLE: [u64; 3] = [10008, 10009, 10118];
    pub const NO_MESSAGE: u64 = 10037;
    pub const NOT_THERE: [u64; 3] = [10043, NO_MESSAGE, NO_STREAM];
    pub const DELETE_FAILED: u64 = 10057;
    pub const NOT_ENABLED: [u64; 2] = [10039, 10076];
    pub const NO_STREAM: u64 = 10059;
    pub const WRONG_SEQUENCE: [u64; 2] = [10071, 10164];
    pub const STORE_FAILED: u64 = 10077;
}

const NO_JETSTREAM: &str = "the server has no JetStream for this login: start it as `nats-server -js`, \
                            and if it has accounts, give this one `jetstream: enabled`";
const FULL: &str = "give it more room with `remaphorectl storage init --size SIZE`, \
                    within the server's `max_file_store`";

#[derive(Clone, Copy, PartialEq)]
pub enum ReadFrom {
    /// Quick, and in a cluster perhaps a moment behind.
    AnyServer,
    Leader,
}

pub enum Peeked {
    Entry(StoredEntry),
    Nothing,
    Unclear,
}

pub struct StoredEntry {
    pub sequence: u64,
    /// When it was stored, by the server's clock.
    pub time_ns: Option<u64>,
    pub bytes: Bytes,
}

/// Marks the error of a write that may have been stored all the same.
#[derive(Debug)]
pub struct NoAnswer;

impl std::fmt::Display for NoAnswer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a write went unanswered")
    }
}

/// The code and the words of an error in an answer.
type Refused = (u64, String);

#[derive(Clone)]
pub struct Storage {
    connections: watch::Receiver<Arc<Connection>>,
    /// Set once the connection has ended during a direct get, so that one entry cannot end it again and again.
    avoids_direct: Arc<AtomicBool>,
}

impl Storage {
    pub(super) fn new(connections: watch::Receiver<Arc<Connection>>) -> Self {
        Self { connections, avoids_direct: Arc::default() }
    }

    fn connection(&self) -> Arc<Connection> {
        self.connections.borrow().clone()
    }

    /// The outer error is a missing right.
    async fn try_once(
        &self,
        subject: &str,
        request: Request,
        limit: Duration,
    ) -> Result<Result<Message, RequestErrorKind>> {
        let connection = self.connection();
        let mut refusals = connection.storage_refusals.clone();
        // async-nats subscribes to the answers once, so that refusal stands for all later requests.
        if refusals.borrow_and_update().contains("_INBOX.") {
            refusals.mark_changed();
        }
        let answer = connection.client.send_request(subject.to_owned(), request.timeout(None));
        tokio::select! {
            biased;
            Ok(()) = refusals.changed() => bail!(
                "the server refused: {}. Give this login the rights that the manual lists under \"Permissions\"",
                *refusals.borrow()
            ),
            answer = timeout(limit, answer) => {
                Ok(answer.map_or(Err(RequestErrorKind::TimedOut), |answer| answer.map_err(|error| error.kind())))
            }
        }
    }

    /// None if nothing serves the subject. Every request here may be sent twice.
    async fn request(&self, subject: &str, headers: Option<HeaderMap>, payload: Bytes) -> Result<Option<Message>> {
        self.request_noting(subject, headers, payload, &mut false).await
    }

    async fn request_noting(
        &self,
        subject: &str,
        headers: Option<HeaderMap>,
        payload: Bytes,
        went_unanswered: &mut bool,
    ) -> Result<Option<Message>> {
        let (start, mut limit) = (Instant::now(), FIRST_TIMEOUT);
        while start.elapsed() < PATIENCE {
            let request = Request { payload: Some(payload.clone()), headers: headers.clone(), ..Request::new() };
            match self.try_once(subject, request, limit.min(PATIENCE.saturating_sub(start.elapsed()))).await? {
                Ok(message) => return Ok(Some(message)),
                Err(RequestErrorKind::NoResponders) => return Ok(None),
                Err(RequestErrorKind::MaxPayloadExceeded) => bail!(
                    "the server carries only {} bytes in a message: set its `max_payload` to 512KB or more",
                    self.connection().client.max_payload()
                ),
                Err(RequestErrorKind::TimedOut) => limit *= 2,
                Err(_) => sleep(PAUSE).await,
            }
            *went_unanswered = true;
        }
        bail!("JetStream at {} did not answer in {PATIENCE:?}", self.connection().url)
    }

    async fn api(&self, call: &str, stream: &Stream, body: Value) -> Result<Result<Value, Refused>> {
        let version = self.connection().client.server_info().version;
        let is_old = semver::Version::parse(&version).is_ok_and(|it| (it.major, it.minor) < OLDEST_SERVER);
        ensure!(!is_old, "nats-server {version} is too old to store anything for remaphore: use 2.9 or later");
        let (subject, start) = (format!("$JS.API.STREAM.{call}.{}", stream.name), Instant::now());
        loop {
            let answer = self.request(&subject, None, body.to_string().into()).await?.context(NO_JETSTREAM)?;
            match read_answer(&answer)? {
                Err((code, _)) if code::NOT_ENABLED.contains(&code) => bail!(NO_JETSTREAM),
                Err((code, _)) if code::UNAVAILABLE.contains(&code) && start.elapsed() < PATIENCE => sleep(PAUSE).await,
                answer => return Ok(answer),
            }
        }
    }

    /// None if there is no such stream.
    pub async fn facts(&self, stream: &Stream) -> Result<Option<StreamFacts>> {
        Ok(self.info(stream).await?.as_ref().map(facts))
    }

    /// With the name of each that exists.
    pub async fn facts_of<'a>(&self, streams: [&'a Stream; 2]) -> Result<Vec<(&'a str, StreamFacts)>> {
        let mut all = Vec::new();
        for stream in streams {
            all.extend(self.facts(stream).await?.map(|facts| (&*stream.name, facts)));
        }
        Ok(all)
    }

    async fn info(&self, stream: &Stream) -> Result<Option<Value>> {
        match self.api("INFO", stream, json!({})).await? {
            Err((code::NO_STREAM, _)) => Ok(None),
            answer => answer.map(Some).map_err(|refused| failure("read", stream, refused)),
        }
    }

    /// Makes the stream if it is missing, and otherwise changes only what `choices` names.
    pub async fn ensure(&self, stream: &Stream, choices: StreamChoices) -> Result<StreamFacts> {
        let is_cluster = self.connection().client.server_info().cluster.is_some();
        let (call, mut config) = match self.info(stream).await? {
            Some(info) if choices == StreamChoices::default() => return Ok(facts(&info)),
            // nats-server 2.9 would drop the oldest entries.
            Some(info) if choices.max_bytes.is_some_and(|bytes| bytes < facts(&info).bytes) => {
                bail!("the stream {} holds {} bytes, which would not fit that size", stream.name, facts(&info).bytes)
            }
            Some(info) if info["config"].is_object() => {
                if let Some(age) =
                    choices.max_age.filter(|age| facts(&info).bytes > 0 && Some(*age) < facts(&info).max_age)
                {
                    tracing::warn!(
                        "the stream {} now drops what is older than {age:?}, even if that has not expired",
                        stream.name
                    );
                }
                ("UPDATE", info["config"].clone())
            }
            _ => ("CREATE", new_config(stream, if is_cluster { 3 } else { 1 })),
        };
        choices.replicas.inspect(|replicas| config["num_replicas"] = json!(replicas));
        choices.max_bytes.inspect(|bytes| config["max_bytes"] = json!(bytes));
        if let Some(age) = choices.max_age {
            // The server then picks a window that fits the age.
            (config["max_age"], config["duplicate_window"]) = (json!(age.as_nanos() as u64), json!(0));
        }
        let mut made = self.api(call, stream, config.clone()).await?;
        let lacks_peers = made.as_ref().is_err_and(|(code, _)| code::NO_PEERS.contains(code));
        if lacks_peers && call == "CREATE" && choices.replicas.is_none() {
            config["num_replicas"] = json!(1);
            made = self.api(call, stream, config).await?.inspect(|_| {
                tracing::warn!(
                    "fewer than three servers can hold the stream {}, so it has one copy: \
                     add more with `remaphorectl storage init --replicas N`",
                    stream.name
                );
            });
        }
        match made {
            Ok(info) => Ok(facts(&info)),
            Err(refused) if call == "UPDATE" => Err(failure("change", stream, refused)),
            // Another process may have made it meanwhile.
            Err(refused) => self.facts(stream).await?.ok_or_else(|| failure("make", stream, refused)),
        }
    }

    /// The first entry under `subject` whose sequence is above `after`, by a direct get, which any server with a copy answers.
    ///
    /// The answer carries the headers that the entry's writer chose, and those can pose as a status or make async-nats
    /// drop the connection. The leader's answer cannot, so ask it whenever this one is unclear.
    pub async fn peek(&self, stream: &Stream, subject: &str, after: u64) -> Result<Peeked> {
        // A connection that has already ended says nothing about an entry.
        if self.avoids_direct.load(Relaxed) || self.connection().client.connection_state() != State::Connected {
            return Ok(Peeked::Unclear);
        }
        let query = json!({"seq": after.saturating_add(1), "next_by_subj": stream.subject(subject)}).to_string();
        let direct = format!("$JS.API.DIRECT.GET.{}", stream.name);
        Ok(match self.try_once(&direct, Request::new().payload(query.into()), DIRECT_TIMEOUT).await? {
            Ok(answer) if answer.status.is_none() => {
                let sequence = only_header(&answer, NATS_SEQUENCE).and_then(|text| text.parse().ok());
                let time_ns = only_header(&answer, NATS_TIME_STAMP).and_then(clock::parse);
                let entry = |sequence| Peeked::Entry(StoredEntry { sequence, time_ns, bytes: answer.payload });
                sequence.filter(|sequence| *sequence > after).map_or(Peeked::Unclear, entry)
            }
            Ok(Message { status: Some(StatusCode::NOT_FOUND), headers, .. })
                if headers.as_ref().is_none_or(HeaderMap::is_empty) =>
            {
                Peeked::Nothing
            }
            answer => {
                self.avoids_direct.fetch_or(matches!(answer, Err(RequestErrorKind::Other)), Relaxed);
                Peeked::Unclear
            }
        })
    }

    /// From the leader: the first entry under `subject` whose sequence is above `after`, or with None the last.
    pub async fn read(&self, stream: &Stream, subject: &str, after: Option<u64>) -> Result<Option<StoredEntry>> {
        let query = match after {
            Some(after) => json!({"seq": after.saturating_add(1), "next_by_subj": stream.subject(subject)}),
            None => json!({"last_by_subj": stream.subject(subject)}),
        };
        let stored = match self.api("MSG.GET", stream, query).await? {
            Err((code::NO_MESSAGE, _)) => return Ok(None),
            Err((code::NO_STREAM, _)) => match stream.if_missing {
                Some(remedy) => bail!("no server has the stream {}: {remedy}", stream.name),
                None => return Ok(None),
            },
            answer => answer.map_err(|refused| failure("read", stream, refused))?,
        };
        let sequence = stored["message"]["seq"].as_u64().filter(|sequence| Some(*sequence) > after);
        let sequence =
            sequence.with_context(|| format!("the stream {} gave an answer that is no entry", stream.name))?;
        let bytes = BASE64_STANDARD.decode(stored["message"]["data"].as_str().unwrap_or_default());
        let time_ns = stored["message"]["time"].as_str().and_then(clock::parse);
        Ok(Some(StoredEntry { sequence, time_ns, bytes: bytes.unwrap_or_default().into() }))
    }

    /// It is no error if the entry is gone.
    pub async fn delete(&self, stream: &Stream, sequence: u64) -> Result<()> {
        match self.api("MSG.DELETE", stream, json!({"seq": sequence, "no_erase": true})).await? {
            Err((code, _)) if code::NOT_THERE.contains(&code) => Ok(()),
            Err((code::DELETE_FAILED, words)) if words.contains("no message found") || words.contains("EOF") => Ok(()),
            answer => answer.map(drop).map_err(|refused| failure("delete from", stream, refused)),
        }
    }

    /// A later request on this connection proves that its server has the subscription, or fails with the refusal.
    pub async fn subscribe(&self, subject: String) -> Inbox {
        let mut later = self.connections.clone();
        let connection = later.borrow_and_update().clone();
        Inbox::open(&connection, &later, vec![subject]).await
    }

    /// Sends an empty message, and then does `request`. False if the server has said by then that nobody heard it.
    pub async fn knock(&self, subject: String, request: impl Future<Output = Result<()>>) -> Result<bool> {
        let client = self.connection().client.clone();
        let answers = client.new_inbox();
        let mut statuses = client.subscribe(answers.clone()).await?;
        client.publish_with_reply(subject, answers, Bytes::new()).await?;
        request.await?;
        let status = tokio::task::coop::unconstrained(statuses.next()).now_or_never().flatten();
        Ok(status.is_none_or(|answer| answer.status != Some(StatusCode::NO_RESPONDERS)))
    }

    /// Whether this login may append. It stores nothing, since no subject's last sequence is that high.
    pub async fn try_append(&self, stream: &Stream, subject: &str) -> Result<()> {
        self.request(&stream.subject(subject), Some(expecting(i64::MAX as u64)), Bytes::new()).await.map(drop)
    }

    /// Gives the entry's sequence.
    ///
    /// With `last`, it stores the entry only if that is the sequence of the subject's last one, or 0 for none. None
    /// may also mean that an earlier try stored it, so read back to know.
    pub async fn append(&self, stream: &Stream, subject: &str, bytes: Bytes, last: Option<u64>) -> Result<Option<u64>> {
        let mut went_unanswered = false;
        let appended = self.append_noting(stream, subject, bytes, last.map(expecting), &mut went_unanswered).await;
        if went_unanswered { appended.context(NoAnswer) } else { appended }
    }

    async fn append_noting(
        &self,
        stream: &Stream,
        subject: &str,
        bytes: Bytes,
        headers: Option<HeaderMap>,
        went_unanswered: &mut bool,
    ) -> Result<Option<u64>> {
        let (subject, start, mut pause) = (stream.subject(subject), Instant::now(), Duration::ZERO);
        loop {
            let first = self.request_noting(&subject, headers.clone(), bytes.clone(), went_unanswered);
            let answer = match timeout(FIRST_TIMEOUT, first).await {
                Ok(answer) => answer?,
                Err(_) => {
                    *went_unanswered = true;
                    // While any client subscribes to the subject, the server does not say that no stream takes it.
                    if let Ok(Ok(None)) = timeout(FIRST_TIMEOUT, self.facts(stream)).await {
                        self.ensure(stream, StreamChoices::default()).await?;
                    }
                    self.request_noting(&subject, headers.clone(), bytes.clone(), went_unanswered).await?
                }
            };
            match answer.as_ref().map(read_answer).transpose()? {
                Some(Ok(stored)) => return Ok(Some(stored["seq"].as_u64().unwrap_or_default())),
                Some(Err((code, _))) if code::WRONG_SEQUENCE.contains(&code) => return Ok(None),
                Some(Err(refused)) if !code::UNAVAILABLE.contains(&refused.0) => {
                    return Err(failure("write to", stream, refused));
                }
                // There is no stream, or it has no leader yet.
                _ => _ = self.ensure(stream, StreamChoices::default()).await?,
            }
            ensure!(start.elapsed() < PATIENCE, "the stream {} has had no leader for {PATIENCE:?}", stream.name);
            // A stream that has just been made is most often ready.
            sleep(std::mem::replace(&mut pause, PAUSE)).await;
        }
    }
}

fn expecting(last: u64) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Expected-Last-Subject-Sequence", last.to_string());
    headers
}

/// None also if it stands twice, as when the entry's writer has set it too.
fn only_header(message: &Message, name: HeaderName) -> Option<&str> {
    let mut values = message.headers.as_ref()?.get_all(name);
    values.next().filter(|_| values.next().is_none()).map(|value| value.as_str())
}

fn read_answer(message: &Message) -> Result<Result<Value, Refused>> {
    let answer: Value = serde_json::from_slice(&message.payload).context("JetStream's answer is not JSON")?;
    let error = &answer["error"];
    let words = || format!("{:.300}", error["description"].as_str().unwrap_or_default());
    Ok(if error.is_null() { Ok(answer) } else { Err((error["err_code"].as_u64().unwrap_or_default(), words())) })
}

fn failure(action: &str, stream: &Stream, (code, words): Refused) -> anyhow::Error {
    let remedy = match action {
        "write to" if code == code::STORE_FAILED || code::NO_ROOM.contains(&code) => format!(". It is full: {FULL}"),
        _ if code::NO_ROOM.contains(&code) || words.contains("insufficient storage") => {
            ". Choose a smaller size with `remaphorectl storage init --size SIZE`, or raise the server's `max_file_store`"
                .into()
        }
        _ if code::UNAVAILABLE.contains(&code) => ". In a cluster, more than half of the servers must be up".into(),
        _ => String::new(),
    };
    anyhow!("cannot {action} the stream {}: {words}{remedy}", stream.name)
}
