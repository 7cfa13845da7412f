//! A loaded policy: its program, settings, rights and limits. Each message gets an instance of it.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use super::engine::make_room_for_handles;
use super::program::Program;
use super::threads::Threads;
use super::{Instance, OpenFolder, Proxy, Ruling, Sandbox, SendBudget, Surroundings};
use crate::policy::grants::Grants;
use crate::policy::manifest::Limits;
use crate::store::Store;

/// The grants, with what it takes to honour them.
pub struct Rights {
    pub(super) grants: Grants,
    pub(super) folders: Vec<OpenFolder>,
    pub(super) env: Vec<(String, String)>,
    /// None without the grant `state`.
    pub(super) store: Option<Arc<Store>>,
    pub(super) proxy: Option<Arc<Proxy>>,
    pub(super) budget: Arc<SendBudget>,
}

impl Rights {
    pub fn new(
        grants: Grants,
        folders: Vec<OpenFolder>,
        store: Option<Arc<Store>>,
        proxy: Option<Arc<Proxy>>,
        budget: Arc<SendBudget>,
    ) -> Self {
        let env = grants.env.iter().filter_map(|name| Some((name.clone(), std::env::var(name).ok()?))).collect();
        Self { store: store.filter(|_| grants.state), grants, folders, env, proxy, budget }
    }
}

pub struct Guest {
    pub(super) sandbox: Arc<Sandbox>,
    pub(super) program: Arc<Program>,
    pub(super) name: String,
    pub(super) settings: String,
    pub(super) rights: Rights,
    pub(super) limits: Limits,
    /// Only with files or HTTP.
    pub(super) threads: Option<Threads>,
    /// The right to one of the sandbox's reserved slots.
    reservation: Arc<Semaphore>,
    /// One preview at a time.
    previewing: Mutex<()>,
}

/// The right to one of the sandbox's instances.
#[derive(Default)]
pub struct Slot {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Guest {
    pub fn new(
        sandbox: Arc<Sandbox>,
        program: Arc<Program>,
        name: String,
        settings: String,
        rights: Rights,
        limits: Limits,
    ) -> std::io::Result<Arc<Self>> {
        let can_block = !rights.folders.is_empty() || !rights.grants.http.is_empty();
        if can_block {
            make_room_for_handles();
        }
        let (threads, reservation) = (can_block.then(Threads::start).transpose()?, Arc::new(Semaphore::new(1)));
        let previewing = Mutex::default();
        Ok(Arc::new(Self { sandbox, program, name, settings, rights, limits, threads, reservation, previewing }))
    }

    pub async fn slot(&self) -> Slot {
        let take = async |slots: &Arc<Semaphore>| slots.clone().acquire_owned().await.ok();
        let _permits = tokio::select! {
            biased;
            shared = take(&self.sandbox.slots) => [shared, None],
            reserved = async { [take(&self.reservation).await, take(&self.sandbox.reserved_slots).await] } => reserved,
        };
        Slot { _permits }
    }

    /// What `matches` will say, found out of turn, on an instance that can change nothing. None if
    /// the verdict needs state or files, which the messages ahead may still change.
    pub async fn preview(self: &Arc<Self>, scene: Arc<dyn Surroundings>) -> Option<Ruling> {
        let _turn = self.previewing.lock().await;
        self.instance(self.slot().await, Some(scene)).preview().await
    }

    /// Without a scene there is no message, and no grant.
    pub fn instance(self: &Arc<Self>, slot: Slot, scene: Option<Arc<dyn Surroundings>>) -> Instance {
        Instance::new(self.clone(), slot, scene)
    }

    /// Blocks. The error continues the sentence "the policy …".
    pub fn check_settings(self: &Arc<Self>) -> Result<(), String> {
        let check = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(|error| format!("cannot be checked: {error}"))?;
            runtime.block_on(self.instance(Slot::default(), None).check_settings())
        };
        // On a thread of its own, because the caller's may belong to a runtime.
        std::thread::scope(|scope| scope.spawn(check).join()).unwrap_or_else(|_| Err("cannot be checked".into()))
    }
}
