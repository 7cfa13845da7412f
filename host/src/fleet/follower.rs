//! Catching up with a fleet: from the pin or the kept revision, along the chain, and never back.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::{StreamExt, stream};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::kept::{KeptFolder, MAX_HEADERS};
use super::store::{AT_ONCE, FleetStore};
use crate::broker::{Broker, ReadFrom};
use crate::config::Config;
use crate::os::clock;
use crate::protocol::fleet::{Contents, HeldRevision, Parts, Pin, Revision};

/// How long a process that starts waits for the store. With a kept revision, the store's first answer must come sooner.
const START_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// Of the revisions that a node has missed, how many it tries, from the newest back, for one whose parts are whole.
const MAX_TRIES: usize = 8;

pub struct Follower {
    pub store: FleetStore,
    pub pin: Pin,
    pub kept: Option<KeptFolder>,
    held: Option<Arc<HeldRevision>>,
    /// Revisions that count, and are not yet kept, oldest first.
    ahead: VecDeque<Revision>,
    /// The kept revision's number, and why it cannot be read.
    damaged: Option<(u64, String)>,
    /// Whether the last [`Self::start`] could not catch up.
    may_be_behind: bool,
}

impl Follower {
    pub fn new(store: FleetStore, pin: Pin, kept: Option<KeptFolder>) -> Self {
        Self { store, pin, kept, held: None, ahead: VecDeque::new(), damaged: None, may_be_behind: false }
    }

    /// For a command that ends soon. Where it cannot keep the revision, it starts from the pin each time.
    pub fn for_command(store: FleetStore, pin: &Pin) -> Self {
        let kept = KeptFolder::locate(None, pin).and_then(KeptFolder::create);
        Self::new(store, pin.clone(), kept.inspect_err(|error| tracing::warn!("{error:#}")).ok())
    }

    pub fn held(&self) -> Option<&Arc<HeldRevision>> {
        self.held.as_ref()
    }

    pub fn newest(&self) -> Option<&Revision> {
        self.ahead.back().or(self.held.as_ref().map(|held| held.revision()))
    }

    /// Whether `bytes` are the next revision. [`Self::take`] then fetches it.
    pub fn hear(&mut self, bytes: &[u8]) -> bool {
        let next = self.newest().and_then(|newest| newest.next(bytes));
        next.map(|next| self.pass(next)).is_some()
    }

    fn pass(&mut self, revision: Revision) {
        if self.ahead.len() == MAX_HEADERS {
            self.ahead.pop_front();
        }
        self.ahead.push_back(revision);
    }

    /// Another process may have moved on.
    async fn read_kept(&mut self) -> Result<()> {
        let Some(kept) = self.kept.clone() else { return Ok(()) };
        let Some(number) = kept.newest()?.filter(|kept| Some(*kept) > self.newest().map(Revision::number)) else {
            return Ok(());
        };
        match spawn_blocking(move || kept.load()).await? {
            Ok(held) => (self.held, self.ahead, self.damaged) = (held.map(Arc::new), VecDeque::new(), None),
            Err(error) => self.damaged = Some((number, format!("{error:#}"))),
        }
        Ok(())
    }

    /// False at the end of the chain.
    async fn step(&mut self) -> Result<bool> {
        let next = match self.newest() {
            Some(newest) => self.store.after(newest).await?,
            None => Some(self.store.pinned(&self.pin).await?),
        };
        Ok(next.map(|next| self.pass(next)).is_some())
    }

    /// After an error it may still hold a newer revision than before. It loses nothing if it is cut short.
    pub async fn catch_up(&mut self) -> Result<()> {
        self.read_kept().await?;
        let walked = async {
            while self.step().await? {}
            Ok(())
        };
        let walked = walked.await;
        self.take().await.and(walked)
    }

    /// The newest revision, or an error.
    pub async fn live(&mut self) -> Result<Arc<HeldRevision>> {
        self.catch_up().await?;
        self.check_intact()?;
        self.held.clone().context("the store has no revision")
    }

    fn check_intact(&self) -> Result<()> {
        let Some((number, damage)) = &self.damaged else { return Ok(()) };
        Err(anyhow!(
            "{damage}, and the store does not have revision {number} either: have another signer run \
             `remaphorectl fleet apply`, or delete that file to accept an older revision"
        ))
    }

    /// Catches up for a bounded time, and only warns if it cannot.
    pub async fn start(&mut self, deadline: Option<Instant>) -> Result<()> {
        self.read_kept().await?;
        let within = |limit| deadline.map_or(Instant::now() + limit, |deadline| deadline.min(Instant::now() + limit));
        let (first, last) =
            (if self.held.is_some() { FIRST_ANSWER_TIMEOUT } else { START_TIMEOUT }, within(START_TIMEOUT));
        let caught_up = async {
            match timeout_at(within(first), self.step()).await.ok()? {
                Ok(false) if self.ahead.is_empty() => Some(Ok(())),
                Ok(_) => timeout_at(last, self.catch_up()).await.ok(),
                Err(error) => Some(Err(error)),
            }
        };
        let caught_up = caught_up.await.unwrap_or_else(|| Err(anyhow!("the store did not answer in time")));
        self.check_intact()?;
        self.may_be_behind = caught_up.is_err();
        if let Err(error) = caught_up {
            let held = self.held.as_ref().map(|held| format!("going on with revision {}", held.revision().number()));
            let consequence = held.unwrap_or_else(|| "no revision yet, so no member counts".into());
            tracing::warn!("fleet {}: {consequence}: {error:#}", self.pin.fleet);
        }
        Ok(())
    }

    /// Fetches and keeps the newest revision whose parts are whole.
    pub async fn take(&mut self) -> Result<()> {
        let held = self.held.as_ref().map(|held| held.revision().number());
        let floor = held.max(self.damaged.as_ref().map(|(number, _)| *number));
        let mut outcome = Ok(());
        for place in (0..self.ahead.len()).rev().take(MAX_TRIES) {
            let revision = self.ahead[place].clone();
            let number = revision.number();
            if Some(number) < floor {
                break;
            }
            match self.fetch(revision).await.with_context(|| format!("cannot take revision {number}")) {
                Ok((held, parts)) => return outcome.and(self.keep(held, parts, place).await),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    pub async fn fetch(&self, revision: Revision) -> Result<(HeldRevision, Parts)> {
        let kept = self.kept.clone();
        let read = move || Some(kept.as_ref()?.read(kept.as_ref()?.newest().ok()??).ok()?.1);
        let mut parts = spawn_blocking(read).await?.unwrap_or_default();
        // First the rules, and then the shards that they name.
        for _ in 0..2 {
            let mut needed = Contents::needed(&revision, &parts).map_err(anyhow::Error::msg)?;
            needed.retain(|part| parts.get(part).is_none());
            let mut fetched = stream::iter(needed).map(|part| self.store.part(part)).buffer_unordered(AT_ONCE);
            while let Some(bytes) = fetched.next().await {
                parts.add(bytes?);
            }
        }
        spawn_blocking(|| Ok((HeldRevision::new(revision, &parts).map_err(anyhow::Error::msg)?, parts))).await?
    }

    /// The revision counts even if it cannot be kept. It then stays ahead, so that the next try keeps it.
    async fn keep(&mut self, held: HeldRevision, parts: Parts, place: usize) -> Result<()> {
        let (kept, passed) = (self.kept.clone(), Vec::from_iter(self.ahead.range(..=place).cloned()));
        let save = move || kept.map_or(Ok(()), |kept| kept.save(&passed[place], &parts, &passed));
        let saved = spawn_blocking(save).await?;
        if self.held.as_ref().is_none_or(|old| old.revision().number() < held.revision().number()) {
            self.held = Some(held.into());
        }
        self.damaged = None;
        saved.map(|()| drop(self.ahead.drain(..=place)))
    }
}

/// For a command that ends soon: the newest revision that can be had in time. With `must_be_live`, none if the store
/// could not be read to its end.
pub async fn newest(
    config: &Config,
    broker: &Broker,
    deadline: Option<Instant>,
    must_be_live: bool,
) -> Result<Option<Arc<HeldRevision>>> {
    let Some(pin) = &config.fleet else { return Ok(None) };
    let mut follower = Follower::for_command(FleetStore::new(broker, &config.connection, ReadFrom::AnyServer)?, pin);
    follower.start(deadline).await?;
    if follower.held().is_some_and(|held| held.has_expired(clock::now_ns())) {
        tracing::warn!("fleet {}: the revision has expired, and gives no verbs until a signer applies", pin.fleet);
    }
    Ok(follower.held.filter(|_| !(must_be_live && follower.may_be_behind)))
}

/// This node's place in a revision, in words. It is an error if the fleet cannot reach the node as things are.
pub fn standing(held: &HeldRevision, config: &Config) -> Result<String, String> {
    let (revision, key) = (format!("revision {}", held.revision().number()), config.identities.default_key().public());
    match held.contents().member_with(key) {
        _ if held.contents().revoked.contains(key) => Err(format!("{revision} revokes this node's key")),
        None => Err(format!("this node is no member of {revision}, until a signer accepts it and applies")),
        _ if held.has_expired(clock::now_ns()) => Err(format!("{revision} has expired, and gives no verbs")),
        Some(member) if member.name != config.destination => {
            Err(format!("{revision} names this node {}, and its config {}", member.name, config.destination))
        }
        Some(member) => Ok(format!("{revision}, as the member {}", member.name)),
    }
}
