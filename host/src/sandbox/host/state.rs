//! The grant `state`: the policy's own part of the store, found by its name.

use super::{Host, Phase};
use crate::clock;
use crate::sandbox::wit::remaphore::policy::state;
use crate::sandbox::wit::remaphore::policy::types::Error;
use crate::store::{Change, StateError, Store};

impl Host {
    /// Off this thread if the store may wait for the disk.
    async fn with_store<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Store, &str, u64) -> Result<T, StateError> + Send + 'static,
    ) -> Result<T, Error> {
        let store = match self.guest.rights.store.clone() {
            _ if self.phase == Phase::Checking => {
                return Err(Error::Denied(self.journal.deny("state while its settings are checked".into(), None)));
            }
            Some(_) if self.phase == Phase::Previewing => {
                self.has_asked_for_state = true;
                return Err(Error::Denied("state during a preview".into()));
            }
            Some(store) => store,
            None => return Err(self.denied("state".into(), "[grants] state = true".into())),
        };
        let guest = self.guest.clone();
        let is_on_disk = store.is_on_disk();
        let work = move || work(&store, &guest.name, clock::now_ns() / 1_000_000);
        let done = if is_on_disk { tokio::task::spawn_blocking(work).await } else { Ok(work()) };
        done.map_err(|error| Error::Other(error.to_string()))?.map_err(|error| match error {
            StateError::Limit(limit) => Error::Limit(limit),
            StateError::Storage(cause) => Error::Other(format!("the state store failed: {cause:#}")),
        })
    }

    async fn change(&mut self, change: Change) -> Result<bool, Error> {
        self.with_store(move |store, policy, now| store.change(policy, &change, now)).await
    }
}

impl state::Host for Host {
    async fn get(&mut self, key: String) -> Result<Option<Vec<u8>>, Error> {
        self.with_store(move |store, policy, now| store.get(policy, &key, now)).await
    }

    async fn set(&mut self, key: String, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<(), Error> {
        self.change(Change { key, only_if: None, value: Some(value), ttl_ms }).await.map(drop)
    }

    async fn delete(&mut self, key: String) -> Result<(), Error> {
        self.change(Change { key, only_if: None, value: None, ttl_ms: None }).await.map(drop)
    }

    async fn compare_and_swap(
        &mut self,
        key: String,
        expected: Option<Vec<u8>>,
        value: Option<Vec<u8>>,
        ttl_ms: Option<u64>,
    ) -> Result<bool, Error> {
        self.change(Change { key, only_if: Some(expected), value, ttl_ms }).await
    }

    async fn keys(&mut self, prefix: String) -> Result<Vec<String>, Error> {
        self.with_store(move |store, policy, now| store.keys(policy, &prefix, now)).await
    }
}
