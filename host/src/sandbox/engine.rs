//! The engine, its pool of instances, and the programs compiled for it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use anyhow::Result;
use tokio::sync::Semaphore;
use wasmtime::{Config, Enabled, Engine, PoolingAllocationConfig, WasmBacktraceDetails};

use super::cache::Cache;
use super::host::Host;
use super::limits::MAX_STACK_BYTES;
use super::linker;
use super::program::Program;
use super::ticker::Ticker;
use super::wit::Linkers;
use crate::os::{lock, memory};

/// Instances that exist at once, over all policies.
const MAX_INSTANCES: u32 = 128;
/// Further ones, of which each policy may have only one. So no policy can keep the others out.
const RESERVED: u32 = 32;
/// The pool has room for one more, so that checking settings during a reload never waits.
pub(super) const POOLED: u32 = MAX_INSTANCES + RESERVED + 1;
const MAX_MEMORIES: u32 = 8;
const MAX_TABLES: u32 = 8;
const MAX_TABLE_ELEMENTS: usize = 250_000;
const MAX_CORE_INSTANCES: u32 = 256;

pub struct Sandbox {
    pub(super) engine: Engine,
    pub(super) ticker: Arc<Ticker>,
    pub(super) permits: Arc<Semaphore>,
    pub(super) reserved_permits: Arc<Semaphore>,
    linkers: Linkers<Host>,
    programs: Mutex<HashMap<String, Weak<Program>>>,
}

impl Sandbox {
    pub fn new(explain_denials: bool) -> Result<Arc<Self>> {
        // The pool reserves terabytes of addresses, though no memory. Some hosts refuse even that.
        let pooled = (!memory::has_address_limit()).then(|| Engine::new(&pooled()).ok()).flatten();
        let engine = pooled.map_or_else(|| Engine::new(&unpooled()), Ok)?;
        Ok(Arc::new(Self {
            ticker: Ticker::start(engine.clone())?.into(),
            permits: Arc::new(Semaphore::new(MAX_INSTANCES as usize)),
            reserved_permits: Arc::new(Semaphore::new(RESERVED as usize)),
            linkers: linker::link_all(&engine, explain_denials)?,
            programs: Mutex::default(),
            engine,
        }))
    }

    /// Compiles a module, unless it is already loaded or in the cache.
    pub fn load(&self, wasm: &[u8], sha256: &str) -> Result<Arc<Program>> {
        let mut programs = lock(&self.programs);
        if let Some(program) = programs.get(sha256).and_then(Weak::upgrade) {
            return Ok(program);
        }
        let program = Arc::new(Program::new(&self.engine, &self.linkers, &Cache::open(&self.engine), wasm, sha256)?);
        programs.retain(|_, program| program.strong_count() > 0);
        programs.insert(sha256.to_owned(), Arc::downgrade(&program));
        Ok(program)
    }
}

fn base() -> Config {
    let mut config = Config::new();
    config.epoch_interruption(true).max_wasm_stack(MAX_STACK_BYTES).native_unwind_info(false);
    // Exceptions need a collector, whose heap counts as memory. The rest of that proposal stays off.
    config.wasm_exceptions(true).wasm_gc(false);
    // C++ uses atomics even in one thread. Waiting on one, which nothing could interrupt, needs a shared memory.
    config.wasm_threads(true).shared_memory(false);
    config.wasm_backtrace_details(WasmBacktraceDetails::Disable);
    config
}

fn pooled() -> Config {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(POOLED).total_stacks(POOLED).total_gc_heaps(POOLED);
    pool.max_core_instances_per_component(MAX_CORE_INSTANCES).total_core_instances(POOLED * MAX_CORE_INSTANCES);
    pool.max_memories_per_component(MAX_MEMORIES)
        .max_memories_per_module(MAX_MEMORIES)
        .total_memories(POOLED * (MAX_MEMORIES + 1));
    pool.max_tables_per_component(MAX_TABLES).max_tables_per_module(MAX_TABLES).total_tables(POOLED * MAX_TABLES);
    pool.table_elements(MAX_TABLE_ELEMENTS).max_core_instance_size(8 << 20).max_component_instance_size(16 << 20);
    pool.max_unused_warm_slots(16);
    // Wiping the few pages that an instance dirtied is cheaper than giving them back and faulting
    // them in again. Kernels before 6.7 cannot say which pages those are.
    if PoolingAllocationConfig::is_pagemap_scan_available() {
        pool.pagemap_scan(Enabled::Yes).linear_memory_keep_resident(256 << 10).table_keep_resident(256 << 10);
    }
    let mut config = base();
    config.allocation_strategy(pool);
    config
}

/// Reserves few addresses, and pays for that with bounds checks and copying.
fn unpooled() -> Config {
    let mut config = base();
    config.memory_reservation(0).memory_reservation_for_growth(16 << 20).memory_guard_size(64 << 10);
    config
}
