//! Threads of one policy's own, for its files, name lookups and connections.
//!
//! A call that blocks in the kernel, as on a FIFO or a dead mount, cannot be ended. WASI makes such
//! calls on the threads of whichever tokio runtime it finds, so each policy gets one of its own to clog.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, EnterGuard, Handle, Runtime};
use tokio::sync::Mutex;

pub const MAX_BLOCKING: usize = 16;

pub struct Threads {
    /// Taken on drop.
    runtime: Option<Runtime>,
    handle: Handle,
    /// Locked from a test until a thread is free.
    clog: Arc<Mutex<()>>,
}

impl Threads {
    pub fn start() -> io::Result<Self> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .max_blocking_threads(MAX_BLOCKING)
            .thread_name("policy-io")
            .enable_all()
            .build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime), clog: Arc::default() })
    }

    /// Until the guard is dropped, all that this thread spawns goes to these.
    pub fn enter(&self) -> EnterGuard<'_> {
        self.handle.enter()
    }

    /// Call it when an instance may have left calls behind.
    pub fn test(&self) {
        if let Ok(clog) = self.clog.clone().try_lock_owned() {
            self.handle.spawn_blocking(move || drop(clog));
        }
    }

    /// Waits while every thread is blocked. Calls that queued meanwhile would keep their buffers and files.
    pub async fn free(&self) {
        drop(self.clog.lock().await);
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
