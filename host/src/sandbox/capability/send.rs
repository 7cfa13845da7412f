//! The grant `send`: only the listed verbs, only so often, and only during `handle`.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use wasmtime::component::HasSelf;

use crate::manifest::Grants;
use crate::os::lock;
use crate::protocol::{Id, Identities, Verbs, wire};
use crate::sandbox::call::{CurrentCall, with_item};
use crate::sandbox::wit::remaphore::policy::messages;
use crate::sandbox::wit::{Linkers, PolicyError};

const BURST: u32 = 20;
const REFILL: Duration = Duration::from_secs(3);

/// A send past the budget fails, and does not wait. That is what breaks a loop between two policies.
#[derive(Default)]
pub struct SendBudget {
    full_at: Mutex<Option<Instant>>,
}

impl SendBudget {
    fn spend(&self, now: Instant) -> bool {
        let mut full_at = lock(&self.full_at);
        let later = full_at.map_or(now, |full_at| full_at.max(now)) + REFILL;
        let is_affordable = later <= now + REFILL * BURST;
        if is_affordable {
            *full_at = Some(later);
        }
        is_affordable
    }
}

pub struct OutgoingMessage {
    pub pattern: String,
    pub verb: String,
    pub id: Option<Id>,
    pub payload: Vec<u8>,
}

/// Where a policy's messages go.
pub trait Outbox: Send + Sync {
    /// The server's limit on a message, and so on a reply.
    fn max_bytes(&self) -> usize;
    fn send(&self, outgoing: OutgoingMessage) -> BoxFuture<'_, anyhow::Result<()>>;
}

pub struct SendGrant {
    verbs: Verbs,
    budget: Arc<SendBudget>,
}

impl SendGrant {
    /// One of the node's `identities`, if those are known, must be able to sign each verb.
    pub fn load(
        grants: &Grants,
        identities: Option<&Identities>,
        budget: Arc<SendBudget>,
    ) -> anyhow::Result<Arc<Self>> {
        if let Some(((verbs, place), identities)) = grants.send.as_ref().zip(identities) {
            for verb in verbs.0.iter().filter(|verb| *verb != "*") {
                identities.for_verb(verb, None).map_err(|cause| place.error(cause))?;
            }
        }
        Ok(Arc::new(Self { verbs: grants.send.clone().map_or(Verbs(Vec::new()), |(verbs, _)| verbs), budget }))
    }

    pub fn prepare(self: &Arc<Self>, call: CurrentCall, outbox: Option<Arc<dyn Outbox>>) -> SendAccess {
        SendAccess { grant: self.clone(), call, outbox }
    }
}

pub fn link<T: Send>(linkers: &mut Linkers<T>, access: fn(&mut T) -> &mut SendAccess) -> wasmtime::Result<()> {
    messages::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)
}

pub struct SendAccess {
    grant: Arc<SendGrant>,
    call: CurrentCall,
    outbox: Option<Arc<dyn Outbox>>,
}

impl messages::Host for SendAccess {
    async fn send(
        &mut self,
        pattern: String,
        verb: String,
        id: Option<Vec<u8>>,
        payload: Vec<u8>,
    ) -> Result<(), PolicyError> {
        let what = || format!("sending the verb `{verb:.64}`");
        self.call.allow_effect(what)?;
        let outbox = self.outbox.as_ref().ok_or_else(|| PolicyError::Other("there is no message".into()))?;
        if !self.grant.verbs.allow(&verb) {
            return Err(self.call.deny(what(), with_item("send", &self.grant.verbs.0, &verb)));
        }
        wire::check_name("pattern", &pattern).and(wire::check_name("verb", &verb)).map_err(PolicyError::Invalid)?;
        // With the verb `reply`, either would be a forged reply in this node's name.
        if pattern.is_empty() || pattern.starts_with("re:") {
            return Err(PolicyError::Invalid("a pattern is not empty, and does not begin with `re:`".into()));
        }
        // Before signing, which no time limit can interrupt.
        if payload.len() > outbox.max_bytes() {
            return Err(PolicyError::Limit(format!("the server's limit on a message is {} bytes", outbox.max_bytes())));
        }
        if !self.grant.budget.spend(Instant::now()) {
            return Err(PolicyError::Limit(format!(
                "over the rate limit: {BURST} messages at once, and then one every {REFILL:?}"
            )));
        }
        let outgoing =
            OutgoingMessage { pattern, verb, id: id.filter(|id| !id.is_empty()).map(|id| Id::named(&id)), payload };
        outbox.send(outgoing).await.map_err(|error| PolicyError::Other(format!("{error:#}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_refills_slowly_and_only_to_the_burst() {
        let (budget, start) = (SendBudget::default(), Instant::now());
        let spend_all = |seconds| (0..100).filter(|_| budget.spend(start + Duration::from_secs(seconds))).count();
        assert_eq!([spend_all(0), spend_all(2), spend_all(3), spend_all(10), spend_all(9999)], [20, 0, 1, 2, 20]);
    }
}
