//! What is checked after each call from a policy to the host.
//!
//! Wasmtime looks at the clock only in loops and on entering a WebAssembly function, so a policy that
//! did nothing but call the host would never be interrupted.

use std::future::poll_fn;
use std::task::Poll;

use wasmtime::{CallHook, CallHookHandler, StoreContextMut};

use super::footprint;
use super::host::{Host, Phase};
use super::limits::Breach;

pub struct AfterHostCall;

#[wasmtime_wasi::async_trait]
impl CallHookHandler<Host> for AfterHostCall {
    async fn handle_call_event(&self, mut store: StoreContextMut<'_, Host>, event: CallHook) -> wasmtime::Result<()> {
        if !matches!(event, CallHook::ReturningFromHost) {
            return Ok(());
        }
        let host = store.data_mut();
        let held = footprint::of(host);
        if held.bytes > host.meter.limit.max(footprint::ALWAYS_ALLOWED) {
            return Err(Breach::HostMemory.into());
        }
        if host.phase == Phase::Previewing && (held.has_files || host.has_asked_for_state) {
            wasmtime::bail!("the verdict depends on more than the message");
        }
        if host.start_slice()? {
            go_to_the_back().await;
            // Calls that it started and gave up still queue for its threads.
            if let Some(threads) = &host.guest.threads {
                threads.test();
                threads.free().await;
            }
        }
        Ok(())
    }
}

/// A task that wakes itself goes behind all others. After tokio's `yield_now` it may well be first again, for ever.
async fn go_to_the_back() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
