//! Linking all that an instance can call.
//!
//! Everything is linked for every policy, because a language's runtime imports far more than it uses.
//! What a manifest does not grant fails when it is called.

use anyhow::Result;
use wasmtime::Engine;
use wasmtime::component::Linker;
use wasmtime_wasi::I32Exit;

use super::arguments;
use super::capability::{commands, files, http, send, state, ungranted};
use super::host::Host;
use super::wit::Linkers;

pub fn link_all(engine: &Engine, explain_denials: bool) -> Result<Linkers<Host>> {
    let mut linkers = Linkers::<Host> { components: Linker::new(engine), modules: wasmtime::Linker::new(engine) };
    wasmtime_wasi::p2::add_to_linker_async(linkers.components.allow_shadowing(true))?;
    wasmtime_wasi::p1::add_to_linker_async(linkers.modules.allow_shadowing(true), |host| &mut host.wasi)?;
    // Wasmtime's own traps on a status above 125.
    let exit = |status: i32| -> wasmtime::Result<()> { Err(I32Exit(status).into()) };
    linkers.modules.func_wrap("wasi_snapshot_preview1", "proc_exit", exit)?;
    arguments::link(&mut linkers.components)?;
    let with_wasi: files::GetFiles<Host> = |host| (&mut host.files, &mut host.wasi);
    ungranted::link(&mut linkers, |host| &mut host.ungranted)?;
    files::link(&mut linkers, |host| &mut host.files, with_wasi)?;
    http::link(&mut linkers)?;
    state::link(&mut linkers, |host| &mut host.state)?;
    send::link(&mut linkers, |host| &mut host.send)?;
    commands::link(&mut linkers, |host| &mut host.commands)?;
    if explain_denials {
        files::denials::link(&mut linkers, with_wasi)?;
    }
    Ok(linkers)
}
