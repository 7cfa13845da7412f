//! A policy that is ready for instances, and its share of the sandbox's.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use super::capability::Capabilities;
use super::engine::{POOLED, Sandbox};
use super::host::SharedByInstances;
use super::limits::MAX_HANDLES;
use super::pool::BlockingPool;
use super::program::Program;
use crate::manifest::Manifest;
use crate::os::file;

pub struct Guest {
    pub(super) sandbox: Arc<Sandbox>,
    pub(super) program: Arc<Program>,
    pub(super) policy: Arc<SharedByInstances>,
    /// One preview at a time.
    pub(super) previewing: Mutex<()>,
    /// The right to one of the sandbox's reserved instances.
    reservation: Arc<Semaphore>,
}

/// The right to one of the sandbox's instances.
#[derive(Default)]
pub struct InstancePermit {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Guest {
    pub fn new(
        sandbox: Arc<Sandbox>,
        program: Arc<Program>,
        manifest: &Manifest,
        capabilities: Capabilities,
    ) -> std::io::Result<Arc<Self>> {
        let can_block = !capabilities.files.is_empty() || !capabilities.http.is_empty();
        if can_block {
            // So that policies at their limit of handles cannot starve the listener.
            file::raise_descriptor_limit(u64::from(POOLED) * MAX_HANDLES as u64);
        }
        let policy = Arc::new(SharedByInstances {
            name: manifest.name.0.clone(),
            settings: manifest.settings.0.as_str().into(),
            kind: program.kind(),
            capabilities,
            limits: manifest.limits.clone(),
            pool: can_block.then(BlockingPool::start).transpose()?,
            ticker: sandbox.ticker.clone(),
        });
        Ok(Arc::new(Self {
            sandbox,
            program,
            policy,
            previewing: Mutex::default(),
            reservation: Semaphore::new(1).into(),
        }))
    }

    pub async fn permit(&self) -> InstancePermit {
        let take = async |permits: &Arc<Semaphore>| permits.clone().acquire_owned().await.ok();
        let _permits = tokio::select! {
            biased;
            shared = take(&self.sandbox.permits) => [shared, None],
            reserved = async { [take(&self.reservation).await, take(&self.sandbox.reserved_permits).await] } => reserved,
        };
        InstancePermit { _permits }
    }
}
