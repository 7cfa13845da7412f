//! The grant `state`: the policy's own part of the store, found by its name. The store sets the bounds.

use std::sync::Arc;

use wasmtime::component::HasSelf;

use crate::manifest::Manifest;
use crate::os::clock;
use crate::sandbox::call::{CurrentCall, Phase};
use crate::sandbox::log::Remedy;
use crate::sandbox::wit::remaphore::policy::state;
use crate::sandbox::wit::{Linkers, PolicyError};
use crate::store::{Change, StateError, Store};

pub struct StateGrant {
    policy: String,
    store: Arc<Store>,
}

impl StateGrant {
    /// None without the grant. Where there is no `store` yet, it makes one in memory.
    pub fn load(manifest: &Manifest, store: &mut Option<Arc<Store>>) -> anyhow::Result<Option<Arc<Self>>> {
        let store = match store {
            _ if !manifest.grants.state => return Ok(None),
            Some(store) => store,
            None => store.insert(Arc::new(Store::in_memory()?)),
        };
        Ok(Some(Arc::new(Self { policy: manifest.name.0.clone(), store: store.clone() })))
    }

    pub fn prepare(grant: Option<Arc<Self>>, call: CurrentCall) -> StateAccess {
        StateAccess { grant, call, was_wanted_in_preview: false }
    }
}

pub fn link<T: Send>(linkers: &mut Linkers<T>, access: fn(&mut T) -> &mut StateAccess) -> wasmtime::Result<()> {
    state::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)
}

pub struct StateAccess {
    grant: Option<Arc<StateGrant>>,
    call: CurrentCall,
    pub was_wanted_in_preview: bool,
}

impl StateAccess {
    /// Off this thread if the store may wait for the disk.
    async fn with_store<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Store, &str, u64) -> Result<T, StateError> + Send + 'static,
    ) -> Result<T, PolicyError> {
        let grant = match (self.call.phase(), self.grant.clone()) {
            (Phase::Checking, _) => return Err(self.call.deny("state while its settings are checked".into(), None)),
            (_, None) => return Err(self.call.deny("state".into(), Remedy::grant("state = true".into()))),
            (Phase::Previewing, _) => {
                self.was_wanted_in_preview = true;
                return Err(PolicyError::Denied("state during a preview".into()));
            }
            (_, Some(grant)) => grant,
        };
        let is_on_disk = grant.store.is_on_disk();
        let work = move || work(&grant.store, &grant.policy, clock::now_ns() / 1_000_000);
        let done = if is_on_disk { tokio::task::spawn_blocking(work).await } else { Ok(work()) };
        done.map_err(|error| PolicyError::Other(error.to_string()))?.map_err(|error| match error {
            StateError::Limit(limit) => PolicyError::Limit(limit),
            StateError::Storage(cause) => PolicyError::Other(format!("the state store failed: {cause:#}")),
        })
    }

    async fn change(&mut self, change: Change) -> Result<bool, PolicyError> {
        self.with_store(move |store, policy, now| store.change(policy, &change, now)).await
    }
}

impl state::Host for StateAccess {
    async fn get(&mut self, key: String) -> Result<Option<Vec<u8>>, PolicyError> {
        self.with_store(move |store, policy, now| store.get(policy, &key, now)).await
    }

    async fn set(&mut self, key: String, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<(), PolicyError> {
        self.change(Change { key, only_if: None, value: Some(value), ttl_ms }).await.map(drop)
    }

    async fn delete(&mut self, key: String) -> Result<(), PolicyError> {
        self.change(Change { key, only_if: None, value: None, ttl_ms: None }).await.map(drop)
    }

    async fn compare_and_swap(
        &mut self,
        key: String,
        expected: Option<Vec<u8>>,
        value: Option<Vec<u8>>,
        ttl_ms: Option<u64>,
    ) -> Result<bool, PolicyError> {
        self.change(Change { key, only_if: Some(expected), value, ttl_ms }).await
    }

    async fn keys(&mut self, prefix: String) -> Result<Vec<String>, PolicyError> {
        self.with_store(move |store, policy, now| store.keys(policy, &prefix, now)).await
    }
}
