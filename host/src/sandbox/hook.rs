//! What is checked after each call from a policy to the host.
//!
//! Wasmtime looks at the clock only in loops and on entering a WebAssembly function, so a policy that
//! did nothing but call the host would never be interrupted.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use wasmtime::{CallHook, CallHookHandler, StoreContextMut};

use super::call::Phase;
use super::host::{Host, SharedByInstances};
use super::host_memory;
use super::limits::EndCause;

pub struct AfterHostCall;

type Waiting<'a> = Pin<Box<dyn Future<Output = wasmtime::Result<()>> + Send + 'a>>;

// Written out, since `async_trait` would allocate on each of the four events of every call.
impl CallHookHandler<Host> for AfterHostCall {
    fn handle_call_event<'hook, 'store, 'wait>(
        &'hook self,
        mut store: StoreContextMut<'store, Host>,
        event: CallHook,
    ) -> Waiting<'wait>
    where
        'hook: 'wait,
        'store: 'wait,
    {
        match if let CallHook::ReturningFromHost = event { check(store.data_mut()) } else { Ok(false) } {
            Ok(false) => Box::pin(poll_fn(|_| Poll::Ready(Ok(())))),
            Ok(true) => Box::pin(let_others_run(store.data().policy.clone())),
            Err(error) => Box::pin(std::future::ready(Err(error))),
        }
    }
}

/// Whether it is time to let others run.
fn check(host: &mut Host) -> wasmtime::Result<bool> {
    let held = host_memory::of(host);
    if held.bytes > host.meter.limit.max(host_memory::ALWAYS_ALLOWED) {
        return Err(EndCause::HostMemory.into());
    }
    if (held.has_files || host.state.was_wanted_in_preview) && host.call.phase() == Phase::Previewing {
        wasmtime::bail!("the verdict depends on more than the message");
    }
    Ok(host.start_slice()?)
}

async fn let_others_run(policy: Arc<SharedByInstances>) -> wasmtime::Result<()> {
    go_to_the_back().await;
    // Calls that it started and gave up still queue for its threads.
    if let Some(pool) = &policy.pool {
        pool.watch_for_free_thread();
        pool.wait_for_free_thread().await;
    }
    Ok(())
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
