//! The guards and policies of a listener, in the order in which they are asked.

use std::sync::Arc;

use super::decision::Handler;
use super::loaded::Policy;
use crate::protocol::Verbs;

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

    /// This chain, and then the policies of `later`, with their own guards.
    pub fn followed_by(&self, later: &Self) -> Self {
        let mut chain = self.clone();
        chain.policies.extend(later.policies.iter().map(|policy| {
            let guards = policy.guards.iter().map(|place| place + self.guards.len()).collect();
            Arc::new(Policy { guards, ..Policy::clone(policy) })
        }));
        chain.guards.extend(later.guards.iter().cloned());
        chain.has_gap |= later.has_gap;
        chain
    }

    pub fn retain(&mut self, stays: impl Fn(&str) -> bool) {
        self.policies.retain(|policy| stays(&policy.name));
    }

    /// The verbs that some policy is asked about.
    pub fn verbs(&self) -> Verbs {
        let any = Verbs(vec!["*".into()]);
        Verbs::union(self.policies.iter().map(|policy| policy.verbs.as_ref().unwrap_or(&any)))
    }

    pub fn has_policy(&self, name: &str) -> bool {
        self.policies.iter().any(|policy| policy.name == name)
    }

    /// Takes out the policies whose manifests have left their folder, and gives them. Guards stay.
    pub fn remove_deleted(&mut self) -> Vec<Arc<Policy>> {
        let is_deleted = |policy: &mut Arc<Policy>| {
            policy.is_listed
                && policy.manifest.as_ref().is_some_and(|manifest| manifest.try_exists().is_ok_and(|exists| !exists))
        };
        let deleted: Vec<_> = self.policies.extract_if(.., is_deleted).collect();
        self.has_gap |= !deleted.is_empty();
        deleted
    }
}
