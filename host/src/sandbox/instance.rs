//! One fresh instance, and its calls, each under the policy's limits.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use wasmtime::component::Resource;
use wasmtime::{Store, UpdateDeadline, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::guest::Slot;
use super::hook::AfterHostCall;
use super::host::{Host, Phase};
use super::journal::{Journal, Trace};
use super::limits::{self, Breach, MAX_HANDLES};
use super::program::Program;
use super::threads::Threads;
use super::wit::remaphore::policy::types::Verdict;
use super::{Guest, Surroundings, wit};
use crate::protocol::reply::Output;

pub enum Ruling {
    Skip,
    Accept,
    Refuse(String),
}

/// A call's result, unless the policy gave an error of its own, unless it trapped.
type Called<T> = wasmtime::Result<Result<T, String>>;

/// Every error here is a cause, fit for the sender.
pub struct Instance {
    running: Box<Running>,
    guest: Arc<Guest>,
    scene: Option<Arc<dyn Surroundings>>,
    journal: Journal,
    /// One time limit covers all of its calls.
    time_left: Duration,
    _slot: Slot,
}

/// Both are made by the first call, so that making them is under the limits too.
#[derive(Default)]
struct Running {
    store: Option<Store<Host>>,
    exports: Option<wit::Policy>,
}

impl Instance {
    pub(super) fn new(guest: Arc<Guest>, slot: Slot, scene: Option<Arc<dyn Surroundings>>) -> Self {
        let time_left = guest.limits.time.0;
        Self { running: Box::default(), guest, scene, journal: Journal::default(), time_left, _slot: slot }
    }

    fn is_command(&self) -> bool {
        !matches!(*self.guest.program, Program::Policy(_))
    }

    pub(super) async fn check_settings(mut self) -> Result<(), String> {
        if self.is_command() {
            return Ok(());
        }
        let checked = self
            .call(Phase::Checking, async |store, exports| {
                Ok(Ok(policy(store, exports).await?.call_check_settings(store).await?))
            })
            .await;
        checked
            .map_err(|cause| format!("cannot check its settings: {cause}"))?
            .map_err(|reason| format!("rejects its settings: {reason}"))
    }

    /// A WASI command accepts whatever reaches it.
    pub async fn matches(&mut self) -> Result<Ruling, String> {
        self.verdict(Phase::Matching).await
    }

    pub(super) async fn preview(mut self) -> Option<Ruling> {
        let ruling = self.verdict(Phase::Previewing).await.ok()?;
        // After any other verdict the policy is asked again, and logs it all then.
        if let Ruling::Skip = ruling {
            self.report(self.journal.take());
        }
        Some(ruling)
    }

    async fn verdict(&mut self, phase: Phase) -> Result<Ruling, String> {
        if self.is_command() {
            return Ok(Ruling::Accept);
        }
        let verdict = self.call(phase, async |store, exports| {
            policy(store, exports).await?.call_matches(store, Resource::new_borrow(0)).await
        });
        Ok(match verdict.await? {
            Verdict::Skip => Ruling::Skip,
            Verdict::Accept => Ruling::Accept,
            Verdict::Refuse(reason) => Ruling::Refuse(reason),
        })
    }

    /// As a guard, a WASI command accepts by exiting 0.
    pub async fn guard(&mut self) -> Result<Ruling, String> {
        if !self.is_command() {
            return self.matches().await;
        }
        Ok(match self.run_command(Phase::Matching).await? {
            (0, _) => Ruling::Accept,
            (status, output) if output.kept.trim_ascii().is_empty() => {
                Ruling::Refuse(format!("guard {} exited with status {status}", self.guest.name))
            }
            (_, output) => Ruling::Refuse(String::from_utf8_lossy(output.kept.trim_ascii()).into_owned()),
        })
    }

    pub async fn handle(&mut self) -> Result<(u8, Output), String> {
        if self.is_command() {
            return self.run_command(Phase::Handling).await;
        }
        let reply = self
            .call(Phase::Handling, async |store, exports| {
                policy(store, exports).await?.call_handle(store, Resource::new_borrow(0)).await
            })
            .await?;
        let mut output = Output::from(reply.output);
        output.kept.truncate(self.max_output());
        output.kept.shrink_to_fit();
        Ok((reply.status, output))
    }

    fn max_output(&self) -> usize {
        self.scene.as_ref().map_or(0, |scene| scene.max_output())
    }

    async fn run_command(&mut self, phase: Phase) -> Result<(u8, Output), String> {
        self.journal.capture(self.max_output());
        let status = self.call(phase, async |store, _| start(store).await).await;
        let output = self.journal.captured();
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
        work: impl AsyncFnOnce(&mut Store<Host>, &mut Option<wit::Policy>) -> Called<T>,
    ) -> Result<T, String> {
        let Self { running, guest, scene, journal, time_left, .. } = self;
        let Running { store, exports } = &mut **running;
        let now = Instant::now();
        let deadline = now + *time_left;
        let interrupted = || async {
            match scene.as_ref() {
                Some(scene) => scene.interruption().cancelled().await,
                None => std::future::pending().await,
            }
        };
        let store = match store {
            Some(store) => store,
            None => {
                if let Some(threads) = &guest.threads {
                    let free = tokio::select! {
                        biased;
                        () = threads.free() => Ok(()),
                        () = crate::sleep_until(Some(deadline)) => Err(Breach::Clogged),
                        () = interrupted() => Err(Breach::Stopping),
                    };
                    free.map_err(|breach| limits::cause(&breach.into(), &guest.limits))?;
                }
                store.insert(new_store(Host::new(guest.clone(), scene.clone(), journal.clone(), now)?))
            }
        };
        store.data_mut().enter(phase, now, deadline);
        store.set_epoch_deadline(1);
        let ticking = guest.sandbox.ticker.run();
        let mut result = {
            let mut running = pin!(work(store, exports));
            let running = poll_fn(|context| {
                let _inside = guest.threads.as_ref().map(Threads::enter);
                running.as_mut().poll(context)
            });
            // Epochs interrupt only running code. The timer ends a sleep or a stalled host call.
            tokio::select! {
                biased;
                result = running => result,
                () = crate::sleep_until(Some(deadline)) => Err(Breach::Time.into()),
                () = interrupted() => Err(Breach::Stopping.into()),
            }
        };
        drop(ticking);
        *time_left = deadline.saturating_duration_since(Instant::now());
        if time_left.is_zero() && !result.as_ref().is_err_and(|error| error.is::<Breach>()) {
            result = Err(Breach::Time.into());
        }
        store.data_mut().end_command().await;
        if phase != Phase::Previewing {
            let backtrace =
                result.as_ref().err().and_then(|error| error.downcast_ref::<WasmBacktrace>()).map(ToString::to_string);
            let trace = Trace { backtrace, memory_bytes: store.data().meter.used, ..journal.take() };
            self.report(trace);
        }
        result.map_err(|error| limits::cause(&error, &self.guest.limits))?
    }

    fn report(&self, trace: Trace) {
        match &self.scene {
            Some(scene) => scene.observe(&self.guest.name, trace),
            None => trace.log(&self.guest.name),
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Some(threads) = &self.guest.threads {
            threads.test();
        }
    }
}

fn new_store(host: Host) -> Store<Host> {
    let (engine, memory) = (host.guest.sandbox.engine.clone(), host.meter.limit);
    let mut store = Store::new(&engine, host);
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
async fn policy<'a>(
    store: &mut Store<Host>,
    exports: &'a mut Option<wit::Policy>,
) -> wasmtime::Result<&'a wit::exports::remaphore::policy::handler::Guest> {
    let policy = match exports {
        Some(policy) => policy,
        None => match &*store.data().guest.program.clone() {
            Program::Policy(linked) => exports.insert(linked.instantiate_async(store).await?),
            _ => wasmtime::bail!("a WASI command has no handler"),
        },
    };
    Ok(policy.remaphore_policy_handler())
}

/// Runs a WASI command to its exit status.
async fn start(store: &mut Store<Host>) -> Called<u8> {
    let program = store.data().guest.program.clone();
    let ran = async {
        match &*program {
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
