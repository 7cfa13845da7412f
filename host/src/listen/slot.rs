//! A policy's `lock`: its `handle` runs only while this node has a slot.

use std::process::Command;

use anyhow::Context;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::listener::Listener;
use crate::lock::{Contender, DEFAULT_LEASE, FENCE_VARIABLE, Slot, Wish};
use crate::manifest::PolicyLock;
use crate::os::process::Watchdog;
use crate::policy::QueuedMessage;
use crate::text::units;

/// What a policy's work sees of its slot.
pub struct HeldSlot {
    /// The message's own, and also cancelled when the slot is lost.
    pub interruption: CancellationToken,
    fence: u64,
    watchdog: Watchdog,
}

impl HeldSlot {
    pub const LOST: &str = "its slot of the lock is lost";

    pub fn cover(&self, command: &mut Command) {
        self.watchdog.cover(command.env(FENCE_VARIABLE, self.fence.to_string()));
    }
}

pub struct PolicyContender<'a> {
    listener: &'a Listener,
    lock: &'a PolicyLock,
    contender: Contender,
}

impl<'a> PolicyContender<'a> {
    pub fn new(listener: &'a Listener, policy: &str, lock: &'a PolicyLock) -> Self {
        let (name, by) = (lock.name.clone(), Some(format!("policy {policy}")));
        let wish = Wish { name, slots: lock.slots, lease: Some(DEFAULT_LEASE), by };
        let contender = Contender::new(&listener.locks, listener.connections(), &listener.loaded().config, wish);
        Self { listener, lock, contender }
    }

    /// The error is why the message must not run.
    pub async fn take(&mut self, message: &impl QueuedMessage) -> Result<(Slot, HeldSlot), String> {
        let (PolicyLock { name, wait, .. }, start) = (self.lock, Instant::now());
        let taken = message.stop().run_until_cancelled(self.contender.take(Some(*wait))).await;
        let held = taken.ok_or(message.interruption_cause())?.and_then(|slot| {
            let Some(slot) = slot else { return Ok(None) };
            let watchdog = Watchdog::start().context("cannot start the watchdog")?;
            watchdog.follow(slot.lease)?;
            Ok(Some((
                slot,
                HeldSlot { interruption: message.interruption().child_token(), fence: slot.fence, watchdog },
            )))
        });
        let result = held.as_ref().map_or("failed", |held| if held.is_some() { "taken" } else { "busy" });
        self.listener.count(|metrics| metrics.waited_for_lock(name, result, start.elapsed()));
        match held {
            Ok(Some(held)) => Ok(held),
            Ok(None) if wait.is_zero() => Err(format!("no slot of the lock {name} was free")),
            Ok(None) => Err(format!("no slot of the lock {name} was free within {}", units::show_duration(*wait))),
            Err(error) => Err(format!("cannot take the lock {name}: {error:#}")),
        }
    }

    /// Renews the lease until `work` is done. If the slot is lost, it interrupts the work, and waits for its end.
    pub async fn keep_during<T>(&mut self, mut slot: Slot, held: &HeldSlot, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        let cause = tokio::select! {
            biased;
            cause = self.contender.keep(&mut slot, |lease| held.watchdog.follow(lease)) => cause,
            done = &mut work => return done,
        };
        tracing::warn!("the slot of the lock {} is lost: {cause}", self.lock.name);
        self.listener.count(|metrics| metrics.lost_lease(&self.lock.name));
        held.watchdog.only_kill(slot.lease);
        held.interruption.cancel();
        work.await
    }

    pub async fn leave(mut self) {
        self.contender.leave().await;
    }
}
