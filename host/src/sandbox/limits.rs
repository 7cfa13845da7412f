//! The bounds on one instance, and the words in which a reply names them.

use std::fmt;

use wasmtime::component::ResourceTableError;
use wasmtime::{GcHeapOutOfMemory, ResourceLimiter, Trap};
use wasmtime_wasi::I32Exit;

use super::threads::MAX_BLOCKING;
use crate::policy::manifest::Limits;

/// Open files, streams, requests and the like.
pub const MAX_HANDLES: usize = 512;
pub const MAX_STACK_BYTES: usize = 1 << 20;
/// Making random bytes cannot be interrupted, so one call may ask for only so many.
pub const MAX_RANDOM_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub enum Breach {
    Time,
    Memory,
    /// In what the host holds for it.
    HostMemory,
    /// Its time ran out before it could start.
    Clogged,
    /// No fault of the policy's.
    Stopping,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl std::error::Error for Breach {}

/// Adds up all memories and tables of an instance. None of them can shrink, so this is also the peak.
pub struct Meter {
    pub used: u64,
    pub limit: u64,
}

impl Meter {
    /// A trap, and not a refusal, so that the reply can name the limit.
    fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, unit: u64) -> wasmtime::Result<bool> {
        let used = self.used.saturating_add((desired.saturating_sub(current) as u64).saturating_mul(unit));
        if used > self.limit {
            return Err(Breach::Memory.into());
        }
        let fits = maximum.is_none_or(|maximum| desired <= maximum);
        if fits {
            self.used = used;
        }
        Ok(fits)
    }
}

impl ResourceLimiter for Meter {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(current, desired, maximum, 1)
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(current, desired, maximum, size_of::<usize>() as u64)
    }
}

/// Why a call ended, for the sender.
pub fn cause(error: &wasmtime::Error, limits: &Limits) -> String {
    let root = error.root_cause().to_string();
    let breach = if error.is::<GcHeapOutOfMemory<()>>() { Some(&Breach::Memory) } else { error.downcast_ref() };
    match (breach, error.downcast_ref(), error.downcast_ref()) {
        (Some(Breach::Time), ..) => format!("went over its time limit of {}", limits.time.1),
        (Some(Breach::Memory), ..) => format!("went over its memory limit of {}", limits.memory.1),
        (Some(Breach::HostMemory), ..) => {
            format!("went over its memory limit of {} with its open requests and streams", limits.memory.1)
        }
        (Some(Breach::Clogged), ..) => format!(
            "went over its time limit of {}, since earlier calls still block all of its {MAX_BLOCKING} threads",
            limits.time.1
        ),
        (Some(Breach::Stopping), ..) => "was ended because the listener is stopping".into(),
        (_, Some(Trap::StackOverflow), _) => format!("went over its stack limit of {}MiB", MAX_STACK_BYTES >> 20),
        (_, Some(trap), _) => trap.to_string(),
        (.., Some(I32Exit(status))) => format!("exited with status {status} instead of returning"),
        _ if root == ResourceTableError::Full.to_string() || root.contains("handle limit") => {
            format!("went over its limit of {MAX_HANDLES} handles")
        }
        _ => root,
    }
}
