//! The host's side of one instance, and the linking of everything that it can call.

mod arguments;
mod commands;
pub mod files;
pub mod http;
pub mod listing;
mod message;
mod node;
pub mod proxy;
pub mod send;
mod state;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;
use tracing::Level;
use wasmtime::component::{HasSelf, Linker};
use wasmtime::{Engine, Linker as ModuleLinker};
use wasmtime_wasi::p1::WasiP1Ctx;
use wasmtime_wasi::{I32Exit, WasiCtxBuilder, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::journal::Journal;
use super::limits::{Breach, MAX_HANDLES, MAX_RANDOM_BYTES, Meter};
use super::program::Program;
use super::wit::remaphore::policy::types::Error;
use super::wit::remaphore::policy::{log, settings};
use super::{Guest, Surroundings, explain, stock_wit, wit};

/// Most calls end within this time. One that gave way would keep its place in the policy while it queued.
const SHORTEST_SLICE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Checking,
    /// `matches`, out of turn.
    Previewing,
    Matching,
    Handling,
}

impl Phase {
    /// Commands, HTTP and send wait for `handle`. The error is the sentence for the policy.
    fn allow_effect(self, journal: &Journal, what: impl FnOnce() -> String) -> Result<(), String> {
        match self {
            Self::Handling => Ok(()),
            _ => Err(journal.deny(format!("{}: that is allowed only during `handle`", what()), None)),
        }
    }
}

pub struct Host {
    pub guest: Arc<Guest>,
    pub meter: Meter,
    pub journal: Journal,
    /// Serves preview 1 modules and components alike.
    pub wasi: WasiP1Ctx,
    pub phase: Phase,
    /// During a preview.
    pub has_asked_for_state: bool,
    pub cursors: listing::Cursors,
    /// In any one map of HTTP headers so far.
    pub most_headers: usize,
    deadline: Instant,
    /// When it last let others run, and the last tick that it saw.
    slice: (Instant, u64),
    scene: Option<Arc<dyn Surroundings>>,
    http: WasiHttpCtx,
    pub gateway: http::Gateway,
    command: Option<commands::Started>,
}

impl Host {
    pub fn new(
        guest: Arc<Guest>,
        scene: Option<Arc<dyn Surroundings>>,
        journal: Journal,
        now: Instant,
    ) -> Result<Self, String> {
        let mut wasi = WasiCtxBuilder::new();
        wasi.stdout(journal.clone()).stderr(journal.clone()).max_random_size(MAX_RANDOM_BYTES);
        wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
        if let Some(scene) = &scene {
            for folder in guest.folders() {
                folder.preopen(&mut wasi)?;
            }
            wasi.envs(&guest.rights.env);
            if !matches!(*guest.program, Program::Policy(_)) {
                message::give_script_contract(&mut wasi, &guest, &**scene)?;
            }
        }
        let mut wasi = wasi.build_p1();
        wasi.ctx().table.set_max_capacity(MAX_HANDLES);
        Ok(Self {
            meter: Meter { used: 0, limit: guest.limits.memory.0 },
            gateway: http::Gateway::new(guest.clone(), journal.clone()),
            http: WasiHttpCtx::new(),
            phase: Phase::Checking,
            has_asked_for_state: false,
            cursors: listing::Cursors::default(),
            most_headers: 0,
            deadline: now,
            slice: (now, 0),
            command: None,
            guest,
            journal,
            wasi,
            scene,
        })
    }

    pub fn enter(&mut self, phase: Phase, now: Instant, deadline: Instant) {
        (self.phase, self.gateway.phase) = (phase, phase);
        (self.deadline, self.slice) = (deadline, (now, self.guest.sandbox.ticker.ticks()));
    }

    /// Whether others must get a turn now. An error once its time is up.
    pub fn start_slice(&mut self) -> Result<bool, Breach> {
        let tick = self.guest.sandbox.ticker.ticks();
        if std::mem::replace(&mut self.slice.1, tick) == tick {
            return Ok(false);
        }
        let now = Instant::now();
        let is_over = now >= self.slice.0 + SHORTEST_SLICE;
        if is_over {
            self.slice.0 = now;
        }
        if now >= self.deadline { Err(Breach::Time) } else { Ok(is_over) }
    }

    /// The scene, if the policy may have an effect on it now.
    fn effect(&self, what: impl FnOnce() -> String) -> Result<Arc<dyn Surroundings>, Error> {
        self.phase.allow_effect(&self.journal, what).map_err(Error::Denied)?;
        self.scene.clone().ok_or_else(|| Error::Other("there is no message".into()))
    }

    fn denied(&self, what: String, remedy: String) -> Error {
        Error::Denied(self.journal.deny(what, Some(remedy)))
    }
}

impl WasiView for Host {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.wasi.ctx()
    }
}

impl WasiHttpView for Host {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { hooks: &mut self.gateway, table: self.wasi.ctx().table, ctx: &mut self.http }
    }
}

impl settings::Host for Host {
    fn json(&mut self) -> String {
        self.guest.settings.clone()
    }
}

impl log::Host for Host {
    fn write(&mut self, level: log::Level, line: String) {
        let level = match level {
            log::Level::Debug => Level::DEBUG,
            log::Level::Info => Level::INFO,
            log::Level::Warn => Level::WARN,
            log::Level::Error => Level::ERROR,
        };
        self.journal.log(level, line.as_bytes());
    }
}

/// The version that Wasmtime defines its WASI under.
pub const WASI: &str = "0.2.12";

/// Everything is linked for every policy. What a manifest does not grant fails when it is called.
pub struct Linkers {
    pub components: Linker<Host>,
    pub modules: ModuleLinker<Host>,
}

impl Linkers {
    pub fn new(engine: &Engine, explain: bool) -> Result<Self> {
        let mut components = Linker::new(engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut components)?;
        wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut components)?;
        wit::Policy::add_to_linker::<_, HasSelf<_>>(&mut components, |host| host)?;
        stock_wit::Stock::add_to_linker::<_, HasSelf<_>>(&mut components, |host| host)?;
        arguments::link(components.allow_shadowing(true))?;
        let mut modules = ModuleLinker::new(engine);
        wasmtime_wasi::p1::add_to_linker_async(&mut modules, |host: &mut Host| &mut host.wasi)?;
        // Wasmtime's own traps on a status above 125.
        let exit = |status: i32| -> wasmtime::Result<()> { Err(I32Exit(status).into()) };
        modules.allow_shadowing(true).func_wrap("wasi_snapshot_preview1", "proc_exit", exit)?;
        let mut linkers = Self { components, modules };
        listing::link(&mut linkers)?;
        if explain {
            explain::watch_paths(&mut linkers)?;
        }
        Ok(linkers)
    }
}

/// A string as TOML writes it, for the line that a denial suggests.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(format!("{text:.300}")).to_string()
}
