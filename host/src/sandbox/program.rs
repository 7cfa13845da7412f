//! A policy's code, compiled and linked.

use anyhow::{Context, Result, anyhow};
use wasmtime::component::Component;
use wasmtime::{Engine, InstancePre, Module};
use wasmtime_wasi::p2::bindings::CommandPre;

use super::cache::{Cache, Compiled};
use super::describe::{ProgramKind, WASI_VERSION};
use super::host::Host;
use super::wit::{Linkers, PolicyPre, WIT_VERSION};
use super::{checkpoints, describe};
use crate::os::memory;
use crate::terminal::progress;

pub enum Program {
    Policy(PolicyPre<Host>),
    CliComponent(CommandPre<Host>),
    Preview1(InstancePre<Host>),
}

impl Program {
    pub fn kind(&self) -> ProgramKind {
        match self {
            Self::Policy(_) => ProgramKind::Policy,
            Self::CliComponent(_) => ProgramKind::CliComponent,
            Self::Preview1(_) => ProgramKind::Preview1,
        }
    }

    pub(super) fn new(
        engine: &Engine,
        linkers: &Linkers<Host>,
        cache: &Cache,
        wasm: &[u8],
        sha256: &str,
    ) -> Result<Self> {
        let description = describe::describe(wasm)?;
        description.check_version()?;
        let unlinkable = |error: wasmtime::Error| {
            anyhow!(
                "it needs what this remaphore, with remaphore:policy@{WIT_VERSION} and WASI {WASI_VERSION}, does not have: {error:#}"
            )
        };
        if description.kind == ProgramKind::Preview1 {
            // SAFETY: the cache hands out only what `precompile_module` made for this user.
            let module = cache.get(
                sha256,
                || compile(engine, wasm, Engine::precompile_module),
                |compiled| unsafe {
                    Ok(match compiled {
                        Compiled::File(path) => Module::deserialize_file(engine, path)?,
                        Compiled::Bytes(bytes) => Module::deserialize(engine, bytes)?,
                    })
                },
            )?;
            return Ok(Self::Preview1(linkers.modules.instantiate_pre(&module).map_err(unlinkable)?));
        }
        // SAFETY: the cache hands out only what `precompile_component` made for this user.
        let component = cache.get(
            sha256,
            || compile(engine, wasm, Engine::precompile_component),
            |compiled| unsafe {
                Ok(match compiled {
                    Compiled::File(path) => Component::deserialize_file(engine, path)?,
                    Compiled::Bytes(bytes) => Component::deserialize(engine, bytes)?,
                })
            },
        )?;
        let linked = linkers.components.instantiate_pre(&component).map_err(unlinkable)?;
        match description.kind {
            ProgramKind::Policy => PolicyPre::new(linked).map(Self::Policy),
            _ => CommandPre::new(linked).map(Self::CliComponent),
        }
        .map_err(unlinkable)
    }
}

/// On threads and an engine of its own, which end with it: an engine keeps its compiler's buffers.
fn compile(like: &Engine, wasm: &[u8], precompile: fn(&Engine, &[u8]) -> wasmtime::Result<Vec<u8>>) -> Result<Vec<u8>> {
    if wasm.len() > 2 << 20 {
        tracing::info!(
            "compiling {} MB of WebAssembly; the next start takes it from the cache",
            wasm.len() / 1_000_000
        );
    }
    memory::return_large_blocks_at_once();
    let engine = Engine::new(like.config())?;
    let checked = checkpoints::add(wasm);
    let report = |seconds| tracing::info!("still compiling, after {seconds} s");
    let compiled = progress::during(report, || {
        rayon::ThreadPoolBuilder::new().build_scoped(
            |thread| thread.run(),
            |pool| pool.install(|| precompile(&engine, checked.as_deref().unwrap_or(wasm))),
        )
    })?;
    // Where both fail, the compiler knows better what is wrong.
    let compiled = compiled.map_err(|error| match format!("{error:#}") {
        cause if cause.contains("legacy_exceptions") || cause.contains("legacy exception") => anyhow!(
            "it uses the legacy form of exceptions: build it with `-mllvm -wasm-use-legacy-eh=false`, \
             or convert it with `wasm-opt --translate-to-exnref`"
        ),
        cause => anyhow!("it does not compile: {cause}"),
    })?;
    checked.map(|_| compiled).context("its time cannot be limited")
}
