//! One fresh instance, and its calls, each under the policy's limits.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use wasmtime::component::Resource;
use wasmtime::{Store, Trap, UpdateDeadline, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::call::{CurrentCall, Phase};
use super::describe::ProgramKind;
use super::guest::{Guest, InstancePermit};
use super::hook::AfterHostCall;
use super::host::{Host, MessageContext};
use super::limits::{EndCause, MAX_HANDLES};
use super::log::CallRecord;
use super::pool::BlockingPool;
use super::program::Program;
use super::wit::Verdict;
use super::{limits, wit};
use crate::os::sleep_until;
use crate::protocol::CappedOutput;

/// A call's result, unless the policy gave an error of its own, unless it trapped.
type CallResult<T> = wasmtime::Result<Result<T, String>>;

/// Every error here is a cause, fit for the sender.
pub struct Instance {
    wasm: Box<WasmState>,
    guest: Arc<Guest>,
    message: Option<Arc<dyn MessageContext>>,
    call: CurrentCall,
    /// One time limit covers all of its calls.
    time_left: Duration,
    _permit: InstancePermit,
}

/// Both are made by the first call, so that making them is under the limits too.
#[derive(Default)]
struct WasmState {
    store: Option<Store<Host>>,
    exports: Option<wit::Policy>,
}

impl Instance {
    /// With no message, nothing is granted.
    pub fn new(guest: Arc<Guest>, permit: InstancePermit, message: Option<Arc<dyn MessageContext>>) -> Self {
        let time_left = guest.policy.limits.time.0;
        Self { wasm: Box::default(), guest, message, call: CurrentCall::default(), time_left, _permit: permit }
    }

    fn is_command(&self) -> bool {
        self.guest.policy.kind != ProgramKind::Policy
    }

    /// Blocks. The error continues the sentence "the policy …".
    pub fn check_settings(guest: &Arc<Guest>) -> Result<(), String> {
        let mut instance = Self::new(guest.clone(), InstancePermit::default(), None);
        if instance.is_command() {
            return Ok(());
        }
        let check = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let runtime = runtime.map_err(|error| format!("cannot be checked: {error}"))?;
            let checked = runtime.block_on(instance.call(Phase::Checking, async |program, store, exports| {
                Ok(Ok(handler(program, store, exports).await?.call_check_settings(store).await?))
            }));
            checked
                .map_err(|cause| format!("cannot check its settings: {cause}"))?
                .map_err(|reason| format!("rejects its settings: {reason}"))
        };
        // On a thread of its own, because the caller's may belong to a runtime.
        std::thread::scope(|scope| scope.spawn(check).join()).unwrap_or_else(|_| Err("cannot be checked".into()))
    }

    /// A WASI command accepts whatever reaches it.
    pub async fn matches(&mut self) -> Result<Verdict, String> {
        self.verdict(Phase::Matching).await
    }

    /// What `matches` will say, found out of turn, on an instance that can change nothing. None if
    /// the verdict needs state or files, which the messages ahead may still change.
    pub async fn preview(guest: &Arc<Guest>, message: Arc<dyn MessageContext>) -> Option<Verdict> {
        let _turn = guest.previewing.lock().await;
        let mut instance = Self::new(guest.clone(), guest.permit().await, Some(message));
        let verdict = instance.verdict(Phase::Previewing).await.ok()?;
        // After any other verdict the policy is asked again, and logs it all then.
        if let Verdict::Skip = verdict {
            instance.report(instance.call.log.take());
        }
        Some(verdict)
    }

    async fn verdict(&mut self, phase: Phase) -> Result<Verdict, String> {
        if self.is_command() {
            return Ok(Verdict::Accept);
        }
        self.call(phase, async |program, store, exports| {
            handler(program, store, exports).await?.call_matches(store, Resource::new_borrow(0)).await
        })
        .await
    }

    /// As a guard, a WASI command accepts by exiting 0.
    pub async fn guard(&mut self) -> Result<Verdict, String> {
        if !self.is_command() {
            return self.matches().await;
        }
        Ok(match self.run_command(Phase::Matching).await? {
            (0, _) => Verdict::Accept,
            (status, output) if output.kept.trim_ascii().is_empty() => {
                Verdict::Refuse(format!("guard {} exited with status {status}", self.guest.policy.name))
            }
            (_, output) => Verdict::Refuse(String::from_utf8_lossy(output.kept.trim_ascii()).into_owned()),
        })
    }

    pub async fn handle(&mut self) -> Result<(u8, CappedOutput), String> {
        if self.is_command() {
            return self.run_command(Phase::Handling).await;
        }
        let reply = self
            .call(Phase::Handling, async |program, store, exports| {
                handler(program, store, exports).await?.call_handle(store, Resource::new_borrow(0)).await
            })
            .await?;
        let mut output = CappedOutput::from(reply.output);
        output.kept.truncate(self.max_output());
        output.kept.shrink_to_fit();
        Ok((reply.status, output))
    }

    fn max_output(&self) -> usize {
        self.message.as_ref().map_or(0, |message| message.max_bytes())
    }

    async fn run_command(&mut self, phase: Phase) -> Result<(u8, CappedOutput), String> {
        self.call.log.capture(self.max_output());
        let status = self.call(phase, async |program, store, _| start(program, store).await).await;
        let output = self.call.log.captured();
        match status {
            Ok(status) => Ok((status, output)),
            // What it printed before it trapped is usually the explanation.
            Err(cause) if output.is_whole() && (1..=4096).contains(&output.total) => {
                Err(format!("{cause}\n{}", String::from_utf8_lossy(&output.kept)))
            }
            Err(cause) => Err(cause),
        }
    }

    async fn call<T>(
        &mut self,
        phase: Phase,
        work: impl AsyncFnOnce(&Program, &mut Store<Host>, &mut Option<wit::Policy>) -> CallResult<T>,
    ) -> Result<T, String> {
        let Self { wasm, guest, message, call, time_left, .. } = self;
        call.enter(phase);
        let WasmState { store, exports } = &mut **wasm;
        let now = Instant::now();
        let deadline = now + *time_left;
        let interrupted = || async {
            match message.as_ref() {
                Some(message) => {
                    message.interruption().cancelled().await;
                    EndCause::Interrupted(message.interruption_cause())
                }
                None => std::future::pending().await,
            }
        };
        let store = match store {
            Some(store) => store,
            None => {
                if let Some(pool) = &guest.policy.pool {
                    let free = tokio::select! {
                        biased;
                        () = pool.wait_for_free_thread() => Ok(()),
                        () = sleep_until(Some(deadline)) => Err(EndCause::ThreadsBlocked),
                        cause = interrupted() => Err(cause),
                    };
                    free.map_err(|cause| limits::cause(&cause.into(), &guest.policy.limits))?;
                }
                store.insert(new_store(
                    &guest.sandbox.engine,
                    Host::new(guest.policy.clone(), message.clone(), call.clone(), now)?,
                ))
            }
        };
        store.data_mut().start_clock(now, deadline);
        store.set_epoch_deadline(1);
        let ticking = guest.sandbox.ticker.run();
        let mut result = {
            let mut running = pin!(work(&guest.program, store, exports));
            let running = poll_fn(|context| {
                let _inside = guest.policy.pool.as_ref().map(BlockingPool::enter);
                running.as_mut().poll(context)
            });
            // Epochs interrupt only running code. The timer ends a sleep or a stalled host call.
            tokio::select! {
                biased;
                result = running => result,
                () = sleep_until(Some(deadline)) => Err(EndCause::Time.into()),
                cause = interrupted() => Err(cause.into()),
            }
        };
        drop(ticking);
        *time_left = deadline.saturating_duration_since(Instant::now());
        if time_left.is_zero() && !result.as_ref().is_err_and(|error| error.is::<EndCause>()) {
            result = Err(EndCause::Time.into());
        }
        store.data_mut().commands.end_running().await;
        if phase != Phase::Previewing {
            let backtrace =
                result.as_ref().err().and_then(|error| error.downcast_ref::<WasmBacktrace>()).map(ToString::to_string);
            let record = CallRecord { backtrace, memory_bytes: store.data().meter.used, ..call.log.take() };
            if let Some(panic) = record.panic().filter(|_| result.as_ref().is_err_and(|error| error.is::<Trap>())) {
                result = Ok(Err(panic));
            }
            self.report(record);
        }
        result.map_err(|error| limits::cause(&error, &self.guest.policy.limits))?
    }

    fn report(&self, record: CallRecord) {
        match &self.message {
            Some(message) => message.observe(&self.guest.policy.name, record),
            None => record.log(&self.guest.policy.name),
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Some(pool) = &self.guest.policy.pool {
            pool.watch_for_free_thread();
        }
    }
}

fn new_store(engine: &wasmtime::Engine, host: Host) -> Store<Host> {
    let memory = host.meter.limit;
    let mut store = Store::new(engine, host);
    store.limiter(|host| &mut host.meter);
    // Bounds what one call can make the host copy out of the guest.
    store.set_hostcall_fuel(memory.try_into().unwrap_or(usize::MAX));
    store.set_max_component_handles(4 * MAX_HANDLES);
    store.call_hook_async(AfterHostCall);
    store.epoch_deadline_callback(|mut store| {
        Ok(if store.data_mut().start_slice()? { UpdateDeadline::Yield(1) } else { UpdateDeadline::Continue(1) })
    });
    store
}

/// The policy's exports, from the instance that the first call makes.
async fn handler<'a>(
    program: &Program,
    store: &mut Store<Host>,
    exports: &'a mut Option<wit::Policy>,
) -> wasmtime::Result<&'a wit::exports::remaphore::policy::handler::Guest> {
    let policy = match exports {
        Some(policy) => policy,
        None => match program {
            Program::Policy(linked) => exports.insert(linked.instantiate_async(store).await?),
            _ => wasmtime::bail!("a WASI command has no handler"),
        },
    };
    Ok(policy.remaphore_policy_handler())
}

/// Runs a WASI command to its exit status.
async fn start(program: &Program, store: &mut Store<Host>) -> CallResult<u8> {
    let ran = async {
        match program {
            Program::Preview1(linked) => {
                let start =
                    linked.instantiate_async(&mut *store).await?.get_typed_func::<(), ()>(&mut *store, "_start")?;
                start.call_async(store, ()).await.map(|()| 0)
            }
            Program::CliComponent(linked) => {
                Ok(linked.instantiate_async(&mut *store).await?.wasi_cli_run().call_run(store).await?.is_err().into())
            }
            Program::Policy(_) => wasmtime::bail!("a policy is no WASI command"),
        }
    };
    // As on Unix, only the low byte of a status counts; but a failure never becomes 0.
    let exited = |error: wasmtime::Error| {
        error.downcast_ref().map(|&I32Exit(status)| (status as u8).max((status != 0).into())).ok_or(error)
    };
    ran.await.or_else(exited).map(Ok)
}
