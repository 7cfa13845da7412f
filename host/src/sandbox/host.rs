//! The host's side of one instance: its capabilities, its memory and its time.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use wasmtime_wasi::p1::WasiP1Ctx;
use wasmtime_wasi::{WasiCtxBuilder, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::call::CurrentCall;
use super::capability::{
    Capabilities, CommandInterceptor, CommandsAccess, FilesAccess, HttpAccess, IncomingMessage, Outbox, SendAccess,
    StateAccess, StateGrant, UngrantedAccess,
};
use super::describe::ProgramKind;
use super::limits::{EndCause, MAX_HANDLES, MemoryMeter};
use super::log::CallRecord;
use super::pool::BlockingPool;
use super::ticker::Ticker;
use crate::manifest::Limits;

/// Most calls end within this time. One that gave way would keep its place in the policy while it queued.
const SHORTEST_SLICE: Duration = Duration::from_millis(1);

pub const STOPPING: &str = "the listener is stopping";

/// One message and all around it: in a listener, or in a local run by `remaphorectl policy`.
pub trait MessageContext: IncomingMessage + Outbox + CommandInterceptor {
    /// Ends what is running.
    fn interruption(&self) -> &CancellationToken;
    /// Why, in words for the sender.
    fn interruption_cause(&self) -> &'static str {
        STOPPING
    }
    /// Is told, after each call of a policy, what it did.
    fn observe(&self, policy: &str, record: CallRecord);
}

/// What all instances of one policy have in common, besides its code.
pub struct SharedByInstances {
    pub name: String,
    /// The policy's own, as JSON.
    pub settings: Arc<str>,
    pub kind: ProgramKind,
    pub capabilities: Capabilities,
    pub limits: Limits,
    /// Only with files or HTTP.
    pub pool: Option<BlockingPool>,
    pub ticker: Arc<Ticker>,
}

pub struct Host {
    pub policy: Arc<SharedByInstances>,
    pub call: CurrentCall,
    pub meter: MemoryMeter,
    /// Serves preview 1 modules and components alike.
    pub wasi: WasiP1Ctx,
    pub ungranted: UngrantedAccess,
    pub files: FilesAccess,
    pub http: HttpAccess,
    pub state: StateAccess,
    pub send: SendAccess,
    pub commands: CommandsAccess,
    /// In any one map of HTTP headers so far.
    pub most_headers: usize,
    wasi_http: WasiHttpCtx,
    deadline: Instant,
    /// When it last let others run, and the last tick that it saw.
    slice: (Instant, u64),
}

impl Host {
    /// With no message the settings are being checked, and nothing is granted.
    pub fn new(
        policy: Arc<SharedByInstances>,
        message: Option<Arc<dyn MessageContext>>,
        call: CurrentCall,
        now: Instant,
    ) -> Result<Self, String> {
        let Capabilities { files, env, http, state, send, commands } = &policy.capabilities;
        let mut wasi = WasiCtxBuilder::new();
        let (incoming, settings) = (message.clone().map(|message| message as _), policy.settings.clone());
        let ungranted = UngrantedAccess { message: incoming, settings, log: call.log.clone() };
        ungranted.prepare(&mut wasi);
        let files = files.prepare(call.clone(), &mut wasi)?;
        if message.is_some() {
            env.prepare(&mut wasi);
        }
        if policy.kind != ProgramKind::Policy {
            ungranted.prepare_command(&mut wasi, &policy.name)?;
        }
        let mut wasi = wasi.build_p1();
        wasi.ctx().table.set_max_capacity(MAX_HANDLES);
        Ok(Self {
            meter: MemoryMeter { used: 0, limit: policy.limits.memory.0 },
            http: http.prepare(call.clone()),
            state: StateGrant::prepare(state.clone(), call.clone()),
            send: send.prepare(call.clone(), message.clone().map(|message| message as _)),
            commands: commands.prepare(call.clone(), message.map(|message| message as _)),
            most_headers: 0,
            wasi_http: WasiHttpCtx::new(),
            deadline: now,
            slice: (now, 0),
            policy,
            call,
            wasi,
            ungranted,
            files,
        })
    }

    pub fn start_clock(&mut self, now: Instant, deadline: Instant) {
        (self.deadline, self.slice) = (deadline, (now, self.policy.ticker.ticks()));
    }

    /// Whether others must get a turn now. An error once its time is up.
    pub fn start_slice(&mut self) -> Result<bool, EndCause> {
        let tick = self.policy.ticker.ticks();
        if std::mem::replace(&mut self.slice.1, tick) == tick {
            return Ok(false);
        }
        let now = Instant::now();
        let is_over = now >= self.slice.0 + SHORTEST_SLICE;
        if is_over {
            self.slice.0 = now;
        }
        if now >= self.deadline { Err(EndCause::Time) } else { Ok(is_over) }
    }
}

impl WasiView for Host {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.wasi.ctx()
    }
}

impl WasiHttpView for Host {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { hooks: &mut self.http, table: self.wasi.ctx().table, ctx: &mut self.wasi_http }
    }
}
