//! A policy on the listener's own runtime, with made-up messages and no broker.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Result, anyhow};
use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::policy::{Chain, Decision, Disposal, Loader, Protected, Rehearsal, Sources};
use crate::protocol::keys::PrivateKey;
use crate::protocol::peers::{Peer, Peers, Verbs};
use crate::protocol::replay::Window;
use crate::protocol::reply::Output;
use crate::protocol::trust::{Trust, Verified};
use crate::protocol::wire::{self, Body, Id};
use crate::sandbox::{Outgoing, Surroundings, Trace};
use crate::{clock, lock};

pub const SENDER: &str = "test.sender";
const NODE: &str = "test.node";
/// What a NATS server carries by default.
const MAX_OUTPUT: usize = 1 << 20;

/// A made-up result of a granted command.
#[derive(Clone)]
pub struct StandIn {
    pub status: i32,
    pub output: String,
}

/// A message to make up.
#[derive(Clone)]
pub struct Probe {
    pub verb: String,
    pub payload: Vec<u8>,
    pub id: Option<Id>,
    pub sender: String,
    pub pattern: String,
    /// With None, granted commands really run.
    pub stand_ins: Option<HashMap<String, StandIn>>,
}

impl Default for Probe {
    fn default() -> Self {
        Self {
            verb: "ping".into(),
            payload: Vec::new(),
            id: None,
            sender: SENDER.into(),
            pattern: "**".into(),
            stand_ins: None,
        }
    }
}

/// What the policies did about one message.
#[derive(Default)]
pub struct Record {
    pub traces: Vec<Trace>,
    pub sent: Vec<Outgoing>,
    /// Each command's name and argv.
    pub commands: Vec<(String, Vec<String>)>,
}

pub struct Scene {
    message: Verified,
    stand_ins: Option<HashMap<String, StandIn>>,
    stop: CancellationToken,
    record: Mutex<Record>,
}

impl Scene {
    pub fn record(&self) -> MutexGuard<'_, Record> {
        lock(&self.record)
    }
}

pub struct Trial {
    chain: Chain,
}

impl Trial {
    /// Exactly as a listener loads it.
    pub fn load(policy: &Path) -> Result<Self> {
        Self::with(Loader::new(None, None), policy)
    }

    /// With stand-ins, and with denied files explained.
    pub fn rehearse(policy: &Path, rehearsal: Rehearsal) -> Result<Self> {
        Self::with(Loader::rehearsing(rehearsal), policy)
    }

    fn with(mut loader: Loader, policy: &Path) -> Result<Self> {
        let sources = Sources { policies: vec![policy.to_owned()], ..Sources::default() };
        Ok(Self { chain: loader.load(&sources, Protected::default(), None)? })
    }

    /// Signs the message with a key made from the sender's name, and verifies it as a listener would.
    pub fn message(&self, probe: &Probe) -> Result<Arc<Scene>> {
        let Probe { verb, payload, id, sender, pattern, stand_ins } = probe;
        wire::check_name("verb", verb).and(wire::check_name("pattern", pattern)).map_err(anyhow::Error::msg)?;
        let key = PrivateKey::from_seed(&wire::digest(sender.as_bytes()));
        let mut peers = Peers::default();
        peers.push(Peer::new(sender.clone(), key.public().clone(), Verbs(vec!["*".into()])));
        let time_ns = clock::now_ns();
        let bytes =
            Body { pattern, time_ns, id: id.unwrap_or_else(Id::random), verb, wants_reply: true, payload }.sign(&key);
        let trust = Trust { peers: &peers, allow_skew: Default::default(), arrival_ns: time_ns };
        let message = trust.verify(bytes, &mut Window::default()).map_err(|refusal| anyhow!("{refusal}"))?;
        Ok(Arc::new(Scene {
            message,
            stand_ins: stand_ins.clone(),
            stop: CancellationToken::new(),
            record: Mutex::default(),
        }))
    }

    pub async fn run(&self, scene: Arc<Scene>) -> Disposal {
        let verb = scene.message.body().verb;
        match self.chain.pass(verb, None).decide(&self.chain, scene.clone()).await {
            Decision::Over(disposal) => disposal,
            Decision::Accepted(inside) => inside.handle().await,
            Decision::Unclaimed(_) => Disposal::skipped(verb),
        }
    }
}

impl Surroundings for Scene {
    fn message(&self) -> &Verified {
        &self.message
    }

    fn destination(&self) -> &str {
        NODE
    }

    fn matched_destination(&self) -> Option<&str> {
        Some(NODE)
    }

    fn max_output(&self) -> usize {
        MAX_OUTPUT
    }

    fn stop(&self) -> &CancellationToken {
        &self.stop
    }

    fn interruption(&self) -> &CancellationToken {
        &self.stop
    }

    fn queue_deadline(&self) -> Option<Instant> {
        None
    }

    fn is_still_trusted(&self) -> bool {
        true
    }

    fn is_still_served(&self, _: &str) -> bool {
        true
    }

    fn send(&self, outgoing: Outgoing) -> BoxFuture<'_, Result<()>> {
        self.record().sent.push(outgoing);
        Box::pin(std::future::ready(Ok(())))
    }

    fn observe(&self, _: &str, trace: Trace) {
        self.record().traces.push(trace);
    }

    fn stand_in(&self, command: &str, argv: &[String]) -> Option<Result<(i32, Output), String>> {
        const MAX_RECORDED: usize = 1000;
        let commands = &mut self.record().commands;
        if commands.len() < MAX_RECORDED {
            commands.push((command.to_owned(), argv.to_vec()));
        }
        let stand_in = self
            .stand_ins
            .as_ref()?
            .get(command)
            .ok_or_else(|| format!("this case has no stand-in for the command `{command}`"));
        Some(stand_in.map(|stand_in| (stand_in.status, stand_in.output.as_str().into())))
    }
}
