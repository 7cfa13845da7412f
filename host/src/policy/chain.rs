//! The way of a message through guards and policies.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Disposal, Handler, Line, Ticket};
use crate::protocol::peers::Verbs;
use crate::protocol::reply::Answer;
use crate::sandbox::{Guest, Instance, Ruling, Surroundings};

/// How long a message waits for a busy policy before we ask whether it needs that policy at all.
const PREVIEW_AFTER: Duration = Duration::from_millis(50);

/// While a message a millisecond gets through, we wait longer: some 3 s in all.
const MAX_DOUBLINGS: u32 = 6;

pub struct Policy {
    pub name: String,
    pub sha256: String,
    /// Its manifest, if that was found in a folder, so that deleting it removes the policy.
    pub(super) listed_as: Option<PathBuf>,
    pub(super) verbs: Option<Verbs>,
    /// Its own guards, as places in [`Chain::guards`].
    pub(super) guards: Vec<usize>,
    /// It outlives a reload, so that messages of earlier loads count towards the concurrency.
    pub(super) line: Line,
    pub(super) concurrency: usize,
    pub(super) guest: Arc<Guest>,
}

impl Policy {
    fn fits(&self, verb: &str) -> bool {
        self.verbs.as_ref().is_none_or(|verbs| verbs.allow(verb))
    }

    /// Only one message at a time keeps an order. Otherwise a message joins when it gets here.
    fn ticket_on_arrival(&self) -> Option<Ticket> {
        (self.concurrency == 1).then(|| self.ticket())
    }

    fn ticket(&self) -> Ticket {
        self.line.join(self.concurrency)
    }
}

#[derive(Clone, Default)]
pub struct Chain {
    /// Every guard, once, however many policies name it.
    pub(super) guards: Vec<Arc<Policy>>,
    /// The guards in front of everything.
    pub(super) front: Vec<usize>,
    pub(super) policies: Vec<Arc<Policy>>,
    /// Whether a policy has been taken out. Its messages must not reach the script.
    pub has_gap: bool,
}

impl Chain {
    /// Guards, then policies.
    pub fn policies(&self) -> impl Iterator<Item = Handler> {
        self.guards.iter().cloned().map(Handler::Guard).chain(self.policies.iter().cloned().map(Handler::Policy))
    }

    pub fn has_policy(&self, name: &str) -> bool {
        self.policies.iter().any(|policy| policy.name == name)
    }

    /// Takes out the policies whose manifests have left their folder, and gives them. Guards stay.
    pub fn remove_deleted(&mut self) -> Vec<Arc<Policy>> {
        let is_deleted = |policy: &mut Arc<Policy>| {
            policy.listed_as.as_ref().is_some_and(|manifest| manifest.try_exists().is_ok_and(|exists| !exists))
        };
        let deleted: Vec<_> = self.policies.extract_if(.., is_deleted).collect();
        self.has_gap |= !deleted.is_empty();
        deleted
    }

    /// Joins every line that a message with this verb may reach. Call it in order of arrival.
    /// `last` is the line of whatever stands behind the policies.
    pub fn pass(&self, verb: &str, last: Option<&Line>) -> Pass {
        let is_needed = |place| {
            self.front.contains(&place)
                || self.policies.iter().any(|policy| policy.fits(verb) && policy.guards.contains(&place))
        };
        let ticket = |policy: &Policy, is_needed: bool| is_needed.then(|| policy.ticket_on_arrival()).flatten();
        Pass {
            guards: self.guards.iter().enumerate().map(|(place, guard)| ticket(guard, is_needed(place))).collect(),
            policies: self.policies.iter().map(|policy| ticket(policy, policy.fits(verb))).collect(),
            last: last.map(|line| line.join(1)),
            satisfied: Vec::new(),
        }
    }
}

/// One message's tickets, by place in the chain.
pub struct Pass {
    guards: Vec<Option<Ticket>>,
    policies: Vec<Option<Ticket>>,
    last: Option<Ticket>,
    /// The guards that have accepted. One that two policies share is asked once.
    satisfied: Vec<usize>,
}

pub enum Decision {
    /// Refused, failed or busy.
    Over(Disposal),
    Accepted(Inside),
    /// The guards accepted, and every policy skipped. With the ticket for the last line, if it was kept.
    Unclaimed(Option<Ticket>),
}

/// A message inside a policy, with its instance and its share of the policy's concurrency.
pub struct Inside {
    policy: Arc<Policy>,
    instance: Instance,
    _ticket: Ticket,
}

impl Pass {
    pub async fn decide(mut self, chain: &Chain, scene: Arc<dyn Surroundings>) -> Decision {
        match self.walk(chain, &scene).await {
            Ok(Some(inside)) => Decision::Accepted(inside),
            Ok(None) => Decision::Unclaimed(self.last),
            Err(disposal) => Decision::Over(disposal),
        }
    }

    async fn walk(&mut self, chain: &Chain, scene: &Arc<dyn Surroundings>) -> Result<Option<Inside>, Disposal> {
        self.satisfy(chain, &chain.front, scene).await?;
        for (place, policy) in chain.policies.iter().enumerate() {
            if !policy.fits(scene.message().body().verb) {
                continue;
            }
            self.satisfy(chain, &policy.guards, scene).await?;
            let ticket = self.policies[place].take().unwrap_or_else(|| policy.ticket());
            let mut inside = tokio::select! {
                biased;
                inside = Inside::enter(policy, ticket, scene) => inside?,
                () = self.will_skip(policy, scene) => continue,
            };
            if !scene.is_still_served(&policy.name) {
                return Err(Disposal::busy(format!("the policy {} was removed while it waited", policy.name)));
            }
            match inside.instance.matches().await {
                Ok(Ruling::Accept) => return Ok(Some(inside)),
                Ok(Ruling::Skip) => {}
                Ok(Ruling::Refuse(reason)) => return Err(Disposal::refused(inside.handler(), reason)),
                Err(cause) => return Err(Disposal::failed(inside.handler(), false, &cause)),
            }
        }
        Ok(None)
    }

    /// Keeps a busy policy from holding up messages that are not its own. It returns only if the
    /// policy will skip this one. If the policy will take it, the message leaves the lines further on.
    async fn will_skip(&mut self, policy: &Policy, scene: &Arc<dyn Surroundings>) {
        let holds_others = self.guards.iter().chain(&self.policies).chain([&self.last]).any(Option::is_some);
        if holds_others || policy.verbs.is_none() {
            // A line that moves briskly is long only because of a burst, to which previews would add work.
            for doublings in 0..MAX_DOUBLINGS {
                let (before, pause) = (policy.line.departures(), PREVIEW_AFTER * (1 << doublings));
                tokio::time::sleep(pause).await;
                if u128::from(policy.line.departures() - before) < pause.as_millis() {
                    break;
                }
            }
            match Box::pin(policy.guest.preview(scene.clone())).await {
                Some(Ruling::Skip) => return,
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
        scene: &Arc<dyn Surroundings>,
    ) -> Result<(), Disposal> {
        for &place in places {
            if self.satisfied.contains(&place) {
                continue;
            }
            self.satisfied.push(place);
            let (guard, verb) = (&chain.guards[place], scene.message().body().verb);
            let handler = Handler::Guard(guard.clone());
            let ruling = if guard.fits(verb) {
                let ticket = self.guards[place].take().unwrap_or_else(|| guard.ticket());
                Inside::enter(guard, ticket, scene).await?.instance.guard().await
            } else {
                Ok(Ruling::Skip)
            };
            return Err(match ruling {
                Ok(Ruling::Accept) => continue,
                Ok(Ruling::Skip) => {
                    Disposal::refused(handler, format!("guard {} does not take this message", guard.name))
                }
                Ok(Ruling::Refuse(reason)) => Disposal::refused(handler, reason),
                Err(cause) => Disposal::failed(handler, false, &cause),
            });
        }
        Ok(())
    }
}

impl Inside {
    async fn enter(policy: &Arc<Policy>, ticket: Ticket, scene: &Arc<dyn Surroundings>) -> Result<Self, Disposal> {
        let admission = async {
            ticket.turn().await;
            policy.guest.slot().await
        };
        let slot = wait(&**scene, admission).await.map_err(Disposal::busy)?;
        Ok(Self { policy: policy.clone(), instance: policy.guest.instance(slot, Some(scene.clone())), _ticket: ticket })
    }

    pub fn handler(&self) -> Handler {
        Handler::Policy(self.policy.clone())
    }

    pub async fn handle(mut self) -> Disposal {
        match self.instance.handle().await {
            Ok((status, output)) => Disposal::accepted(self.handler(), Answer::Status(status.into(), output)),
            Err(cause) => Disposal::failed(self.handler(), true, &cause),
        }
    }
}

/// Waits for a turn. The error says why the message must not run after all.
pub async fn wait<T>(scene: &(impl Surroundings + ?Sized), turn: impl Future<Output = T>) -> Result<T, String> {
    let deadline = scene.queue_deadline();
    let turn = tokio::select! {
        biased;
        turn = turn => Some(turn),
        () = scene.stop().cancelled() => None,
        () = crate::sleep_until(deadline) => None,
    };
    match turn.filter(|_| deadline.is_none_or(|deadline| Instant::now() < deadline)) {
        _ if scene.stop().is_cancelled() => Err("the listener is stopping".into()),
        None => Err("it waited longer than --queue-timeout".into()),
        Some(_) if !scene.is_still_trusted() => Err("its sender's right was revoked while it waited".into()),
        Some(turn) => Ok(turn),
    }
}
