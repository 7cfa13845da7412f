//! A policy on the listener's own runtime, with made-up messages and no broker.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Result, anyhow};
use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::chain::Chain;
use super::decision::Decision;
use super::load::{LocalOptions, PolicyLoader};
use super::sources::PolicySources;
use super::walk::{ChainResult, QueuedMessage, Tickets};
use crate::os::{clock, lock};
use crate::protocol::{Body, CappedOutput, Id, Peer, Peers, PrivateKey, ReplayWindow, Trust, Verbs, Verified, wire};
use crate::sandbox::capability::{CommandInterceptor, IncomingMessage, Outbox, OutgoingMessage, ProtectedPaths};
use crate::sandbox::{CallRecord, MessageContext};

const NODE: &str = "test.node";
/// What a NATS server carries by default.
const MAX_OUTPUT: usize = 1 << 20;

/// A made-up result of a granted command.
#[derive(Clone)]
pub struct CommandStandIn {
    pub status: i32,
    pub output: String,
}

/// A message to make up.
#[derive(Clone)]
pub struct TestMessage {
    pub verb: String,
    pub payload: Vec<u8>,
    pub id: Option<Id>,
    pub sender: String,
    pub pattern: String,
    /// With None, granted commands really run.
    pub stand_ins: Option<HashMap<String, CommandStandIn>>,
}

impl Default for TestMessage {
    fn default() -> Self {
        Self {
            verb: "ping".into(),
            payload: Vec::new(),
            id: None,
            sender: "test.sender".into(),
            pattern: "**".into(),
            stand_ins: None,
        }
    }
}

/// What the policies did about one message.
#[derive(Default)]
pub struct Effects {
    /// Each with its policy's name.
    pub calls: Vec<(String, CallRecord)>,
    pub sent: Vec<OutgoingMessage>,
    /// Each command's name and argv.
    pub commands: Vec<(String, Vec<String>)>,
}

pub struct LocalMessage {
    message: Verified,
    stand_ins: Option<HashMap<String, CommandStandIn>>,
    stop: CancellationToken,
    effects: Mutex<Effects>,
}

impl LocalMessage {
    pub fn effects(&self) -> MutexGuard<'_, Effects> {
        lock(&self.effects)
    }
}

pub struct LocalRun {
    chain: Chain,
}

impl LocalRun {
    /// Exactly as a listener loads it.
    pub fn load(policy: &Path) -> Result<Self> {
        Self::with(PolicyLoader::new(None, None), policy)
    }

    /// With stand-ins, and with denied files explained.
    pub fn with_options(policy: &Path, local: LocalOptions) -> Result<Self> {
        Self::with(PolicyLoader::local(local), policy)
    }

    fn with(mut loader: PolicyLoader, policy: &Path) -> Result<Self> {
        Ok(Self { chain: loader.load(&PolicySources::one(policy), ProtectedPaths::default(), None)? })
    }

    /// The manifest of the policy or guard with this name.
    pub fn manifest_of(&self, name: &str) -> Option<PathBuf> {
        self.chain
            .policies()
            .find_map(|handler| handler.policy().filter(|policy| policy.name == name)?.manifest.clone())
    }

    /// Signs the message with a key made from the sender's name, and verifies it as a listener would.
    pub fn message(&self, message: &TestMessage) -> Result<Arc<LocalMessage>> {
        let TestMessage { verb, payload, id, sender, pattern, stand_ins } = message;
        wire::check_name("verb", verb).and(wire::check_name("pattern", pattern)).map_err(anyhow::Error::msg)?;
        let key = PrivateKey::from_seed(&wire::digest(sender.as_bytes()));
        let mut peers = Peers::default();
        peers.push(Peer::new(sender.clone(), key.public().clone(), Verbs(vec!["*".into()])));
        let time_ns = clock::now_ns();
        let bytes =
            Body { pattern, time_ns, id: id.unwrap_or_else(Id::random), verb, wants_reply: true, payload }.sign(&key);
        let trust = Trust { peers: &peers, allow_skew: Default::default(), arrival_ns: time_ns };
        let message = trust.verify(bytes, &mut ReplayWindow::default()).map_err(|refusal| anyhow!("{refusal}"))?;
        Ok(Arc::new(LocalMessage {
            message,
            stand_ins: stand_ins.clone(),
            stop: CancellationToken::new(),
            effects: Mutex::default(),
        }))
    }

    pub async fn run(&self, message: Arc<LocalMessage>) -> Decision {
        let verb = message.verified().body().verb;
        match Tickets::take(&self.chain, verb, None).decide(&self.chain, message.clone()).await {
            ChainResult::Decided(decision) => decision,
            ChainResult::Accepted(entered) => entered.handle().await,
            ChainResult::Unclaimed(_) => Decision::skipped(verb),
        }
    }
}

impl IncomingMessage for LocalMessage {
    fn verified(&self) -> &Verified {
        &self.message
    }

    fn destination(&self) -> &str {
        NODE
    }

    fn matched_destination(&self) -> Option<&str> {
        Some(NODE)
    }
}

impl Outbox for LocalMessage {
    fn max_bytes(&self) -> usize {
        MAX_OUTPUT
    }

    fn send(&self, outgoing: OutgoingMessage) -> BoxFuture<'_, Result<()>> {
        self.effects().sent.push(outgoing);
        Box::pin(std::future::ready(Ok(())))
    }
}

impl CommandInterceptor for LocalMessage {
    fn stand_in(&self, command: &str, argv: &[String]) -> Option<Result<(i32, CappedOutput), String>> {
        const MAX_RECORDED: usize = 1000;
        let commands = &mut self.effects().commands;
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

impl MessageContext for LocalMessage {
    fn interruption(&self) -> &CancellationToken {
        &self.stop
    }

    fn observe(&self, policy: &str, record: CallRecord) {
        self.effects().calls.push((policy.to_owned(), record));
    }
}

impl QueuedMessage for LocalMessage {
    fn stop(&self) -> &CancellationToken {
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
}
