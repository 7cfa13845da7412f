//! The way of one message through the guards and policies.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::chain::Chain;
use super::decision::{Decision, Handler};
use super::loaded::Policy;
use super::order::{ArrivalOrder, Ticket};
use crate::os::sleep_until;
use crate::protocol::Answer;
use crate::sandbox::{Instance, MessageContext, Verdict};

/// How long a message waits for a busy policy before we ask whether it needs that policy at all.
const PREVIEW_AFTER: Duration = Duration::from_millis(50);

/// While a message a millisecond gets through, we wait longer: some 3 s in all.
const MAX_DOUBLINGS: u32 = 6;

pub const REVOKED: &str = "its sender's right was revoked while it waited";

/// What decides whether a message that has waited may still run.
pub trait QueuedMessage: MessageContext {
    /// From then on, nothing starts.
    fn stop(&self) -> &CancellationToken;
    fn queue_deadline(&self) -> Option<Instant>;
    fn is_still_trusted(&self) -> bool;
    /// False if a reload has removed that policy since the message came.
    fn is_still_served(&self, policy: &str) -> bool;
    /// Whether a guard that keeps state has accepted this message on an earlier try. It would not do so twice.
    fn has_passed(&self, _guard: &str) -> bool {
        false
    }
    fn note_passed(&self, _guard: &str) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

/// One message's tickets, by place in the chain.
pub struct Tickets {
    guards: Vec<Option<Ticket>>,
    policies: Vec<Option<Ticket>>,
    last: Option<Ticket>,
    /// The guards that have accepted. One that two policies share is asked once.
    satisfied: Vec<usize>,
}

pub enum ChainResult {
    /// Refused, failed or busy.
    Decided(Decision),
    Accepted(RunningPolicy),
    /// The guards accepted, and every policy skipped. With the ticket for what stands behind them, if it was kept.
    Unclaimed(Option<Ticket>),
}

/// A message inside a policy, with its instance and its share of the policy's concurrency.
pub struct RunningPolicy {
    policy: Arc<Policy>,
    instance: Instance,
    _ticket: Ticket,
}

impl Tickets {
    /// Takes a ticket for everything that a message with this verb may reach. Call it in order of arrival.
    /// `last` is the order of whatever stands behind the policies.
    pub fn take(chain: &Chain, verb: &str, last: Option<&ArrivalOrder>) -> Tickets {
        let is_needed = |place| {
            chain.front.contains(&place)
                || chain.policies.iter().any(|policy| policy.fits(verb) && policy.guards.contains(&place))
        };
        let ticket = |policy: &Policy, is_needed: bool| is_needed.then(|| policy.ticket_on_arrival()).flatten();
        Tickets {
            guards: chain.guards.iter().enumerate().map(|(place, guard)| ticket(guard, is_needed(place))).collect(),
            policies: chain.policies.iter().map(|policy| ticket(policy, policy.fits(verb))).collect(),
            last: last.map(|order| order.join(1)),
            satisfied: Vec::new(),
        }
    }

    pub async fn decide(mut self, chain: &Chain, message: Arc<dyn QueuedMessage>) -> ChainResult {
        match self.walk(chain, &message).await {
            Ok(Some(entered)) => ChainResult::Accepted(entered),
            Ok(None) => ChainResult::Unclaimed(self.last),
            Err(decision) => ChainResult::Decided(decision),
        }
    }

    async fn walk(
        &mut self,
        chain: &Chain,
        message: &Arc<dyn QueuedMessage>,
    ) -> Result<Option<RunningPolicy>, Decision> {
        self.satisfy(chain, &chain.front, message).await?;
        for (place, policy) in chain.policies.iter().enumerate() {
            if !policy.fits(message.verified().body().verb) {
                continue;
            }
            self.satisfy(chain, &policy.guards, message).await?;
            let ticket = self.policies[place].take().unwrap_or_else(|| policy.ticket());
            let mut entered = tokio::select! {
                biased;
                entered = RunningPolicy::enter(policy, ticket, message) => entered?,
                () = self.will_skip(policy, message) => continue,
            };
            if !message.is_still_served(&policy.name) {
                return Err(Decision::busy(format!("the policy {} was removed while it waited", policy.name)));
            }
            match entered.instance.matches().await {
                Ok(Verdict::Accept) => return Ok(Some(entered)),
                Ok(Verdict::Skip) => {}
                Ok(Verdict::Refuse(reason)) => return Err(Decision::refused(entered.handler(), reason)),
                Err(cause) => return Err(Decision::failed(entered.handler(), false, &cause)),
            }
        }
        Ok(None)
    }

    /// Keeps a busy policy from holding up messages that are not its own. It returns only if the
    /// policy will skip this one. If the policy will take it, the message gives up its other tickets.
    async fn will_skip(&mut self, policy: &Policy, message: &Arc<dyn QueuedMessage>) {
        let holds_others = self.guards.iter().chain(&self.policies).chain([&self.last]).any(Option::is_some);
        if holds_others || policy.verbs.is_none() {
            // A queue that moves briskly is long only because of a burst, to which previews would add work.
            for doublings in 0..MAX_DOUBLINGS {
                let (before, pause) = (policy.order.departures(), PREVIEW_AFTER * (1 << doublings));
                tokio::time::sleep(pause).await;
                if u128::from(policy.order.departures() - before) < pause.as_millis() {
                    break;
                }
            }
            match Box::pin(Instance::preview(&policy.guest, message.clone())).await {
                Some(Verdict::Skip) => return,
                // With `verbs`, the admin has said that it is this policy's.
                None if policy.verbs.is_none() => {}
                _ => self
                    .guards
                    .iter_mut()
                    .chain(&mut self.policies)
                    .chain([&mut self.last])
                    .for_each(|ticket| *ticket = None),
            }
        }
        std::future::pending().await
    }

    /// Anything but an accept stops the message.
    async fn satisfy(
        &mut self,
        chain: &Chain,
        places: &[usize],
        message: &Arc<dyn QueuedMessage>,
    ) -> Result<(), Decision> {
        for &place in places {
            if self.satisfied.contains(&place) {
                continue;
            }
            self.satisfied.push(place);
            let (guard, verb) = (&chain.guards[place], message.verified().body().verb);
            if guard.keeps_state && message.has_passed(&guard.name) {
                self.guards[place] = None;
                continue;
            }
            let handler = Handler::Guard(guard.clone());
            let verdict = if guard.fits(verb) {
                let ticket = self.guards[place].take().unwrap_or_else(|| guard.ticket());
                RunningPolicy::enter(guard, ticket, message).await?.instance.guard().await
            } else {
                Ok(Verdict::Skip)
            };
            return Err(match verdict {
                Ok(Verdict::Accept) => {
                    if guard.keeps_state {
                        message.note_passed(&guard.name).await;
                    }
                    continue;
                }
                Ok(Verdict::Skip) => {
                    Decision::refused(handler, format!("guard {} does not take this message", guard.name))
                }
                Ok(Verdict::Refuse(reason)) => Decision::refused(handler, reason),
                Err(cause) => Decision::failed(handler, false, &cause),
            });
        }
        Ok(())
    }
}

impl RunningPolicy {
    async fn enter(policy: &Arc<Policy>, ticket: Ticket, message: &Arc<dyn QueuedMessage>) -> Result<Self, Decision> {
        let admission = async {
            ticket.turn().await;
            policy.guest.permit().await
        };
        let permit = wait(&**message, admission).await.map_err(Decision::busy)?;
        Ok(Self {
            policy: policy.clone(),
            instance: Instance::new(policy.guest.clone(), permit, Some(message.clone())),
            _ticket: ticket,
        })
    }

    pub fn handler(&self) -> Handler {
        Handler::Policy(self.policy.clone())
    }

    pub async fn handle(mut self) -> Decision {
        match self.instance.handle().await {
            Ok((status, output)) => Decision::accepted(self.handler(), Answer::Status(status.into(), output)),
            Err(cause) => Decision::failed(self.handler(), true, &cause),
        }
    }
}

/// Waits for a turn. The error says why the message must not run after all.
pub async fn wait<T>(message: &(impl QueuedMessage + ?Sized), turn: impl Future<Output = T>) -> Result<T, String> {
    let deadline = message.queue_deadline();
    let turn = tokio::select! {
        biased;
        turn = turn => Some(turn),
        () = message.stop().cancelled() => None,
        () = sleep_until(deadline) => None,
    };
    match turn.filter(|_| deadline.is_none_or(|deadline| Instant::now() < deadline)) {
        _ if message.stop().is_cancelled() => Err(message.interruption_cause().into()),
        None => Err("it waited longer than --queue-timeout".into()),
        Some(_) if !message.is_still_trusted() => Err(REVOKED.into()),
        Some(turn) => Ok(turn),
    }
}
