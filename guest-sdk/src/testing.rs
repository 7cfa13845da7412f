//! A fake host, so that a policy's unit tests run under plain `cargo test`.
//!
//! Like the real one, a [`Host`] grants nothing until told to, makes a new policy value for each message,
//! denies commands and sending outside `handle`, and bounds state and sending. It is no sandbox:
//! `std::fs`, `std::env` and `std::time` reach the real machine. To try the built component under its
//! manifest, use `remaphorectl policy test`.
//!
//! ```
//! use remaphore_sdk::testing::{Answer, Host, Incoming};
//! use remaphore_sdk::{Message, Policy, Result, Verdict, state};
//! use std::time::Duration;
//!
//! /// A guard that lets each verb through once in a while.
//! #[derive(serde::Deserialize)]
//! struct Cooldown {
//!     seconds: u64,
//! }
//!
//! impl Policy for Cooldown {
//!     fn matches(&mut self, message: &Message) -> Result<Verdict> {
//!         let ttl = Duration::from_secs(self.seconds);
//!         let first = state::compare_and_swap(message.verb(), None, Some(b""), Some(ttl))?;
//!         Ok(if first { Verdict::Accept } else { Verdict::Refuse("too soon".into()) })
//!     }
//! }
//!
//! let host = Host::new().settings("seconds = 60").grant_state();
//! let restart = || host.deliver::<Cooldown>(Incoming::new("restart"));
//! assert!(matches!(restart(), Answer::Replied(_)));
//! assert_eq!(restart(), Answer::Refused("too soon".into()));
//! host.advance(Duration::from_secs(60));
//! assert!(matches!(restart(), Answer::Replied(_)));
//! ```

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use crate::error::describe;
use crate::host::{CURRENT, Call, Source, World};
use crate::node::{Load, Memory};
use crate::policy::{check_settings, settings};
use crate::{HostError, Message, Policy, Reply, Result, Verdict};

/// A fake listener. Its state lasts from message to message, and no other host shares it.
#[derive(Default)]
pub struct Host(Rc<RefCell<World>>);

impl Host {
    /// A host with no settings and no grants.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the policy's settings: the lines of a manifest's `[settings]`.
    ///
    /// # Panics
    /// If the text is not TOML.
    #[must_use]
    #[track_caller]
    pub fn settings(self, toml: &str) -> Self {
        match toml.parse() {
            Ok(table) => self.0.borrow_mut().settings = json_object(table),
            Err(error) => panic!("the settings are not TOML: {error}"),
        }
        self
    }

    /// Grants [`state`](crate::state), which starts empty.
    #[must_use]
    pub fn grant_state(self) -> Self {
        self.0.borrow_mut().state.get_or_insert_default();
        self
    }

    /// Grants sending one verb. [`sent`](Self::sent) has the messages.
    #[must_use]
    pub fn grant_send(self, verb: &str) -> Self {
        self.0.borrow_mut().send_verbs.insert(verb.into());
        self
    }

    /// Grants a command. In its place runs `stand_in`, which gets the slots and their values, and returns
    /// the exit status (`None` for a signal) and the output.
    #[must_use]
    pub fn grant_command(
        self,
        name: &str,
        stand_in: impl Fn(&[(&str, &str)]) -> Result<(Option<u8>, Vec<u8>), HostError> + 'static,
    ) -> Self {
        self.0.borrow_mut().commands.insert(name.into(), Rc::new(stand_in));
        self
    }

    /// Changes what [`node`](crate::node) reports: `.node(|node| node.load.one = 9.5)`.
    #[must_use]
    pub fn node(self, change: impl FnOnce(&mut Node)) -> Self {
        change(&mut self.0.borrow_mut().node);
        self
    }

    /// Loads the policy as a listener does at its start. The error is the text that an admin would see.
    pub fn check<P: Policy>(&self) -> Result<(), String> {
        self.during(Call::Check, check_settings::<P>).map_err(describe)
    }

    /// Checks the settings, gives the message to `matches`, and if that accepts, to `handle`.
    pub fn deliver<P: Policy>(&self, message: Incoming) -> Answer {
        let message = Message::new(Source(message));
        let answer = || -> Result<Answer> {
            self.during(Call::Check, check_settings::<P>)?;
            let mut policy = self.during(Call::Matches, settings::<P>)?;
            Ok(match self.during(Call::Matches, || policy.matches(&message))? {
                Verdict::Skip => Answer::Skipped,
                Verdict::Refuse(reason) => Answer::Refused(reason),
                Verdict::Accept => Answer::Replied(self.enter(|| policy.handle(&message))?),
            })
        };
        answer().unwrap_or_else(|error| Answer::Failed(describe(error)))
    }

    /// Runs any code as if inside `handle`: to test one function, or to fill or read the state.
    pub fn enter<T>(&self, code: impl FnOnce() -> T) -> T {
        self.during(Call::Handle, code)
    }

    /// Moves the host's clock, which otherwise stands still: keys expire, sending refills and uptime grows.
    pub fn advance(&self, time: Duration) {
        self.0.borrow_mut().now += time;
    }

    /// The messages that the policy has sent, in order.
    pub fn sent(&self) -> Vec<Sent> {
        self.0.borrow().sent.clone()
    }

    /// The lines that the policy has logged, each as `warn: the line`.
    pub fn log(&self) -> Vec<String> {
        self.0.borrow().log.clone()
    }

    fn during<T>(&self, call: Call, code: impl FnOnce() -> T) -> T {
        /// Puts the earlier host back, also after a panic.
        struct Restore(Rc<RefCell<World>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.clone());
            }
        }
        self.0.borrow_mut().call = call;
        let _restore = Restore(CURRENT.replace(self.0.clone()));
        code()
    }
}

fn json_object(table: toml::Table) -> serde_json::Map<String, serde_json::Value> {
    table.into_iter().map(|(key, value)| (key, json(value))).collect()
}

fn json(value: toml::Value) -> serde_json::Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) => number.into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(json).collect(),
        toml::Value::Table(table) => json_object(table).into(),
    }
}

/// What became of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// `matches` skipped it.
    Skipped,
    /// `matches` refused it, for this reason.
    Refused(String),
    /// `matches` accepted it, and `handle` gave this reply.
    Replied(Reply),
    /// The settings, `matches` or `handle` gave this error.
    Failed(String),
}

/// A message to [deliver](Host::deliver).
#[derive(Clone, Debug)]
pub struct Incoming {
    pub(crate) verb: String,
    pub(crate) payload: Vec<u8>,
    pub(crate) id: Vec<u8>,
    pub(crate) pattern: String,
    pub(crate) sender_key: String,
    pub(crate) sender_destination: String,
    pub(crate) time: SystemTime,
    pub(crate) wants_reply: bool,
}

impl Incoming {
    /// A message from `com.example.sender` to `**`, sent now, with no payload and an id of its own, that
    /// wants a reply.
    pub fn new(verb: &str) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            verb: verb.into(),
            payload: Vec::new(),
            id: format!("{:012x}", NEXT_ID.fetch_add(1, Ordering::Relaxed)).into(),
            pattern: "**".into(),
            sender_key: "1".repeat(32),
            sender_destination: "com.example.sender".into(),
            time: SystemTime::now(),
            wants_reply: true,
        }
    }

    /// Sets [`Message::payload`].
    #[must_use]
    pub fn payload(self, payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// Sets [`Message::id`], to exactly these bytes.
    #[must_use]
    pub fn id(self, id: impl Into<Vec<u8>>) -> Self {
        Self { id: id.into(), ..self }
    }

    /// Sets [`Message::pattern`].
    #[must_use]
    pub fn pattern(self, pattern: &str) -> Self {
        Self { pattern: pattern.into(), ..self }
    }

    /// Sets [`Message::sender_key`].
    #[must_use]
    pub fn sender_key(self, key: &str) -> Self {
        Self { sender_key: key.into(), ..self }
    }

    /// Sets [`Message::sender_destination`].
    #[must_use]
    pub fn sender_destination(self, destination: &str) -> Self {
        Self { sender_destination: destination.into(), ..self }
    }

    /// Sets [`Message::time`].
    #[must_use]
    pub fn time(self, time: SystemTime) -> Self {
        Self { time, ..self }
    }

    /// Sets [`Message::wants_reply`].
    #[must_use]
    pub fn wants_reply(self, wants_reply: bool) -> Self {
        Self { wants_reply, ..self }
    }
}

/// The arguments of one call to [`messages::send`](crate::messages::send).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Sent {
    pub pattern: String,
    pub verb: String,
    pub id: Option<Vec<u8>>,
    pub payload: Vec<u8>,
}

/// What each function of [`node`](crate::node) returns.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Node {
    pub destination: String,
    pub hostname: String,
    pub os: String,
    pub kernel: String,
    pub uptime: Duration,
    pub load: Load,
    pub memory: Memory,
}

impl Default for Node {
    fn default() -> Self {
        Self {
            destination: "com.example.node".into(),
            hostname: "node".into(),
            os: "Test OS".into(),
            kernel: "1.0.0".into(),
            uptime: Duration::from_secs(3600),
            load: Load { one: 0.0, five: 0.0, fifteen: 0.0 },
            memory: Memory { total_bytes: 4 << 30, available_bytes: 2 << 30 },
        }
    }
}
