//! Threads of one policy's own, for its files, name lookups and connections.
//!
//! A call that blocks in the kernel, as on a FIFO or a dead mount, cannot be ended. WASI makes such
//! calls on the threads of whichever tokio runtime it finds, so each policy gets one of its own to block.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, EnterGuard, Handle, Runtime};
use tokio::sync::Mutex;

pub const MAX_BLOCKING: usize = 16;

pub struct BlockingPool {
    /// Taken on drop.
    runtime: Option<Runtime>,
    handle: Handle,
    /// Locked from [`Self::watch_for_free_thread`] until a thread is free.
    all_blocked: Arc<Mutex<()>>,
}

impl BlockingPool {
    pub fn start() -> io::Result<Self> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .max_blocking_threads(MAX_BLOCKING)
            .thread_name("policy-io")
            .enable_all()
            .build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime), all_blocked: Arc::default() })
    }

    /// Until the guard is dropped, all that this thread spawns goes to these.
    pub fn enter(&self) -> EnterGuard<'_> {
        self.handle.enter()
    }

    /// Call it when an instance may have left calls behind.
    pub fn watch_for_free_thread(&self) {
        if let Ok(all_blocked) = self.all_blocked.clone().try_lock_owned() {
            self.handle.spawn_blocking(move || drop(all_blocked));
        }
    }

    /// Waits while every thread is blocked. Calls that queued meanwhile would keep their buffers and files.
    pub async fn wait_for_free_thread(&self) {
        drop(self.all_blocked.lock().await);
    }
}

impl Drop for BlockingPool {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
